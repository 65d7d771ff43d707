#include "cpu/audit.h"

#include <cmath>
#include <numeric>

#include "cpu/cells.h"
#include "cpu/entry.h"
#include "cpu/item.h"

namespace torchot::cpu {
namespace {

// These have the same names and reasons in torchot/_audit.
constexpr Index kLandmarks = 8;
constexpr Index kLowDimension = 16;
constexpr double kLeastWeight = 1e-13;
constexpr double kLeastLeak = 1e-12;
constexpr double kSettledJump = 0.02;
constexpr double kLargestJump = 0.05;
constexpr double kLeastCrossing = 0.03;
constexpr double kLeastTravel = 1e-6;
constexpr double kBlurCosts = 10;
constexpr double kLeastDiversity = 1e-3;

double square(double value) { return value * value; }

struct Numbers {
  double reg, spread, leak, rounding, reach, travel, thinning;
};

// One side of one item. The plan is exp((u + v - C) / reg), where each side has its `potential` as u or v.
struct Side {
  Index size = 0;
  const double* weights = nullptr;
  Buffer<double> potential;

  void load(const Kernels& kernels, Index count, const double* base, const double* masses, double reg) {
    size = count;
    weights = masses;
    std::copy_n(masses, count, potential.fill(count, 1.0));
    kernels.log2(potential.data(), count);
    for (Index k = 0; k < count; ++k) potential[k] = masses[k] > 0 ? base[k] + reg * kLn2 * potential[k] : -kInfinity;
  }

  double sum_of_squares() const { return std::inner_product(weights, weights + size, weights, 0.0); }
};

template <class T>
Cost item_of(Cost cost, Index item, Index n, Index m) {
  cost.x = row_source<T>(cost, item);
  if (cost.metric != Metric::stored) cost.y = column_source<T>(cost, item);
  cost.batch = 1;
  cost.n = n;
  cost.m = m;
  return cost;
}

template <class T>
class Auditor {
 public:
  explicit Auditor(const Context& context) : context_(context) {}

  void run(const Cost& batch, const Cost* batch_points, const Evidence& evidence, Index item, double* findings) {
    const double* const numbers = evidence.numbers + item * kEvidenceNumbers;
    numbers_ = {numbers[0], numbers[1], numbers[2], numbers[3], numbers[4], numbers[5], numbers[6]};
    numbers_.leak = std::max(numbers_.leak, kLeastLeak);
    const double* const row_masses = evidence.row_masses + item * batch.n;
    const double* const weights = evidence.weights + item * batch.m;
    const Index n = unpadded(row_masses, batch.n, 0);
    const Index m = unpadded(weights, batch.m, 0);
    rows_.load(context_.kernels, n, evidence.soft + item * batch.n, row_masses, numbers_.reg);
    columns_.load(context_.kernels, m, evidence.g + item * batch.m, weights, numbers_.reg);
    cost_ = item_of<T>(batch, item, n, m);
    has_points_ = batch_points != nullptr;
    if (has_points_) points_ = item_of<T>(*batch_points, item, n, m);
    const double* const residual = evidence.residual + item * batch.m;
    far_displacement_ = displacement_by_far_rows(evidence.soft + item * batch.n, evidence.g + item * batch.m, residual);

    const bool is_transposed = n < m && n <= kMostCells;
    if (is_transposed) {
      std::swap(rows_, columns_);
      cost_ = transposed(cost_);
      if (has_points_) points_ = transposed(points_);
    }
    read_landmarks();
    split_columns();
    build_graph(residual, is_transposed);
    solve_graph();
    write(findings);
  }

