// Costs that are computed from differences of coordinates, so that nothing cancels far from the origin.
//
// Points are packed as (batch, group, coordinate, 32). A lane has its own rows, and all lanes read the same columns,
// so a load of 16 bytes serves 512 pairs and the loop needs neither shared memory nor barriers.
#pragma once

#include "common/metric.h"
#include "cuda/pairs/arguments.cuh"

namespace torchot::cuda {

// Dozens of inlined copies of pow and asin would be slow to compile, and no faster to run.
template <Metric metric>
__device__ __noinline__ Real profile_by_call(Real sum, Real power) {
  return profile<M>(metric, sum, power);
}

template <Metric metric>
__device__ __noinline__ Real slope_by_call(Real sum, Real power) {
  return slope<M>(metric, sum, power);
}

// With a `fixed_dim` the row points stay in registers. It is 0 for a loop over any number of coordinates.
template <Metric metric, int fixed_dim, int row_count>
class PointCosts {
 public:
  static constexpr int kLanes = 1;
  static constexpr int kRows = row_count;
  static constexpr int kColumns = 8;
  static constexpr Metric kMetric = metric;
  static constexpr int kDim = fixed_dim;
  using Coordinates = Vector<Real, kColumns>;

  // Stepping the addresses takes fewer instructions than working them out from the column.
  struct Span {
    int column;
    const Real* points;
    const Gain* offsets;

    TORCHOT_DEVICE void advance() {
      column += kColumns;
      points += kColumns;
      offsets += kColumns;
    }
  };

  TORCHOT_DEVICE Span start_of(int group) const {
    return {(group - first_group_) * kGroup, y_ + Index(group) * (kGroup * dim_), offsets_ + Index(group) * kGroup};
  }

  static TORCHOT_DEVICE int column(Span first, int c) { return first.column + c; }

  TORCHOT_DEVICE PointCosts(const Pairs& pairs, Index item, const int (&rows)[kRows], const Gain* offsets)
      : offsets_(offsets),
        y_(static_cast<const Real*>(pairs.y)),
        first_group_(item * ceil_div(pairs.m, kGroup)),
        dim_(kDim ? kDim : pairs.dim),
        power_(Real(pairs.power)) {
    const Real* const x = static_cast<const Real*>(pairs.x) + item * padded(pairs.n) * dim_;
    TORCHOT_EACH(r, kRows) {
      x_[r] = x + Index(rows[r] / kGroup) * (dim_ * kGroup) + rows[r] % kGroup;
      TORCHOT_EACH(k, kDim) held_[r][k] = x_[r][k * kGroup];
    }
  }

  TORCHOT_DEVICE Gain offset(Span first, int c) const { return first.offsets[c]; }
  TORCHOT_DEVICE Real row_coordinate(int r, int k) const { return kDim ? held_[r][k] : x_[r][k * kGroup]; }

  TORCHOT_DEVICE Coordinates column_coordinates(Span first, int k) const {
    return load_vector<kColumns>(first.points + k * kGroup);
  }

  TORCHOT_DEVICE Real cost_of(Real sum) const {
    if constexpr (kIsDear) return profile_by_call<metric>(sum, power_);
    return profile<M>(metric, sum, power_);
  }

  TORCHOT_DEVICE Real slope_of(Real sum) const {
    if constexpr (kIsFlat) return slope<M>(metric, sum, power_);
    return slope_by_call<metric>(sum, power_);
  }

  // The sums over the coordinates, of which the costs are the profile.
  TORCHOT_DEVICE void sums(Span first, Gain (&out)[kRows][kColumns]) const {
    TORCHOT_EACH(r, kRows) TORCHOT_EACH(c, kColumns) out[r][c] = Gain{};
    each_coordinate(first, [&](int r, int c, Real x, Real y) { out[r][c] = plus_term(out[r][c], x, y); });
  }

  TORCHOT_DEVICE void costs(Span first, Gain (&out)[kRows][kColumns]) const {
    sums(first, out);
    TORCHOT_EACH(r, kRows) TORCHOT_EACH(c, kColumns) out[r][c] = cost_of(out[r][c]);
  }

  TORCHOT_DEVICE void gains(Span first, Gain (&out)[kRows][kColumns]) const {
    const Vector<Gain, kColumns> offsets = load_vector<kColumns>(first.offsets);
#if !COMPENSATED
    // To start from the offset saves an instruction. Over many coordinates it would round too often at that size.
    if constexpr (kIsFlat && kDim > 0) {
      TORCHOT_EACH(r, kRows) TORCHOT_EACH(c, kColumns) out[r][c] = offsets.at[c];
      each_coordinate(first, [&](int r, int c, Real x, Real y) {
        const Real gap = x - y;
        out[r][c] = metric == Metric::cityblock ? out[r][c] - M::abs(gap) : M::fma(-gap, gap, out[r][c]);
      });
      return;
    }
#endif
    costs(first, out);
    TORCHOT_EACH(r, kRows) TORCHOT_EACH(c, kColumns) out[r][c] = offsets.at[c] - out[r][c];
  }

#if COMPENSATED
  // One step of Newton's method gives the square root its second float.
  TORCHOT_DEVICE Gain cost_of(Gain sum) const {
    static_assert(kIsFlat || metric == Metric::euclidean, "this metric has no compensated form");
    if constexpr (kIsFlat) return sum;
    const float root = M::sqrt(sum.high);
    const float rest = M::fma(-root, root, sum.high) + sum.low;
    return {root, root > 0 ? M::divide(rest, 2 * root) : 0};
  }
#endif

 private:
  static constexpr bool kIsFlat = metric == Metric::sqeuclidean || metric == Metric::cityblock;
  static constexpr bool kIsDear = !kIsFlat && (metric != Metric::euclidean || sizeof(Real) == 8);

  static TORCHOT_DEVICE Gain plus_term(Gain sum, Real x, Real y) {
#if COMPENSATED
    const Compensated gap = exact_sum(x, -y);
    if constexpr (metric == Metric::cityblock) return sum + Gain{M::abs(gap.high), gap.high < 0 ? -gap.low : gap.low};
    const float square = __fmul_rn(gap.high, gap.high);
    return sum + Gain{square, M::fma(2 * gap.high, gap.low, M::fma(gap.high, gap.high, -square))};
#else
    return add_term<metric, M>(sum, x - y);
#endif
  }

  template <class Visit>
  TORCHOT_DEVICE void each_coordinate(Span first, Visit visit) const {
    auto take = [&](int k) {
      const Coordinates y = column_coordinates(first, k);
      TORCHOT_EACH(r, kRows) {
        const Real x = row_coordinate(r, k);
        TORCHOT_EACH(c, kColumns) visit(r, c, x, y.at[c]);
      }
    };
    if constexpr (kDim > 0) {
      TORCHOT_EACH(k, kDim) take(k);
    } else {
      TORCHOT_ROLLED
      for (int k = 0; k < dim_; ++k) take(k);
    }
  }

  const Gain* const offsets_;
  const Real* const y_;
  const int first_group_;
  const int dim_;
  const Real power_;
  const Real* x_[kRows];
  Real held_[kRows][kDim ? kDim : 1];
};

}  // namespace torchot::cuda
