// What the kernels of a solve share: strided arrays, and reductions over a block.
//
// Each source is compiled with REAL as the type of the costs, where it reads any.
#pragma once

#include "common/metric.h"
#include "cuda/device.cuh"

namespace torchot::cuda::solve {

// A count of pairs may pass the range of the `int` version.
TORCHOT_DEVICE Index ceil_div(Index count, Index step) { return (count + step - 1) / step; }

// A batch of matrices, or of clouds with a point in each row.
template <class T>
struct Array {
  const T* data;
  Index item_stride, row_stride, column_stride;

  TORCHOT_DEVICE Array of_item(Index item) const { return {data + item * item_stride, 0, row_stride, column_stride}; }
  TORCHOT_DEVICE T operator()(Index row, Index column) const { return data[row * row_stride + column * column_stride]; }
};

// A contiguous array with the whole batch or, where `data` is null, one number for every entry.
struct Input {
  const double* data;
  double number;

  TORCHOT_DEVICE double at(Index offset) const { return data ? data[offset] : number; }
};

// These two keep a NaN, as torch's do.
template <class T>
TORCHOT_DEVICE T minimum(T x, T y) {
  return x != x || x < y ? x : y;
}

template <class T>
TORCHOT_DEVICE T maximum(T x, T y) {
  return x != x || x > y ? x : y;
}

TORCHOT_DEVICE double square(double x) { return x * x; }

struct Sum {
  template <class T>
  TORCHOT_DEVICE T operator()(T x, T y) const {
    return x + y;
  }
};

struct Least {
  template <class T>
  TORCHOT_DEVICE T operator()(T x, T y) const {
    return minimum(x, y);
  }
};

struct Greatest {
  template <class T>
  TORCHOT_DEVICE T operator()(T x, T y) const {
    return maximum(x, y);
  }
};

TORCHOT_DEVICE int thread_index() { return int(threadIdx.x); }
TORCHOT_DEVICE int warp_index() { return thread_index() / kWarp; }

// Every lane gets the result.
template <class T, class Combine>
TORCHOT_DEVICE T over_warp(T value, Combine combine) {
  TORCHOT_UNROLL
  for (int distance = kWarp / 2; distance > 0; distance /= 2) {
    value = combine(value, __shfl_xor_sync(kAllLanes, value, distance));
  }
  return value;
}

// Every thread gets the result, and the order of the terms is fixed. It is also a barrier.
template <int kThreads, class T, class Combine>
TORCHOT_DEVICE T over_block(T value, Combine combine) {
  __shared__ T of_warps[kThreads / kWarp];
  value = over_warp(value, combine);
  if (lane() == 0) of_warps[warp_index()] = value;
  __syncthreads();
  value = of_warps[0];
  TORCHOT_ROLLED
  for (int warp = 1; warp < kThreads / kWarp; ++warp) value = combine(value, of_warps[warp]);
  __syncthreads();
  return value;
}

}  // namespace torchot::cuda::solve
