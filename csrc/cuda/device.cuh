// What every CUDA kernel needs: lanes, sums across them, and scalar maths. NVRTC has no library headers to offer.
//
// Each piece of inline PTX has a plain twin, which the host emulation in tests/emulation compiles instead.
#pragma once

#define TORCHOT_DEVICE __device__ __forceinline__
#ifdef __CUDA_ARCH__
#define TORCHOT_UNROLL _Pragma("unroll")
#define TORCHOT_ROLLED _Pragma("unroll 1")
#else
#define TORCHOT_UNROLL
#define TORCHOT_ROLLED
#endif

namespace torchot::cuda {

using Index = long long;

constexpr int kWarp = 32;
constexpr unsigned kAllLanes = 0xffffffff;
constexpr double kLog2E = 1.4426950408889634;
constexpr double kLn2 = 0.6931471805599453;

TORCHOT_DEVICE int lane() { return threadIdx.x % kWarp; }

TORCHOT_DEVICE int ceil_div(int count, int step) { return (count + step - 1) / step; }

template <class T>
TORCHOT_DEVICE T lesser(T x, T y) {
  return x < y ? x : y;
}

template <class T>
TORCHOT_DEVICE T infinity() {
  return T(__int_as_float(0x7f800000));
}

// `min` and `max` pass over a NaN.
template <class T>
struct Math;

template <>
struct Math<float> {
  static constexpr float kLargest = 3.4028234e38f;

  static TORCHOT_DEVICE float abs(float x) { return fabsf(x); }
  static TORCHOT_DEVICE float min(float x, float y) { return fminf(x, y); }
  static TORCHOT_DEVICE float max(float x, float y) { return fmaxf(x, y); }
  static TORCHOT_DEVICE float fma(float x, float y, float z) { return fmaf(x, y, z); }
  static TORCHOT_DEVICE float multiply_up(float x, float y) { return __fmul_ru(x, y); }
  static TORCHOT_DEVICE float asin(float x) { return asinf(x); }
  static TORCHOT_DEVICE float log2(float x) { return log2f(x); }
  static TORCHOT_DEVICE float pow(float x, float exponent) { return exp2(exponent * log2(x)); }

  // These three take one or two instructions, and are good to two units in the last place.
  static TORCHOT_DEVICE float divide(float x, float y) { return __fdividef(x, y); }

  static TORCHOT_DEVICE float exp2(float x) {
#ifdef __CUDA_ARCH__
    asm("ex2.approx.ftz.f32 %0, %0;" : "+f"(x));
    return x;
#else
    return exp2f(x);
#endif
  }

  static TORCHOT_DEVICE float sqrt(float x) {
#ifdef __CUDA_ARCH__
    asm("sqrt.approx.ftz.f32 %0, %0;" : "+f"(x));
    return x;
#else
    return sqrtf(x);
#endif
  }
};

template <>
struct Math<double> {
  static constexpr double kLargest = 1.7976931348623157e308;

  static TORCHOT_DEVICE double abs(double x) { return fabs(x); }
  static TORCHOT_DEVICE double min(double x, double y) { return fmin(x, y); }
  static TORCHOT_DEVICE double max(double x, double y) { return fmax(x, y); }
  static TORCHOT_DEVICE double fma(double x, double y, double z) { return ::fma(x, y, z); }
  static TORCHOT_DEVICE double multiply_up(double x, double y) { return __dmul_ru(x, y); }
  static TORCHOT_DEVICE double asin(double x) { return ::asin(x); }
  static TORCHOT_DEVICE double log2(double x) { return ::log2(x); }
  static TORCHOT_DEVICE double pow(double x, double exponent) { return exp2(exponent * log2(x)); }
  static TORCHOT_DEVICE double divide(double x, double y) { return x / y; }
  static TORCHOT_DEVICE double exp2(double x) { return ::exp2(x); }
  static TORCHOT_DEVICE double sqrt(double x) { return ::sqrt(x); }
};

// These combine groups of `width` neighbouring lanes, and give each lane of a group the same bits.
template <int width, class T>
TORCHOT_DEVICE T sum_over_lanes(T value) {
  TORCHOT_UNROLL
  for (int distance = width / 2; distance > 0; distance /= 2) value += __shfl_xor_sync(kAllLanes, value, distance);
  return value;
}

template <int width, class T>
TORCHOT_DEVICE T max_over_lanes(T value) {
  TORCHOT_UNROLL
  for (int distance = width / 2; distance > 0; distance /= 2) {
    value = Math<T>::max(value, __shfl_xor_sync(kAllLanes, value, distance));
  }
  return value;
}

}  // namespace torchot::cuda
