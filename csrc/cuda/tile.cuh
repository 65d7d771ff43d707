// A tile of costs, in registers. Every thread of the block must make the same calls.
#pragma once

#include "cuda/block.cuh"

namespace torchot::cuda {

template <class T>
using Micro = T[kMicro][kMicro];

// Past the last row or column, the last one again: the caller gives those pairs no weight.
template <class T>
TORCHOT_DEVICE void load_costs(const Cost& cost, Index item, Index row, Index column, Micro<T>& costs) {
  const T* const matrix = static_cast<const T*>(cost.x) + item * cost.x_batch_stride;
  auto at = [&](int i, int j) {
    return matrix[lesser(row + i, cost.n - 1) * cost.row_stride + lesser(column + j, cost.m - 1) * cost.column_stride];
  };
  if (cost.row_stride != 1 || cost.column_stride == 1) {
    TORCHOT_EACH(r) TORCHOT_EACH(c) costs[r][c] = at(micro_row(r), micro_column(c));
    return;
  }
  // A transposed matrix is read down its columns, which coalesces, and turned in shared memory.
  T* const staged = reinterpret_cast<T*>(shared_memory + kBeforeTile);
  TORCHOT_ROLLED for (int e = threadIdx.x; e < kTile * kTile; e += kThreads) staged[e / kTile * kPitch + e % kTile] = at(e % kTile, e / kTile);
  __syncthreads();
  TORCHOT_EACH(r) TORCHOT_EACH(c) costs[r][c] = staged[micro_column(c) * kPitch + micro_row(r)];
  __syncthreads();
}

template <Metric metric, class T>
TORCHOT_DEVICE void add_coordinates(const T* xs, const T* ys, int depth, Micro<T>& sums) {
  TORCHOT_ROLLED for (int k = 0; k < depth; ++k) {
    T x[kMicro], y[kMicro];
    TORCHOT_EACH(r) x[r] = xs[k * kPitch + micro_row(r)], y[r] = ys[k * kPitch + micro_column(r)];
    TORCHOT_EACH(r) TORCHOT_EACH(c) sums[r][c] = add_term<metric, Math<T>>(sums[r][c], x[r] - y[c]);
  }
}

// The sums over coordinates, tiled like a matrix product: 8 loads for 16 pairs. It multiplies differences,
// not the points themselves, so nothing cancels far from the origin.
template <class T>
TORCHOT_DEVICE void sum_coordinates(const Cost& cost, Index item, Index row, Index column, Micro<T>& sums) {
  const T* const x = static_cast<const T*>(cost.x) + item * cost.x_batch_stride;
  const T* const y = static_cast<const T*>(cost.y) + item * cost.y_batch_stride;
  T* const xs = reinterpret_cast<T*>(shared_memory + kBeforeTile);
  T* const ys = xs + kDepth * kPitch;
  TORCHOT_EACH(r) TORCHOT_EACH(c) sums[r][c] = 0;
  for (Index first = 0; first < cost.dim; first += kDepth) {
    const int depth = int(lesser(kDepth, cost.dim - first));
    TORCHOT_ROLLED for (int e = threadIdx.x; e < kTile * depth; e += kThreads) {
      const int point = e / depth, k = e % depth;
      xs[k * kPitch + point] = x[lesser(row + point, cost.n - 1) * cost.dim + first + k];
      ys[k * kPitch + point] = y[lesser(column + point, cost.m - 1) * cost.dim + first + k];
    }
    __syncthreads();
    if (cost.metric == Metric::cityblock) add_coordinates<Metric::cityblock>(xs, ys, depth, sums);
    else add_coordinates<Metric::sqeuclidean>(xs, ys, depth, sums);
    __syncthreads();
  }
}

// Sixteen copies of pow and asin would cost every metric its registers.
template <class T>
TORCHOT_OUT_OF_LINE T curved_profile(Metric metric, T s, T power) { return profile<Math<T>>(metric, s, power); }

template <class T>
TORCHOT_OUT_OF_LINE T curved_slope(Metric metric, T s, T power) { return slope<Math<T>>(metric, s, power); }

TORCHOT_DEVICE bool is_curved(const Cost& cost) { return cost.metric != Metric::sqeuclidean && cost.metric != Metric::cityblock; }

template <class T>
TORCHOT_DEVICE void cost_tile(const Cost& cost, Index item, Index row, Index column, Micro<T>& costs) {
  if (cost.metric == Metric::stored) return load_costs(cost, item, row, column, costs);
  sum_coordinates(cost, item, row, column, costs);
  if (!is_curved(cost)) return;
  TORCHOT_EACH(r) TORCHOT_EACH(c) costs[r][c] = curved_profile(cost.metric, costs[r][c], T(cost.power));
}

}  // namespace torchot::cuda