 private:
  double displacement_by_far_rows(const double* soft, const double* g, const double* residual) const {
    double furthest = -kInfinity;
    for (Index i = 0; i < rows_.size; ++i) {
      if (rows_.weights[i] > kLeastWeight) furthest = std::max(furthest, soft[i]);
    }
    const double point_mass = numbers_.thinning * columns_.sum_of_squares();
    double displacement = 0;
    for (Index j = 0; j < columns_.size; ++j) {
      if (!(columns_.weights[j] > 0)) continue;
      const double cost = std::min(std::max(g[j] + furthest - kBlurCosts * numbers_.reg, 0.0), numbers_.spread);
      displacement += square(residual[j]) / std::max(columns_.weights[j], point_mass) * cost;
    }
    return displacement;
  }

  // Sets the costs and the normalised plan of a few evenly spaced rows, and from those the sharpness and the travel.
  void read_landmarks() {
    const Index m = columns_.size;
    const Index step = ceil_div(rows_.size, kLandmarks);
    Cost sample = cost_;
    sample.n = landmarks_ = ceil_div(rows_.size, step);
    sample.row_stride *= step;
    T* const costs = landmark_costs_.reserve(landmarks_ * m);
    reduce(context_.serial(), sample, {Reduce::costs, nullptr, nullptr, nullptr, nullptr, nullptr, 0, 0, costs});

    const bool measures_travel = has_points_ && numbers_.travel < 0;
    const double scale = kLog2E / numbers_.reg;
    double* const shares = shares_.fill(m, 0);
    double mass = 0;
    double travel = 0;
    sharpness_ = 0;
    for (Index landmark = 0; landmark < landmarks_; ++landmark) {
      const Index row = landmark * step;
      const double weight = rows_.weights[row];
      if (!(weight > 0)) continue;
      const double u = rows_.potential[row] - numbers_.reg * std::log(weight);
      for (Index j = 0; j < m; ++j) shares[j] = (u + columns_.potential[j] - costs[landmark * m + j]) * scale;
      context_.kernels.exp2(shares, m);
      const double sum = std::reduce(shares, shares + m);
      if (!(sum > 0)) continue;
      mass += weight;
      sharpness_ += weight * std::transform_reduce(shares, shares + m, shares, 0.0) / square(sum);
      if (measures_travel) travel += weight * cost_of_displacement(row, shares, sum);
    }
    if (mass > 0) sharpness_ /= mass;
    travel_ = std::abs(numbers_.travel);
    if (!measures_travel) return;
    const double measured = (mass > 0 ? travel / mass : 0) + kLeastTravel * numbers_.reg;
    const double diversity = 1 - std::max(rows_.sum_of_squares(), columns_.sum_of_squares());
    travel_ = std::max(diversity, kLeastDiversity) * std::min(travel_, measured);
  }

  // The cost from a row's point to the mean of its partners.
  double cost_of_displacement(Index row, const double* shares, double sum) {
    const Index dim = points_.dim;
    const T* const x = static_cast<const T*>(points_.x) + row * dim;
    const T* const y = static_cast<const T*>(points_.y);
    displacement_.assign(dim, 0);
    for (Index j = 0; j < columns_.size; ++j) {
      if (shares[j] < 1e-9) continue;
      for (Index k = 0; k < dim; ++k) displacement_[k] += shares[j] * (y[j * dim + k] - x[k]);
    }
    const double squared = std::inner_product(displacement_.begin(), displacement_.end(), displacement_.begin(), 0.0);
    const bool is_linear = points_.metric == Metric::cityblock;
    return std::pow(squared / square(sum), is_linear ? 0.5 : points_.power / 2);
  }

  void split_columns() {
    const Index m = columns_.size;
    const bool uses_points = has_points_ && points_.dim <= kLowDimension;
    const Index width = uses_points ? points_.dim : landmarks_;
    T* const features = features_.reserve(width * m);
    if (uses_points) {
      const T* const y = static_cast<const T*>(points_.y);
      for (Index k = 0; k < width; ++k)
        for (Index j = 0; j < m; ++j) features[k * m + j] = y[j * width + k];
    } else {
      describe_by_landmarks(features);
    }
    cells_.split(features, width, m, columns_.weights, kLeastWeight, numbers_.reach / numbers_.spread);
  }

