// The part of a squared distance that is not a matrix product. On small clouds torch spends more on calls than on this.
#include "cpu/entry.h"
#include "cpu/item.h"

namespace torchot::cpu {
namespace {

template <class T>
T dot(const T* x, const T* y, Index dim) {
  T lanes[kPanel] = {}, sum = 0;
  Index k = 0;
  for (; k + kPanel <= dim; k += kPanel)
    for (int lane = 0; lane < kPanel; ++lane) lanes[lane] += x[k + lane] * y[k + lane];
  for (; k < dim; ++k) sum += x[k] * y[k];
  for (const T lane : lanes) sum += lane;
  return sum;
}

template <class T>
bool points_apart(const T* x, Index n, Index dim) {
  double along = 0, squares = 0;
  for (Index step = 1 + n / 8, i = step; i < n; i += step)
    along += dot(x + i * dim, x + (i - step) * dim, dim), squares += dot(x + i * dim, x + i * dim, dim);
  return along < 0.75 * squares;
}

template <class T>
bool add_typed(const Cost& cost, T* out, double* largest, double* mean) {
  std::vector<T> norms(cost.n + cost.m);
  for (Index item = 0; item < cost.batch; ++item) {
    const T *const x = row_source<T>(cost, item), *const y = column_source<T>(cost, item);
    if (!surrounds_origin(cost, item)) return false;
    double top = 0, sum = 0;
    for (Index k = 0; k < cost.n + cost.m; ++k) {
      const T* const point = k < cost.n ? x + k * cost.dim : y + (k - cost.n) * cost.dim;
      norms[k] = k >= cost.n && x == y && cost.n == cost.m ? norms[k - cost.n] : dot(point, point, cost.dim);
      top = std::max<double>(top, norms[k]), sum += norms[k];
    }
    largest[item] = 4 * (sum == sum ? top : sum), mean[item] = 4 * sum / double(cost.n + cost.m);
    for (Index i = 0; i < cost.n; ++i)
      out = std::transform(norms.begin() + cost.n, norms.end(), out, [own = norms[i]](T other) { return own + other; });
  }
  return true;
}

}  // namespace

bool surrounds_origin(const Cost& cost, Index item) {
  return cost.is_double ? points_apart(row_source<double>(cost, item), cost.n, cost.dim) : points_apart(row_source<float>(cost, item), cost.n, cost.dim);
}

bool add_norms(const Cost& cost, void* out, double* largest, double* mean) {
  return cost.is_double ? add_typed(cost, static_cast<double*>(out), largest, mean) : add_typed(cost, static_cast<float*>(out), largest, mean);
}

}  // namespace torchot::cpu
