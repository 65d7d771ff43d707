// The shape of a thread block, its shared memory, and scalar maths.
#pragma once

#include <cuda_runtime.h>

#include "cuda/entry.h"

#define TORCHOT_DEVICE __device__ __forceinline__
#ifdef __CUDACC__
#define TORCHOT_UNROLL _Pragma("unroll")
#define TORCHOT_ROLLED _Pragma("unroll 1")
#define TORCHOT_OUT_OF_LINE __device__ __noinline__
#else
#define TORCHOT_UNROLL
#define TORCHOT_ROLLED
#define TORCHOT_OUT_OF_LINE
#endif
#define TORCHOT_EACH(index) TORCHOT_UNROLL for (int index = 0; index < kMicro; ++index)

extern __shared__ double shared_memory[];

namespace torchot::cuda {

// A block is kSide x kSide threads, each with kMicro x kMicro pairs of a kTile x kTile tile in registers.
constexpr int kSide = 16, kMicro = 4, kTile = kSide * kMicro, kThreads = kSide * kSide, kWarp = 32;
constexpr unsigned kAllLanes = 0xffffffff;
// The coordinates of the points pass through shared memory this many at a time.
constexpr int kDepth = 16;
// The padding keeps a column of a shared tile out of one memory bank.
constexpr int kPitch = kTile + 1;

// Shared memory: a sum for each warp, a program's scalars, then the tile.
constexpr int kWarpSums = kThreads / kWarp, kBeforeTile = kWarpSums + kMostScalars;
static_assert((kBeforeTile + kTile * kPitch) * sizeof(double) <= 48 << 10, "more needs an opt-in on every device");

TORCHOT_DEVICE int micro_row(int r) { return int(threadIdx.x) / kSide + r * kSide; }
TORCHOT_DEVICE int micro_column(int c) { return int(threadIdx.x) % kSide + c * kSide; }

TORCHOT_INLINE Index lesser(Index x, Index y) { return x < y ? x : y; }

template <class T>
struct Math {
  static constexpr bool kSingle = sizeof(T) == 4;
  static TORCHOT_INLINE T abs(T x) { return kSingle ? T(fabsf(x)) : T(fabs(x)); }
  static TORCHOT_INLINE T sqrt(T x) { return kSingle ? T(sqrtf(x)) : T(::sqrt(double(x))); }
  static TORCHOT_INLINE T asin(T x) { return kSingle ? T(asinf(x)) : T(::asin(double(x))); }
  static TORCHOT_INLINE T exp2(T x) { return kSingle ? T(exp2f(x)) : T(::exp2(double(x))); }
  static TORCHOT_INLINE T log2(T x) { return kSingle ? T(log2f(x)) : T(::log2(double(x))); }
  static TORCHOT_INLINE T pow(T x, T exponent) { return exp2(exponent * log2(x)); }
  static TORCHOT_INLINE T min(T x, T y) { return x > y ? y : x; }
  static TORCHOT_INLINE T max(T x, T y) { return x > y ? x : y; }
};

// Combines groups of `width` neighbouring lanes. Every lane of a group gets the result.
template <int width, class T, class Combine>
TORCHOT_DEVICE T across_lanes(T value, Combine combine) {
  TORCHOT_UNROLL for (int distance = width / 2; distance > 0; distance /= 2)
    value = combine(value, __shfl_xor_sync(kAllLanes, value, distance));
  return value;
}

}  // namespace torchot::cuda
