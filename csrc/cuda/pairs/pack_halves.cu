// Packs centred points for tensor cores, as halves.cuh describes. INPUT is their type.
#include "cuda/pairs/halves.cuh"

namespace torchot::cuda {

// Rounds to float16. Returns the bits, and subtracts their value from `rest`.
TORCHOT_DEVICE unsigned take_half(INPUT& rest, float value) {
  unsigned short bits;
  float rounded;
#ifdef __CUDA_ARCH__
  asm("cvt.rn.f16.f32 %0, %1;" : "=h"(bits) : "f"(value));
  asm("cvt.f32.f16 %0, %1;" : "=f"(rounded) : "h"(bits));
#else
  bits = emulation::to_half(value);
  rounded = emulation::from_half(bits);
#endif
  rest -= rounded;
  return bits;
}

// The points are divided by 2 to this power. The spread is four times the largest squared norm, up to rounding. The
// limits keep the unit a normal float, which only binds where the costs are about to underflow or have overflowed.
TORCHOT_DEVICE int scale_exponent(double spread) {
  const double bits = ceil(0.5 * log2(0.2501 * spread)) - kLargestNormBits;
  return int(fmin(fmax(bits, -63.0), 63.0));
}

// Four lanes take a point. The padding is zero.
extern "C" __global__ void __launch_bounds__(kBlockThreads)
    pack_halves(const INPUT* points, Index item_stride, Index point_stride, Index coordinate_stride,
                const double* spreads, Halves* packed, double* norms, float* units, Index batch, int count, int dim) {
  const Index place = thread_index() / kPointLanes;
  const Index item = place / padded(count);
  if (item >= batch) return;
  const int point = int(place - item * padded(count));
  const int steps = ceil_div(dim, kStepDim);
  const double size = ldexp(1.0, scale_exponent(spreads[item]));
  const INPUT factor = INPUT(1 / size);
  constexpr int kLaneDim = kStepDim / kPointLanes;
  double norm = 0;
  TORCHOT_ROLLED
  for (int step = 0; step < steps; ++step) {
    Halves slices[kSlices] = {};
    TORCHOT_EACH(own, kLaneDim) {
      const int k = step * kStepDim + lane() % kPointLanes * kLaneDim + own;
      const bool exists = point < count && k < dim;
      const INPUT value = exists ? points[item * item_stride + point * point_stride + k * coordinate_stride] : 0;
      norm += double(value) * value;
      INPUT rest = value * factor;
      TORCHOT_EACH(slice, kSlices) {
        const float wanted = COMPENSATED && slice == 0 ? rintf(float(rest)) : float(rest);
        slices[slice].at[own / 2] |= take_half(rest, wanted) << (own % 2 * 16);
      }
    }
    TORCHOT_EACH(slice, kSlices) {
      packed[halves_place(place, steps) + step * kStepStride + slice * kSliceStride] = slices[slice];
    }
  }
  norm = sum_over_lanes<kPointLanes>(norm);
  if (lane() % kPointLanes != 0) return;
  norms[place] = norm;
  if (point == 0) units[item] = float(2 * size * size);
}

}  // namespace torchot::cuda
