// The reductions of common/arguments.h along rows; along columns they run on the transposed cost.
//
// A job is a tile of rows against one split of the columns. Each job writes its own partial results,
// which are merged in a fixed order, so no sum depends on timing.
#pragma once

#include "cuda/prune.cuh"

namespace torchot::cuda {

// Sums in the working precision run over at most this many tiles before they are merged in double.
constexpr Index kRun = 64;

template <class T>
struct Pass {
  Cost cost;
  const double* reg;        // null for a scale of 1
  const double* u;          // null for the kinds that have none
  const double* weights;    // if given, rows without weight may be skipped
  const T* exponents;       // scale * v
  const T *left, *right;
  Index width, outputs, splits;
  int power;
  double* partials;  // (batch, n, outputs, splits)
  T* matrix;
  T* boxes;  // of the tiles of columns, or null

  TORCHOT_INLINE double scale(Index item) const { return reg ? kLog2E / reg[item] : 1; }
  TORCHOT_INLINE Index chunks() const { return ceil_div(outputs, kMicro); }
  TORCHOT_INLINE Index jobs_per_item() const { return ceil_div(cost.n, kTile) * chunks() * splits; }
};

template <Reduce kind>
constexpr bool kIsMinimum = kind == Reduce::softmin || kind == Reduce::hardmin;

// Minima are kept as base-2 exponents. A NaN survives.
template <Reduce kind>
TORCHOT_OUT_OF_LINE double merge(double x, double y) {
  if constexpr (!kIsMinimum<kind>) return x + y;
  const double top = x > y ? x : y;
  if (x != x || y != y || top == -kInfinity) return x + y;
  return kind == Reduce::hardmin ? top : top + log2(exp2(x - top) + exp2(y - top));
}

template <Reduce kind, class T>
TORCHOT_DEVICE double merged(const Pass<T>& pass, Index output) {
  double result = pass.partials[output * pass.splits];
  TORCHOT_ROLLED for (Index split = 1; split < pass.splits; ++split)
    result = merge<kind>(result, pass.partials[output * pass.splits + split]);
  return result;
}

// A `plain` product is the sweep's column sum, without the factors that would cost it registers.
template <Reduce kind, class T, bool plain = false>
class Job {
 public:
  TORCHOT_DEVICE Job(const Pass<T>& pass, Index item, Index job)
      : pass_(pass), cost_(pass.cost), item_(item), split_(job % pass.splits),
        output_(job / pass.splits % pass.chunks() * kMicro), row_(job / pass.splits / pass.chunks() * kTile),
        scale_(T(pass.scale(item))) {
    TORCHOT_EACH(r) shifts_[r] = pass.u ? T(pass.scale(item) * pass.u[flat_row(micro_row(r))]) : T(0);
  }

  TORCHOT_DEVICE void run() {
    const Index tiles = ceil_div(cost_.m, kTile), first = tiles * split_ / pass_.splits;
    const Index end = tiles * (split_ + 1) / pass_.splits;
    const bool wanted = kWritesMatrix || has_rows();
    const Pruner<T> pruner(cost_, kWritesMatrix || kind == Reduce::excess || !wanted ? nullptr : pass_.boxes, pass_.exponents, item_, row_, scale_, kind == Reduce::hardmin);
    for (Index start = first; start < end; start += kRun) {
      TORCHOT_EACH(r) {
        tops_[r] = -T(kInfinity);
        TORCHOT_EACH(k) sums_[r][k] = 0;
      }
      for (Index tile = start; wanted && tile < lesser(start + kRun, end); tile += kWarp) {
        const int count = int(lesser(kWarp, end - tile));
        const unsigned near = pruner.near_tiles(tile, count);
        TORCHOT_ROLLED for (int k = 0; k < count; ++k)
          if (near >> k & 1) add_tile((tile + k) * kTile);
      }
      if constexpr (!kWritesMatrix) flush(start == first);
    }
  }

 private:
  static constexpr bool kWritesMatrix = kind == Reduce::costs || kind == Reduce::plan;

  TORCHOT_DEVICE Index flat_row(int i) const { return item_ * cost_.n + lesser(row_ + i, cost_.n - 1); }
  TORCHOT_DEVICE Index flat_column(Index j) const { return item_ * cost_.m + lesser(j, cost_.m - 1); }

  // Each warp looks at all the rows, so the whole block agrees without a barrier. Padding is skipped this way.
  TORCHOT_DEVICE bool has_rows() const {
    bool any = false;
    for (int i = threadIdx.x % kWarp; i < kTile; i += kWarp)
      any |= pass_.weights ? pass_.weights[flat_row(i)] != 0 : !pass_.u || pass_.u[flat_row(i)] != -kInfinity;
    return __any_sync(kAllLanes, any);
  }

  TORCHOT_DEVICE void add_tile(Index column) {
    T offsets[kMicro];
    bool any = false;
    TORCHOT_EACH(c) {
      const Index j = column + micro_column(c);
      offsets[c] = kind != Reduce::costs && j < cost_.m ? pass_.exponents[flat_column(j)] : -T(kInfinity);
      any |= offsets[c] != -T(kInfinity);
    }
    if (!kWritesMatrix && !__any_sync(kAllLanes, any)) return;
    Micro<T> costs;
    if constexpr (kind == Reduce::gradient) sum_coordinates(cost_, item_, row_, column, costs);
    else cost_tile(cost_, item_, row_, column, costs);
    TORCHOT_EACH(r) {
      if constexpr (kIsMinimum<kind>) add_to_minimum(r, offsets, costs[r]);
      else if constexpr (kind == Reduce::excess) TORCHOT_EACH(c) add_excess(r, column + micro_column(c), offsets[c] - costs[r][c]);
      else TORCHOT_EACH(c) add_pair(r, column + micro_column(c), offsets[c], costs[r][c]);
    }
  }

