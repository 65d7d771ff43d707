// The landmarks and the cells of an audit, by one block. The twin of torchot/_audit/partition.py.
#pragma once

#include "cuda/solve/audit.cuh"

namespace torchot::cuda::solve {

static_assert(kLandmarks == kWarps, "each warp reads one landmark");

// The cost from a row's point to the mean of its partners. A warp calls it together.
TORCHOT_DEVICE double cost_of_displacement(const AuditTask& task, Index item, Index row, const Real* terms, Real sum) {
  const Array<Real> x = task.rows.points.of_item(item);
  const Array<Real> y = task.columns.points.of_item(item);
  const Metric metric = Metric(task.metric);
  Real total = 0;
  TORCHOT_ROLLED
  for (Index k = lane(); k < task.dim; k += kWarp) {
    const Real origin = x(row, k);
    Real step = 0;
    for (Index j = 0; j < task.columns.size; ++j) step += terms[j] * (y(j, k) - origin);
    step /= sum;
    total += metric == Metric::cityblock ? Math<Real>::abs(step) : step * step;
  }
  return profile<Math<Real>>(metric, over_warp(total, Sum()), Real(task.power));
}

// Sets the sharpness and the travel, from the plan of a few evenly spaced rows.
TORCHOT_DEVICE void read_landmarks(const AuditTask& task, Index item) {
  const Index m = task.columns.size;
  const Index row = warp_index() * task.landmark_step();
  const double reg = task.reg.at(item);
  const double given_travel = task.travel.at(item);
  const bool measures_travel = task.rows.points.data && given_travel < 0;
  const double weight = row < task.rows.size ? task.rows.weight(item, row) : 0;
  double sharpness = 0;
  double travel = 0;
  if (weight > 0) {
    const Array<Real> costs = task.costs.of_item(item);
    const Real* const offsets = task.offsets + item * m;
    const Real scale = Real(kLog2E / reg);
    const Real top = top_of_row(costs, row, offsets, m, scale);
    Real* const terms = task.features + (item * kLandmarks + warp_index()) * m;
    Real sum = 0;
    Real squares = 0;
    for (Index j = lane(); j < m; j += kWarp) {
      const Real term = Math<Real>::exp2(Math<Real>::fma(-scale, costs(row, j), offsets[j]) - top);
      terms[j] = term;
      sum += term;
      squares += term * term;
    }
    __syncwarp();
    sum = over_warp(sum, Sum());
    squares = over_warp(squares, Sum());
    if (sum > 0) sharpness = squares / (sum * sum);
    if (sum > 0 && measures_travel) travel = cost_of_displacement(task, item, row, terms, sum);
  }
  const double own_weight = lane() == 0 ? weight : 0;
  const double mass = over_block<kThreads>(own_weight, Sum());
  const double importance = mass > 0 ? own_weight / mass : 0;
  sharpness = over_block<kThreads>(importance * sharpness, Sum());
  travel = over_block<kThreads>(importance * travel, Sum()) + kLeastTravel * reg;
  const double concentration =
      maximum(sum_of_squared_weights<kThreads>(task.rows, item), sum_of_squared_weights<kThreads>(task.columns, item));
  const double diversity = maximum(1 - concentration, kLeastDiversity);
  if (thread_index() != 0) return;
  task.partitions[item].sharpness = sharpness;
  task.partitions[item].travel = measures_travel ? diversity * minimum(travel, -given_travel) : fabs(given_travel);
}

// A column's costs to the landmarks, less their mean, in units of the spread.
TORCHOT_DEVICE void describe_by_landmarks(const AuditTask& task, Index item) {
  const Index m = task.columns.size;
  const int landmarks = task.landmarks();
  Real* const features = task.features + item * kLandmarks * m;
  if (warp_index() < landmarks) {
    const Array<Real> costs = task.costs.of_item(item);
    const Index row = warp_index() * task.landmark_step();
    const Real unit = Real(task.spread.at(item) > 0 ? task.spread.at(item) : 1);
    Real least = infinity<Real>();
    for (Index j = lane(); j < m; j += kWarp) least = minimum(least, costs(row, j));
    least = over_warp(least, Least());
    TORCHOT_ROLLED
    for (Index j = lane(); j < m; j += kWarp) {
      const Real excess = (costs(row, j) - least) / unit;
      features[warp_index() * m + j] = excess < 2 ? excess : 2;
    }
  }
  __syncthreads();
  TORCHOT_ROLLED
  for (Index j = thread_index(); j < m; j += kThreads) {
    Real sum = 0;
    TORCHOT_ROLLED
    for (int k = 0; k < landmarks; ++k) sum += features[k * m + j];
    TORCHOT_ROLLED
    for (int k = 0; k < landmarks; ++k) features[k * m + j] -= sum / Real(landmarks);
  }
}

// The largest of the values that it is offered, and the first point that has it.
template <class T>
struct Largest {
  T value = 0;
  int point = 0;

  TORCHOT_DEVICE void offer(T own, Index own_point) {
    if (!(own > value)) return;
    value = own;
    point = int(own_point);
  }

  TORCHOT_DEVICE Largest in_block() const {
    const T most = over_block<kThreads>(value, Greatest());
    return {most, over_block<kThreads>(value == most ? point : 0x7fffffff, Least())};
  }
};

TORCHOT_DEVICE void split_columns(const AuditTask& task, Index item) {
  const Index m = task.columns.size;
  const Features features(task, item);
  const double reach = task.reach.at(item) / task.spread.at(item);
  Real* const gaps = task.gaps + item * m;
  int* const labels = task.labels + item * m;
  Partition& partition = task.partitions[item];

  Largest<double> heaviest;
  TORCHOT_ROLLED
  for (Index j = thread_index(); j < m; j += kThreads) {
    heaviest.offer(task.columns.weight(item, j), j);
    gaps[j] = infinity<Real>();
    labels[j] = 0;
  }
  int centre = heaviest.in_block().point;
  int count = 0;
  Real diameter = 0;
  Real radius = 0;
  TORCHOT_ROLLED
  while (true) {
    Largest<Real> furthest;
    Real widest = 0;
    TORCHOT_ROLLED
    for (Index j = thread_index(); j < m; j += kThreads) {
      const Real distance = features.squared_distance(j, centre);
      if (distance < gaps[j]) {
        gaps[j] = distance;
        labels[j] = count;
      }
      if (!(task.columns.weight(item, j) > kLeastWeight)) continue;
      furthest.offer(gaps[j], j);
      widest = Math<Real>::max(widest, distance);
    }
    if (thread_index() == 0) partition.centres[count] = centre;
    ++count;
    // The second centre is an extreme point, so the point furthest from it is about a diameter away.
    if (count <= 2) diameter = Math<Real>::max(diameter, over_block<kThreads>(widest, Greatest()));
    furthest = furthest.in_block();
    centre = furthest.point;
    radius = furthest.value;
    const bool is_fine_enough = count >= kFewestCells && !(furthest.value > reach * diameter);
    if (furthest.value == 0 || count == kMostCells || is_fine_enough) break;
  }
  if (thread_index() != 0) return;
  partition.count = count;
  partition.radius = radius;
  partition.diameter = diameter > 0 ? diameter : 1;
}

}  // namespace torchot::cuda::solve