  // A column's costs to the landmarks, less their mean, in units of the spread.
  void describe_by_landmarks(T* features) {
    const Index m = columns_.size;
    const T spread = T(numbers_.spread > 0 ? numbers_.spread : 1);
    T* const means = means_.fill(m, 0);
    for (Index landmark = 0; landmark < landmarks_; ++landmark) {
      const T* const costs = landmark_costs_.data() + landmark * m;
      const T least = *std::min_element(costs, costs + m);
      for (Index j = 0; j < m; ++j) {
        const T excess = (costs[j] - least) / spread;
        features[landmark * m + j] = excess < 2 ? excess : 2;
        means[j] += features[landmark * m + j] / T(landmarks_);
      }
    }
    for (Index landmark = 0; landmark < landmarks_; ++landmark)
      for (Index j = 0; j < m; ++j) features[landmark * m + j] -= means[j];
  }

  // Sets the cells' masses and imbalances, and the conductances in the upper triangle.
  void build_graph(const double* residual, bool is_residual_on_rows) {
    const Index k = cells_.count();
    T* const members = members_.fill(columns_.size * k, 0);
    for (Index j = 0; j < columns_.size; ++j) members[j * k + cells_.of(j)] = 1;
    T* const sent = sent_.reserve(rows_.size * k);
    const double* const u = rows_.potential.data();
    const double* const v = columns_.potential.data();
    reduce(context_, cost_, {Reduce::product, u, v, &numbers_.reg, nullptr, members, k, 0, sent});

    masses_.assign(k, 0);
    imbalances_.assign(k, 0);
    conductances_.assign(k * k, 0);
    for (Index j = 0; !is_residual_on_rows && j < columns_.size; ++j) imbalances_[cells_.of(j)] += residual[j];
    for (Index i = 0; i < rows_.size; ++i) {
      Index used[kMostCells];
      double flows[kMostCells];
      Index count = 0;
      double sum = 0;
      for (Index cell = 0; cell < k; ++cell) {
        used[count] = cell;
        sum += flows[count] = sent[i * k + cell];
        count += flows[count] > kLeastLeak * rows_.weights[i];
      }
      for (Index first = 0; first < count; ++first) {
        const double share = flows[first] / sum;
        masses_[used[first]] += flows[first];
        if (is_residual_on_rows) imbalances_[used[first]] += share * residual[i];
        double* const links = conductances_.data() + used[first] * k;
        for (Index second = first + 1; second < count; ++second) links[used[second]] += share * flows[second];
      }
    }
    if (numbers_.leak > kLeastLeak) return;
    const double surplus = std::reduce(imbalances_.begin(), imbalances_.end());
    const double mass = std::reduce(masses_.begin(), masses_.end());
    for (Index cell = 0; cell < k; ++cell) imbalances_[cell] -= surplus * masses_[cell] / mass;
  }

  double leak_of(Index cell) const { return numbers_.leak * (masses_[cell] + kLeastWeight); }

  // Gaussian elimination in which each pivot is a sum of conductances, so that none of them cancels.
  void solve_graph() {
    const Index k = cells_.count();
    links_ = conductances_;
    shifts_ = imbalances_;
    double leaks[kMostCells];
    double pivots[kMostCells];
    for (Index cell = 0; cell < k; ++cell) leaks[cell] = leak_of(cell);
    for (Index cell = 0; cell < k; ++cell) {
      const double* const own = links_.data() + cell * k;
      pivots[cell] = std::accumulate(own + cell + 1, own + k, leaks[cell]);
      for (Index next = cell + 1; next < k; ++next) {
        const double share = own[next] / pivots[cell];
        leaks[next] += share * leaks[cell];
        shifts_[next] += share * shifts_[cell];
        for (Index other = next + 1; other < k; ++other) links_[next * k + other] += share * own[other];
      }
    }
    for (Index cell = k - 1; cell >= 0; --cell) {
      for (Index next = cell + 1; next < k; ++next) shifts_[cell] += links_[cell * k + next] * shifts_[next];
      shifts_[cell] /= pivots[cell];
    }
  }

