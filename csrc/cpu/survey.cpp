// Looks at a small problem's numbers. In torch or NumPy each would take several calls, which cost more than this.
#include <cmath>
#include <numeric>

#include "cpu/entry.h"
#include "cpu/item.h"

namespace torchot::cpu {
namespace {

// In lanes, which the compiler turns into vectors. `poison_` stays zero while every number is finite.
template <class T>
class Range {
 public:
  Range() { std::fill_n(low_, kPanel, T(kInfinity)), std::fill_n(high_, kPanel, -T(kInfinity)); }

  void take(const T* values, Index count, Index stride) {
    Index k = 0;
    for (; stride == 1 && k + kPanel <= count; k += kPanel)
      _Pragma("GCC unroll 1") for (int lane = 0; lane < kPanel; ++lane) take(lane, values[k + lane]);
    for (; k < count; ++k) take(k % kPanel, values[k * stride]);
  }

  double width() const {
    const double poison = std::accumulate(poison_, poison_ + kPanel, 0.0);
    return poison + *std::max_element(high_, high_ + kPanel) - *std::min_element(low_, low_ + kPanel);
  }

 private:
  void take(Index lane, T value) {
    low_[lane] = value < low_[lane] ? value : low_[lane], high_[lane] = value > high_[lane] ? value : high_[lane];
    poison_[lane] += 0 * value;
  }

  T low_[kPanel], high_[kPanel], poison_[kPanel] = {};
};

template <class T>
double typed_spread(const Cost& cost) {
  const T* const x = row_source<T>(cost, 0);
  if (cost.metric == Metric::stored) {
    Range<T> range;
    for (Index i = 0; i < cost.n; ++i) range.take(x + i * cost.row_stride, cost.m, cost.column_stride);
    return range.width();
  }
  double sum = 0;
  for (Index k = 0; k < cost.dim; ++k) {
    Range<T> range;
    range.take(x + k, cost.n, cost.dim), range.take(column_source<T>(cost, 0) + k, cost.m, cost.dim);
    sum += cost.metric == Metric::cityblock ? range.width() : range.width() * range.width();
  }
  return cost.metric == Metric::cityblock ? sum : std::pow(sum, cost.power / 2);
}

}  // namespace

double spread(const Cost& cost) { return cost.is_double ? typed_spread<double>(cost) : typed_spread<float>(cost); }

double copy_weights(const void* source, bool is_double, Index count, Index stride, double* out) {
  double mass = 0;
  for (Index k = 0; k < count; ++k) {
    out[k] = is_double ? static_cast<const double*>(source)[k * stride] : static_cast<const float*>(source)[k * stride];
    mass += out[k] >= 0 ? out[k] : NAN;
  }
  return mass;
}

}  // namespace torchot::cpu
