// One item of a batch of costs, laid out for the SIMD kernels.
#pragma once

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

}  // namespace torchot::cpu
