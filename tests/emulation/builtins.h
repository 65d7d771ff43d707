// What NVRTC has built in, so that the sources in csrc/cuda compile unchanged for the host.
//
// Each thread of a block is a fibre. Barriers, shuffles and votes suspend it until the others arrive. Like the
// sources, this includes no library header, which would take longer to compile than a kernel does.
#pragma once

#include "scheduler.h"

#define __CUDACC_RTC__
#define __global__
#define __device__
#define __host__
#define __grid_constant__
#define __forceinline__ inline
#define __noinline__
#define __launch_bounds__(...)
// One system thread runs all the fibres, so they share its variables, and the scheduler can find them to poison them.
#define __shared__ thread_local
#define __syncthreads() emulation::barrier(__FILE__, __LINE__)
#define __syncwarp() emulation::warp_barrier(__FILE__, __LINE__)

#define EMULATION_UNARY(name)              \
  extern "C" double name(double) noexcept; \
  extern "C" float name##f(float) noexcept;
#define EMULATION_BINARY(name)                     \
  extern "C" double name(double, double) noexcept; \
  extern "C" float name##f(float, float) noexcept;
EMULATION_UNARY(asin)
EMULATION_UNARY(ceil)
EMULATION_UNARY(exp)
EMULATION_UNARY(exp2)
EMULATION_UNARY(expm1)
EMULATION_UNARY(fabs)
EMULATION_UNARY(floor)
EMULATION_UNARY(log)
EMULATION_UNARY(log1p)
EMULATION_UNARY(log2)
EMULATION_UNARY(rint)
EMULATION_UNARY(sqrt)
EMULATION_BINARY(fmax)
EMULATION_BINARY(fmin)
EMULATION_BINARY(nextafter)
EMULATION_BINARY(pow)
extern "C" double fma(double, double, double) noexcept;
extern "C" float fmaf(float, float, float) noexcept;
extern "C" double ldexp(double, int) noexcept;

inline float __fadd_rn(float x, float y) { return x + y; }
inline float __fmul_rn(float x, float y) { return x * y; }
inline float __fdividef(float x, float y) { return x / y; }
#define __log2f log2f

inline float __fmul_ru(float x, float y) {
  const float product = x * y;
  return double(product) < double(x) * y ? nextafterf(product, __builtin_inff()) : product;
}

inline double __dmul_ru(double x, double y) {
  const double product = x * y;
  return fma(x, y, -product) > 0 ? nextafter(product, __builtin_inf()) : product;
}

inline float __int_as_float(int bits) { return __builtin_bit_cast(float, bits); }
inline int __float_as_int(float value) { return __builtin_bit_cast(int, value); }
inline double __longlong_as_double(long long bits) { return __builtin_bit_cast(double, bits); }
inline long long __double_as_longlong(double value) { return __builtin_bit_cast(long long, value); }
inline int __ffs(unsigned bits) { return __builtin_ffs(bits); }
inline int __popc(unsigned bits) { return __builtin_popcount(bits); }

// Blocks run one after another, and a fibre is never interrupted.
inline void __threadfence() {}

template <class T>
T atomicAdd(T* address, T value) {
  static_assert(T(0.5) == 0, "sums of floating-point numbers must not depend on the order of arrival");
  const T before = *address;
  *address += value;
  return before;
}

template <class T>
T __shfl_sync(unsigned, T value, int lane) {
  __builtin_memcpy(&value, emulation::exchange(&value, sizeof value) + lane % 32, sizeof value);
  return value;
}

template <class T>
T __shfl_xor_sync(unsigned lanes, T value, int distance) {
  return __shfl_sync(lanes, value, (threadIdx.x % 32) ^ distance);
}

inline unsigned __ballot_sync(unsigned, bool vote) { return emulation::ballot(vote); }
inline bool __any_sync(unsigned, bool vote) { return emulation::ballot(vote) != 0; }
inline bool __all_sync(unsigned, bool vote) { return emulation::ballot(!vote) == 0; }
inline bool __syncthreads_or(bool vote) { return emulation::any_in_block(vote); }
