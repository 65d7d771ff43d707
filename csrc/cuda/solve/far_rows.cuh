// `displacement_by_far_rows` of torchot/_audit/graph.py, by one block.
#pragma once

#include "cuda/solve/block.cuh"

namespace torchot::cuda::solve {

// These have the same names and reasons in torchot/_audit.
constexpr double kLeastWeight = 1e-13;
constexpr double kBlurCosts = 10;

struct Marginal {
  Index size;
  const double* potential;  // (batch, size)
  Input weights;

  TORCHOT_DEVICE double weight(Index item, Index point) const { return weights.at(item * size + point); }
};

template <int kThreads>
TORCHOT_DEVICE double sum_of_squared_weights(const Marginal& side, Index item) {
  double sum = 0;
  TORCHOT_ROLLED
  for (Index k = thread_index(); k < side.size; k += kThreads) sum += square(side.weight(item, k));
  return over_block<kThreads>(sum, Sum());
}

template <int kThreads>
TORCHOT_DEVICE double displacement_by_far_rows(const Marginal& rows, const Marginal& columns, const double* residual,
                                               Index item, double reg, double spread, double thinning) {
  double furthest = -infinity<double>();
  TORCHOT_ROLLED
  for (Index i = thread_index(); i < rows.size; i += kThreads) {
    if (rows.weight(item, i) > kLeastWeight) furthest = maximum(furthest, rows.potential[item * rows.size + i]);
  }
  furthest = over_block<kThreads>(furthest, Greatest());
  const double point_mass = thinning * sum_of_squared_weights<kThreads>(columns, item);
  double displacement = 0;
  TORCHOT_ROLLED
  for (Index j = thread_index(); j < columns.size; j += kThreads) {
    const Index place = item * columns.size + j;
    const double weight = columns.weight(item, j);
    const double cost = minimum(maximum(columns.potential[place] + furthest - kBlurCosts * reg, 0.0), spread);
    if (weight > 0) displacement += square(residual[place]) / maximum(weight, point_mass) * cost;
  }
  return over_block<kThreads>(displacement, Sum());
}

}  // namespace torchot::cuda::solve
