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
void sort_in_space(const T* points, Index dim, Index* order, Index count, Index leaf) {
  if (count <= leaf) return;
  Index axis = 0;
  T widest = 0;
  for (Index k = 0; k < dim; ++k) {
    T low = points[order[0] * dim + k], high = low;
    for (Index i = 1; i < count; ++i) {
      low = std::min(low, points[order[i] * dim + k]);
      high = std::max(high, points[order[i] * dim + k]);
    }
    if (high - low > widest) widest = high - low, axis = k;
  }
  // A NaN would break the ordering that nth_element relies on.
  auto key = [&](Index i) { const T value = points[i * dim + axis]; return value == value ? value : T(0); };
  const Index half = round_up(count / 2, leaf);
  std::nth_element(order, order + half, order + count, [&](Index i, Index j) { return key(i) < key(j); });
  sort_in_space(points, dim, order, half, leaf);
  sort_in_space(points, dim, order + half, count - half, leaf);
}

}  // namespace torchot::cpu
