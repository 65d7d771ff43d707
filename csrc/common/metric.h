// The built-in costs, written once for SIMD vectors and for CUDA scalars.
//
// Each is profile(s), where s sums term(x_k - y_k) over the coordinates. `Math` supplies the
// elementary functions for the number type V.
#pragma once

#ifdef __CUDACC__
#define TORCHOT_INLINE __host__ __device__ __forceinline__
#else
#define TORCHOT_INLINE inline __attribute__((always_inline))
#endif

namespace torchot {

// Mirrored by `Kind` in torchot/_geometry/metrics.py.
enum class Metric : int { stored, sqeuclidean, euclidean, cityblock, spherical, power };

// A lower bound on a cost is scaled by this, so that rounding cannot lift it above the cost.
template <class T>
constexpr T kShortfall = T(1 - 1e-5);

template <Metric metric, class Math, class V>
TORCHOT_INLINE V add_term(V sum, V difference) {
  if constexpr (metric == Metric::cityblock) return sum + Math::abs(difference);
  else return sum + difference * difference;
}

// Spherical points have unit length, so s is the squared chord.
template <class Math, class V, class T>
TORCHOT_INLINE V profile(Metric metric, V s, T power) {
  switch (metric) {
    case Metric::euclidean: return Math::sqrt(s);
    case Metric::spherical: return T(2) * Math::asin(Math::min(T(0.5) * Math::sqrt(s), V{} + T(1)));
    case Metric::power: return Math::pow(s, T(0.5) * power);
    default: return s;
  }
}

// The derivative of the cost in x_k is slope(s) * direction(x_k - y_k); it is zero at a kink.
template <class Math, class V, class T>
TORCHOT_INLINE V slope(Metric metric, V s, T power) {
  switch (metric) {
    case Metric::cityblock: return V{} + T(1);
    case Metric::euclidean: return s > T(0) ? T(1) / Math::sqrt(s) : V{};
    case Metric::spherical: {
      const V squared_sine = s * (T(1) - T(0.25) * s);
      return squared_sine > T(0) ? T(1) / Math::sqrt(squared_sine) : V{};
    }
    case Metric::power: return s > T(0) ? power * Math::pow(s, T(0.5) * power - T(1)) : V{};
    default: return V{} + T(2);
  }
}

// For a power of at least 1, exp(C / reg) times the derivative in C of exp(-C / reg) C^power.
template <class V, class T>
TORCHOT_INLINE V cost_factor(V cost, T inverse_reg, int power) {
  V factor = T(power) - inverse_reg * cost;
#ifdef __CUDA_ARCH__
#pragma unroll 1
#endif
  for (int k = 1; k < power; ++k) factor *= cost;
  return factor;
}

template <class T, class V>
TORCHOT_INLINE V direction(Metric metric, V difference) {
  if (metric != Metric::cityblock) return difference;
  return difference > T(0) ? V{} + T(1) : (difference < T(0) ? V{} - T(1) : V{});
}

}  // namespace torchot