  void write(double* findings) const {
    const Index k = cells_.count();
    const double point_mass = numbers_.thinning * std::min(rows_.sum_of_squares(), columns_.sum_of_squares());
    const double resolution = std::sqrt(travel_ / (travel_ + numbers_.reg / 2));
    double crossing = 0, energy = 0, density = 0, displacement = far_displacement_, value_gap = 0, drift = 0;
    const double weighted_shifts = std::inner_product(masses_.begin(), masses_.end(), shifts_.begin(), 0.0);
    const double level = numbers_.leak > kLeastLeak ? 0 : weighted_shifts / std::reduce(masses_.begin(), masses_.end());
    auto add_unsettled = [&](double flow, double carrier, double distance, double absence) {
      density += square(flow) / std::max(carrier, point_mass);
      displacement += square(flow) / std::max(carrier, absence * point_mass) * distance;
      value_gap += flow * distance * absence;
    };
    for (Index cell = 0; cell < k; ++cell) {
      for (Index other = cell + 1; other < k; ++other) {
        const double conductance = conductances_[cell * k + other];
        const double jump = std::abs(shifts_[cell] - shifts_[other]);
        crossing += conductance;
        energy += conductance * square(std::min(jump, kLargestJump));
        if (conductance == 0 || jump <= kSettledJump * resolution) continue;
        const double flow = conductance * std::sqrt(square(jump) - square(kSettledJump * resolution));
        add_unsettled(flow, conductance, numbers_.spread * cells_.distance(cell, other), square(std::min(jump, 1.0)));
      }
      const double shift = std::abs(shifts_[cell]);
      const double leaked = std::max(leak_of(cell) * (shift - 1) - numbers_.rounding * masses_[cell], 0.0);
      add_unsettled(leaked, 0, std::min(numbers_.spread, 2 * shift * numbers_.reg), 1);
      const double own_drift = std::min(std::abs(shifts_[cell] - level) * numbers_.reg, numbers_.spread);
      drift += double(cells_.size_of(cell)) * square(own_drift);
    }
    const double entry_mass = std::min(point_mass, square(numbers_.thinning) * sharpness_ * rows_.sum_of_squares());
    const double plan_norm = std::max(entry_mass, square(numbers_.thinning) / double(rows_.size * columns_.size));
    findings[0] = std::sqrt(energy / std::max(crossing, kLeastCrossing));
    findings[1] = std::sqrt(density * point_mass / plan_norm);
    findings[2] = displacement;
    findings[3] = value_gap;
    findings[4] = travel_;
    findings[5] = std::sqrt(drift / double(columns_.size));
    findings[6] = numbers_.thinning * sharpness_;
  }

  const Context& context_;
  Cost cost_{}, points_{};
  bool has_points_ = false;
  Numbers numbers_{};
  Side rows_, columns_;
  Index landmarks_ = 0;
  double sharpness_ = 0, travel_ = 0, far_displacement_ = 0;
  Cells<T> cells_;
  Buffer<T> landmark_costs_, features_, means_, members_, sent_;
  Buffer<double> shares_;
  std::vector<double> displacement_, masses_, imbalances_, conductances_, links_, shifts_;
};

template <class T>
void audit_typed(const Context& context, const Cost& cost, const Cost* points, const Evidence& evidence,
                 double* findings) {
  for_each_item(context, cost, [&](const Context& inner, const NextItem& next) {
    Auditor<T> auditor(inner);
    for (Index item; (item = next()) >= 0;) auditor.run(cost, points, evidence, item, findings + item * kFindings);
  });
}

}  // namespace

void audit(const Context& context, const Cost& cost, const Cost* points, const Evidence& evidence, double* findings) {
  (cost.is_double ? audit_typed<double> : audit_typed<float>)(context, cost, points, evidence, findings);
}

}  // namespace torchot::cpu