  // A running maximum, and a running sum relative to it.
  TORCHOT_DEVICE void add_to_minimum(int r, const T (&offsets)[kMicro], const T (&costs)[kMicro]) {
    T exponents[kMicro], top = tops_[r];
    TORCHOT_EACH(c) exponents[c] = offsets[c] - scale_ * costs[c], top = Math<T>::max(exponents[c], top);
    if constexpr (kind == Reduce::softmin) {
      const T base = finite_or_zero(top);
      sums_[r][0] *= Math<T>::exp2(tops_[r] - base);
      TORCHOT_EACH(c) sums_[r][0] += Math<T>::exp2(exponents[c] - base);
    }
    tops_[r] = top;
  }

  TORCHOT_DEVICE void add_excess(int r, Index j, T entry) {
    if (entry <= -shifts_[r]) return;
    const T excess = entry + shifts_[r];
    sums_[r][0] += excess * pass_.right[flat_column(j)], sums_[r][1] += excess * excess, sums_[r][2] += 1;
  }

  // For a gradient, `value` is the sum over coordinates; otherwise it is the cost.
  TORCHOT_DEVICE void add_pair(int r, Index j, T offset, T value) {
    const T cost = kind == Reduce::gradient && is_curved(cost_) ? curved_profile(cost_.metric, value, T(cost_.power)) : value;
    T mass = kind == Reduce::costs ? cost : Math<T>::exp2(offset - scale_ * cost + shifts_[r]);
    const Index row = flat_row(micro_row(r)), column = flat_column(j);
    if constexpr (kWritesMatrix) {
      if (row_ + micro_row(r) < cost_.n && j < cost_.m) pass_.matrix[row * cost_.m + j] = mass;
    } else if constexpr (plain) {
      sums_[r][0] += mass;
    } else if constexpr (kind == Reduce::product) {
      TORCHOT_ROLLED for (int k = 0; k < pass_.power && mass != 0; ++k) mass *= cost;
      TORCHOT_EACH(k)
        if (output_ + k < pass_.outputs) sums_[r][k] += mass * pass_.right[column * pass_.width + output_ + k];
    } else if (mass != 0) {
      T weight = 0;
      TORCHOT_ROLLED for (Index k = 0; k < pass_.width; ++k)
        weight += pass_.left[row * pass_.width + k] * pass_.right[column * pass_.width + k];
      if (pass_.power > 0) weight *= cost_factor(cost, scale_ * T(kLn2), pass_.power);
      const T flat_slope = cost_.metric == Metric::cityblock ? 1 : 2;
      weight *= mass * (is_curved(cost_) ? curved_slope(cost_.metric, value, T(cost_.power)) : flat_slope);
      const T* const x = static_cast<const T*>(cost_.x) + item_ * cost_.x_batch_stride + (row - item_ * cost_.n) * cost_.dim;
      const T* const y = static_cast<const T*>(cost_.y) + item_ * cost_.y_batch_stride + (column - item_ * cost_.m) * cost_.dim;
      TORCHOT_EACH(k)
        if (output_ + k < pass_.outputs) sums_[r][k] += weight * direction<T>(cost_.metric, x[output_ + k] - y[output_ + k]);
    }
  }

  static TORCHOT_DEVICE T finite_or_zero(T top) { return top == -T(kInfinity) ? T(0) : top; }

  // The kSide threads of a row are neighbours in one warp.
  TORCHOT_DEVICE void flush(bool is_first) {
    auto plus = [](T x, T y) { return x + y; };
    TORCHOT_EACH(r) {
      if constexpr (kIsMinimum<kind>) {
        const T top = across_lanes<kSide>(tops_[r], [](T x, T y) { return Math<T>::max(x, y); });
        const T sum = across_lanes<kSide>(sums_[r][0] * Math<T>::exp2(tops_[r] - finite_or_zero(top)), plus);
        write(r, 0, is_first, kind == Reduce::softmin ? finite_or_zero(top) + log2(double(sum)) : top);
      } else {
        TORCHOT_EACH(k)
          if (plain ? k == 0 : output_ + k < pass_.outputs) write(r, k, is_first, across_lanes<kSide>(sums_[r][k], plus));
      }
    }
  }

  TORCHOT_DEVICE void write(int r, int k, bool is_first, double value) const {
    if (micro_column(0) != 0 || row_ + micro_row(r) >= cost_.n) return;
    double& partial = pass_.partials[(flat_row(micro_row(r)) * pass_.outputs + output_ + k) * pass_.splits + split_];
    partial = is_first ? value : merge<kind>(partial, value);
  }

  const Pass<T>& pass_;
  const Cost& cost_;
  const Index item_, split_, output_, row_;
  const T scale_;
  T shifts_[kMicro], tops_[kMicro];
  Micro<T> sums_;
};

}  // namespace torchot::cuda
