// The number types of one compilation.
//
// A pair's gain is v_j - C_ij, and v_j is the offset of its column. Gains have the type `Gain`: `Real` itself or,
// with COMPENSATED, the unevaluated sum of two floats. That carries some 44 bits where float would lose a small reg
// beside large costs, and most devices run it many times faster than double.
#pragma once

#include "cuda/device.cuh"

#define TORCHOT_EACH(index, count) TORCHOT_UNROLL for (int index = 0; index < (count); ++index)

namespace torchot::cuda {

using Real = REAL;
using M = Math<Real>;

// A run of numbers that is read by vector loads. Its address must be a multiple of 16.
template <class T, int count>
struct alignas(16) Vector {
  T at[count];
};

template <int count, class T>
TORCHOT_DEVICE Vector<T, count> load_vector(const T* address) {
  return *reinterpret_cast<const Vector<T, count>*>(address);
}

// No load moves up past this. The compiler would otherwise start all that it can see, and run out of registers.
TORCHOT_DEVICE void hold_back_loads() {
#ifdef __CUDA_ARCH__
  __syncwarp();
#endif
}

// Where `high` is infinite, `low` may be NaN and means nothing.
struct alignas(8) Compensated {
  float high;
  float low;
};

// Knuth's sum, with its rounding error. The intrinsics keep the compiler from fusing a product into it.
TORCHOT_DEVICE Compensated exact_sum(float x, float y) {
  const float sum = __fadd_rn(x, y);
  const float y_part = sum - x;
  const float x_part = sum - y_part;
  return {sum, __fadd_rn(__fadd_rn(x, -x_part), __fadd_rn(y, -y_part))};
}

TORCHOT_DEVICE Compensated operator+(Compensated x, Compensated y) {
  const Compensated sum = exact_sum(x.high, y.high);
  return {sum.high, sum.low + (x.low + y.low)};
}

TORCHOT_DEVICE Compensated operator+(Compensated x, float y) {
  const Compensated sum = exact_sum(x.high, y);
  return {sum.high, sum.low + x.low};
}

TORCHOT_DEVICE Compensated operator-(Compensated x, Compensated y) { return x + Compensated{-y.high, -y.low}; }

TORCHOT_DEVICE Compensated split(double value) {
  const float high = float(value);
  return {high, float(value - high)};
}

#if COMPENSATED
using Gain = Compensated;

// Both parts are written out, since NVRTC 13 has been seen to leave an omitted one undefined.
TORCHOT_DEVICE Gain forbidden_gain() { return {-infinity<Real>(), 0.f}; }
TORCHOT_DEVICE Gain to_gain(double value) { return split(value); }
TORCHOT_DEVICE Real leading(Gain gain) { return gain.high; }

// The result is small where it matters, so one float holds it. The bound turns the NaN beside an infinity into a
// number.
TORCHOT_DEVICE Real minus(Gain gain, Real level) { return (gain.high - level) + M::max(gain.low, -M::kLargest); }
#else
using Gain = Real;

TORCHOT_DEVICE Gain forbidden_gain() { return -infinity<Real>(); }
TORCHOT_DEVICE Gain to_gain(double value) { return Real(value); }
TORCHOT_DEVICE Real leading(Gain gain) { return gain; }
TORCHOT_DEVICE Real minus(Gain gain, Real level) { return gain - level; }
#endif

// What turns a gain into a base-2 exponent.
TORCHOT_DEVICE Real scale_of(double reg) { return Real(kLog2E / reg); }

}  // namespace torchot::cuda
