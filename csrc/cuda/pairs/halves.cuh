// How the points lie in memory for tensor cores: centred, scaled, and each coordinate a sum of float16 slices.
//
// Plain sweeps have two slices, which carry 22 bits. Compensated sweeps have three, of which the first is a whole
// number. A point's norm is then at most 2^11, so every partial sum of the leading product is a whole number below
// 2^23, and the tensor cores add it up exactly however they round.
#pragma once

#include "cuda/pairs/arguments.cuh"

namespace torchot::cuda {

constexpr int kSlices = COMPENSATED ? 3 : 2;
constexpr int kLargestNormBits = COMPENSATED ? 11 : 14;
// A step is 32 coordinates, of which each of a point's four lanes holds eight.
constexpr int kStepDim = 32;
constexpr int kPointLanes = 4;
using Halves = Vector<unsigned, 4>;

// The layout is (batch, pair of points, step, slice, 2, 4), so that eight lanes read one line of the cache.
constexpr int kSliceStride = 2 * kPointLanes;
constexpr int kStepStride = kSlices * kSliceStride;

TORCHOT_DEVICE Index halves_place(Index point, int steps) {
  return (point >> 1) * (steps * kStepStride) + (point & 1) * kPointLanes + lane() % kPointLanes;
}

}  // namespace torchot::cuda
