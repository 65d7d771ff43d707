// One block looks over two clouds and their weights, which in torch would take some twenty launches.
//
// A number that is not finite, or a negative weight, shows in the results, so one look at them checks all the inputs.
#include "cuda/solve/block.cuh"

namespace torchot::cuda::solve {

using Real = REAL;
constexpr Metric kMetric = Metric(METRIC);
constexpr int kThreads = 512;
// These have the same names and reasons in torchot/_geometry/clouds.py.
constexpr Index kLowDimension = 16;
constexpr Index kCentreSample = 32;

struct Side {
  Array<Real> points;
  Index size;
  const void* weights;  // null if they are uniform
  Index is_double, item_stride, point_stride;
  double* normalised;  // (batch, size)
  double* mass;        // (batch)
};

struct SurveyTask {
  Side sides[2];
  Index dim;
  double power;
  Real* centres;    // (batch, dim)
  double* spreads;  // (batch)
};

TORCHOT_DEVICE void normalise(const Side& side, Index item) {
  double* const normalised = side.normalised + item * side.size;
  double mass = 0;
  TORCHOT_ROLLED
  for (Index k = thread_index(); k < side.size; k += kThreads) {
    const Index offset = item * side.item_stride + k * side.point_stride;
    const double weight = side.is_double ? static_cast<const double*>(side.weights)[offset]
                                         : double(static_cast<const float*>(side.weights)[offset]);
    normalised[k] = weight;
    mass += weight >= 0 ? weight : infinity<double>();
  }
  mass = over_block<kThreads>(mass, Sum());
  TORCHOT_ROLLED
  for (Index k = thread_index(); k < side.size; k += kThreads) normalised[k] /= mass;
  if (thread_index() == 0) side.mass[item] = mass;
}

// The metric's sum over the coordinates, across the joint bounding box.
TORCHOT_DEVICE double across_box(const SurveyTask& task, Index item) {
  double sum = 0;
  TORCHOT_ROLLED
  for (Index k = 0; k < task.dim; ++k) {
    Real low = infinity<Real>();
    Real high = -low;
    TORCHOT_UNROLL
    for (int side = 0; side < 2; ++side) {
      const Array<Real> points = task.sides[side].points.of_item(item);
      for (Index i = thread_index(); i < task.sides[side].size; i += kThreads) {
        low = minimum(low, points(i, k));
        high = maximum(high, points(i, k));
      }
    }
    low = over_block<kThreads>(low, Least());
    high = over_block<kThreads>(high, Greatest());
    sum = add_term<kMetric, Math<double>>(sum, double(high) - low);
  }
  return sum;
}

// The same across a bounding ball, which is far smaller than the box in many dimensions.
TORCHOT_DEVICE double across_ball(const SurveyTask& task, Index item) {
  Real* const centre = task.centres + item * task.dim;
  const Array<Real> x = task.sides[0].points.of_item(item);
  const Index n = task.sides[0].size;
  const Index step = 1 + n / kCentreSample;
  TORCHOT_ROLLED
  for (Index k = thread_index(); k < task.dim; k += kThreads) {
    Real sum = 0;
    for (Index i = 0; i < n; i += step) sum += x(i, k);
    centre[k] = sum / Real(ceil_div(n, step));
  }
  __syncthreads();
  Real widest = 0;
  TORCHOT_UNROLL
  for (int side = 0; side < 2; ++side) {
    const Array<Real> points = task.sides[side].points.of_item(item);
    TORCHOT_ROLLED
    for (Index i = warp_index(); i < task.sides[side].size; i += kThreads / kWarp) {
      Real sum = 0;
      for (Index k = lane(); k < task.dim; k += kWarp) {
        sum = add_term<kMetric, Math<Real>>(sum, 2 * (points(i, k) - centre[k]));
      }
      widest = maximum(widest, over_warp(sum, Sum()));
    }
  }
  return over_block<kThreads>(widest, Greatest());
}

extern "C" __global__ void __launch_bounds__(kThreads, 1) survey_clouds(const __grid_constant__ SurveyTask task) {
  const Index item = blockIdx.x;
  TORCHOT_ROLLED
  for (int side = 0; side < 2; ++side) {
    if (task.sides[side].weights) normalise(task.sides[side], item);
  }
  const double sum = task.dim <= kLowDimension ? across_box(task, item) : across_ball(task, item);
  if (thread_index() == 0) task.spreads[item] = profile<Math<double>>(kMetric, sum, task.power) + 0 * sum;
}

}  // namespace torchot::cuda::solve
