// One item of a batch of costs, laid out for the SIMD kernels.
#pragma once

#include <numeric>

#include "cpu/buffer.h"

namespace torchot::cpu {

template <class T>
const T* row_source(const Cost& cost, Index item) { return static_cast<const T*>(cost.x) + item * cost.x_batch_stride; }

template <class T>
const T* column_source(const Cost& cost, Index item) { return static_cast<const T*>(cost.y) + item * cost.y_batch_stride; }

// The first n rows and m columns, or those that the orders list. A matrix keeps its columns in place.
template <class T>
Rows<T> item_rows(const Cost& cost, Index item, Index n, Index m, Buffer<T>& panels,
                  const Index* row_order = nullptr, const Index* column_order = nullptr) {
  const T* packed = nullptr;
  if (cost.metric != Metric::stored) packed = panels.pack(column_source<T>(cost, item), m, cost.dim, column_order);
  return {cost.metric, T(cost.power), n, m, cost.dim, row_source<T>(cost, item),
          cost.row_stride, cost.column_stride, row_order, packed};
}

// The length without the trailing `padding`, so that a ragged batch costs what its real points do.
inline Index unpadded(const double* values, Index count, double padding) {
  while (count > 1 && values[count - 1] == padding) --count;
  return count;
}

// Splits at the median of the widest coordinate until each group of points is compact. Tiles then
// join points that are all near or all far, and the far ones can be dropped.
template <class T>
void sort_in_space(const T* points, Index dim, std::vector<Index>& order, Index leaf) {
  using Keyed = std::pair<T, Index>;
  std::vector<Keyed> keyed;
  for (const Index index : order) keyed.emplace_back(T(0), index);
  auto split = [&](auto& recurse, Keyed* first, Index count) -> void {
    if (count <= leaf) return;
    Index axis = 0;
    T widest = 0;
    for (Index k = 0; k < dim; ++k) {
      T low = points[first->second * dim + k], high = low;
      for (Index i = 1; i < count; i += 1 + count / 32) {
        const T value = points[first[i].second * dim + k];
        low = std::min(low, value), high = std::max(high, value);
      }
      if (high - low > widest) widest = high - low, axis = k;
    }
    for (Keyed* point = first; point < first + count; ++point) {
      const T value = points[point->second * dim + axis];
      point->first = value == value ? value : T(0);  // a NaN would break the ordering that nth_element relies on
    }
    const Index half = round_up(count / 2, leaf);
    std::nth_element(first, first + half, first + count, [](const Keyed& p, const Keyed& q) { return p.first < q.first; });
    recurse(recurse, first, half);
    recurse(recurse, first + half, count - half);
  };
  split(split, keyed.data(), Index(keyed.size()));
  for (std::size_t k = 0; k < keyed.size(); ++k) order[k] = keyed[k].second;
}

}  // namespace torchot::cpu
