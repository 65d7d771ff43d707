// Rules out the groups of columns that cannot matter to a tile of rows.
//
// These are the groups without weight and, with PRUNES, those that bounding boxes show to be too far away. All that
// is pruned stays below one rounding error of each row's largest term.
#pragma once

#include "cuda/pairs/job.cuh"

namespace torchot::cuda {

class Filter {
 public:
  // `scale` is that of the exponents, and infinite where only the largest gain counts.
  TORCHOT_DEVICE Filter(const Pairs& pairs, const Offsets& offsets, const Job& job, const Source& source, Real scale,
                        bool has_rows)
      : pairs_(pairs), source_(source), tops_(offsets.tops), has_rows_(has_rows) {
#if PRUNES
    if (!has_rows) return;
    enclose_rows();
    const int groups = ceil_div(pairs.m, kGroup);
    const Real bits = (sizeof(Real) == 4 ? 24 : 53) + M::log2(Real(pairs.m));
    const Real floor = least_top(best_group(job.item * groups, groups)) - bits / scale;
    if (lane() == 0) tile().floor = floor;
    __syncwarp();
#else
    (void)job;
    (void)scale;
#endif
  }

  TORCHOT_DEVICE bool wants(int group) const {
    if (!has_rows_ || (tops_ && tops_[group] == -infinity<Real>())) return false;
#if PRUNES
    if (bound(group) < tile().floor) return false;
#endif
    return true;
  }

 private:
#if PRUNES
  // The box of the rows, and the gain below which a pair matters to none of them.
  struct Tile {
    Real low[DIM];
    Real high[DIM];
    Real floor;
  };

  // It is needed once in 1024 columns, so it is kept out of the registers.
  static TORCHOT_DEVICE volatile Tile& tile() {
    __shared__ Tile of_warps[kBlockThreads / kWarp];
    return of_warps[threadIdx.x / kWarp];
  }

  TORCHOT_DEVICE void enclose_rows() const {
    TORCHOT_EACH(k, DIM) {
      Real low = infinity<Real>();
      Real high = -infinity<Real>();
      TORCHOT_EACH(r, kRows) {
        low = M::min(low, source_.row_coordinate(r, k));
        high = M::max(high, source_.row_coordinate(r, k));
      }
      low = -max_over_lanes<kWarp>(-low);
      high = max_over_lanes<kWarp>(high);
      if (lane() == 0) {
        tile().low[k] = low;
        tile().high[k] = high;
      }
    }
    __syncwarp();
  }

  // No gain between the tile and the group is larger, even after rounding.
  TORCHOT_DEVICE Real bound(Index group) const {
    const Real* const box = pairs_.boxes + group * 2 * DIM;
    Real sum = 0;
    TORCHOT_EACH(k, DIM) {
      const Real gap = M::max(M::max(box[k] - tile().high[k], tile().low[k] - box[DIM + k]), 0);
      sum = add_term<Source::kMetric, M>(sum, gap);
    }
    const Real top = tops_[group];
    return top + (1 - kShortfall<Real>)*M::abs(top) - kShortfall<Real> * source_.cost_of(sum);
  }

  TORCHOT_DEVICE int best_group(int first, int count) const {
    Real top = -infinity<Real>();
    int best = first;
    TORCHOT_ROLLED
    for (int group = first + lane(); group < first + count; group += kWarp) {
      const Real own = bound(group);
      best = own > top ? group : best;
      top = M::max(top, own);
    }
    const unsigned winners = __ballot_sync(kAllLanes, top == max_over_lanes<kWarp>(top));
    return __shfl_sync(kAllLanes, best, __ffs(winners) - 1);
  }

  // Any group gives each row a gain that its largest cannot fall below. A row with a NaN gets minus infinity.
  TORCHOT_DEVICE Real least_top(int group) const {
    Real tops[kRows];
    TORCHOT_EACH(r, kRows) tops[r] = -infinity<Real>();
    for_each_span_of(source_, group, [&](Span first) {
      Block<Gain> gains;
      source_.gains(first, gains);
      TORCHOT_EACH(r, kRows) TORCHOT_EACH(c, kColumns) tops[r] = M::max(tops[r], leading(gains[r][c]));
    });
    Real least = tops[0];
    TORCHOT_EACH(r, kRows) least = M::min(least, tops[r]);
    return -max_over_lanes<kWarp>(-least);
  }
#endif

  const Pairs& pairs_;
  const Source& source_;
  const Real* const tops_;
  const bool has_rows_;
};

}  // namespace torchot::cuda
