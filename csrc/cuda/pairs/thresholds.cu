// The reductions without exponentials, which sparse and exact problems need, and the costs themselves.
#include "cuda/pairs/reduction.cuh"

namespace torchot::cuda {

// Whether u + v - C is positive. A NaN counts, so that it shows in the sums.
TORCHOT_DEVICE bool exceeds(Real gain, Real u) { return !(gain <= -u); }

TORCHOT_DEVICE Real larger_or_nan(Real x, Real y) { return x > y || x != x ? x : y; }

#ifdef ENTRY_costs
TORCHOT_REDUCTION(costs) {
  if (Job::index() >= jobs.count) return;
  const Job job(pairs, jobs);
  const Source source(pairs, job.item, job.rows, offsets.values);
  auto add = [&](Span first) {
    Block<Real> values;
    source.costs(first, values);
    write_block(pairs, operands, job, first, values);
  };
  for_each_span(job, source, EveryGroup{}, add, [](bool) {});
}
#endif

#ifdef ENTRY_hardmin
// min_j C_ij - v_j, in double.
TORCHOT_REDUCTION(hardmin) {
  if (Job::index() >= jobs.count) return;
  const Job job(pairs, jobs);
  const Source source(pairs, job.item, job.rows, offsets.values);
  Real tops[kRows];
  TORCHOT_EACH(r, kRows) tops[r] = -infinity<Real>();
  auto add = [&](Span first) {
    Block<Real> gains;
    source.gains(first, gains);
    TORCHOT_EACH(r, kRows) TORCHOT_EACH(c, kColumns) tops[r] = larger_or_nan(gains[r][c], tops[r]);
  };
  for_each_span(job, source, Filter(pairs, offsets, job, source, infinity<Real>(), true), add, [](bool) {});
  volatile double* const partials = job.partials<1>();
  TORCHOT_EACH(r, kRows) {
    TORCHOT_UNROLL
    for (int distance = kLanes / 2; distance > 0; distance /= 2) {
      tops[r] = larger_or_nan(tops[r], __shfl_xor_sync(kAllLanes, tops[r], distance));
    }
    if (job.writes(r)) partials[r * kRowStep] = tops[r];
  }
  if (!job.is_last()) return;
  for (int row = job.first_row + lane(); row < lesser(job.first_row + kTileRows, pairs.n); row += kWarp) {
    Real top = -infinity<Real>();
    job.each_split<1>(
        row, [](auto* own) { return Real(*own); }, [&](Real partial) { top = larger_or_nan(partial, top); });
    static_cast<double*>(operands.out)[job.flat(row)] = -top;
  }
}
#endif

#ifdef ENTRY_excess
// With E = max(u + v - C, 0), the row sums of E right, of E^2 and of E > 0.
TORCHOT_REDUCTION(excess) {
  if (Job::index() >= jobs.count) return;
  const Job job(pairs, jobs);
  const Source source(pairs, job.item, job.rows, offsets.values);
  const Filter filter(pairs, offsets, job, source, 0, job.has_rows(operands.u, -infinity<double>()));
  Real u[kRows];
  TORCHOT_EACH(r, kRows) u[r] = Real(operands.u[job.flat(job.rows[r])]);
  RowSums<3> sums;
  sums.reduce(pairs, operands, job, source, filter, [&](Span first) {
    Block<Real> gains;
    source.gains(first, gains);
    TORCHOT_EACH(c, kColumns) {
      const Real right = *right_row(pairs, operands, job, first, c);
      TORCHOT_EACH(r, kRows) {
        if (!exceeds(gains[r][c], u[r])) continue;
        const Real entry = gains[r][c] + u[r];
        sums.at[r][0] += entry * right;
        sums.at[r][1] += entry * entry;
        sums.at[r][2] += 1;
      }
    }
  });
}
#endif

#ifdef ENTRY_support
// Lists i m + j for the pairs that `excess` counts, in order. Row i has the places from left[i] up to left[i + 1],
// of `out_row_stride` for each item. The columns are not split.
TORCHOT_REDUCTION(support) {
  if (Job::index() >= jobs.count) return;
  const Job job(pairs, jobs);
  const Source source(pairs, job.item, job.rows, offsets.values);
  const Filter filter(pairs, offsets, job, source, 0, job.has_rows(operands.u, -infinity<double>()));
  const Index* const starts = static_cast<const Index*>(operands.left) + Index(job.item) * (pairs.n + 1);
  Index* const listed = static_cast<Index*>(operands.out) + job.item * operands.out_row_stride;
  const int rank = lane() % kLanes;
  Real u[kRows];
  int counts[kRows] = {};
  TORCHOT_EACH(r, kRows) u[r] = Real(operands.u[job.flat(job.rows[r])]);
  auto add = [&](Span first) {
    Block<Real> gains;
    source.gains(first, gains);
    TORCHOT_EACH(r, kRows) TORCHOT_EACH(c, kColumns) {
      const int column = Source::column(first, c);
      const bool is_listed = exceeds(gains[r][c], u[r]) && job.row(r) < pairs.n && column < pairs.m;
      // The lanes of a row hold consecutive columns.
      unsigned found = is_listed;
      if constexpr (kLanes > 1) found = __ballot_sync(kAllLanes, is_listed) >> (lane() - rank) & ((1 << kLanes) - 1);
      if (is_listed) {
        const Index place = starts[job.row(r)] + counts[r] + __popc(found & ((1 << rank) - 1));
        if (place < starts[job.row(r) + 1]) listed[place] = Index(job.row(r)) * pairs.m + column;
      }
      counts[r] += __popc(found);
    }
  };
  for_each_span(job, source, filter, add, [](bool) {});
}
#endif

#ifdef ENTRY_project
// The f for which max(f + v - C, 0) sums to u along each row, in double. It is Newton's method on the threshold of a
// projection onto a simplex, which takes a few passes and no sorting. The columns are not split.
TORCHOT_REDUCTION(project) {
  if (Job::index() >= jobs.count) return;
  const Job job(pairs, jobs);
  const Source source(pairs, job.item, job.rows, offsets.values);
  const Filter filter(pairs, offsets, job, source, 0, true);
  auto each_gain = [&](auto visit) {
    auto add = [&](Span first) {
      Block<Real> gains;
      source.gains(first, gains);
      TORCHOT_EACH(r, kRows) TORCHOT_EACH(c, kColumns) visit(r, gains[r][c]);
    };
    for_each_span(job, source, filter, add, [](bool) {});
  };

  Real tops[kRows];
  Real depths[kRows];  // of the threshold below the top
  int kept[kRows];
  TORCHOT_EACH(r, kRows) tops[r] = -infinity<Real>();
  each_gain([&](int r, Real gain) { tops[r] = M::max(gain, tops[r]); });
  TORCHOT_EACH(r, kRows) {
    tops[r] = max_over_lanes<kLanes>(tops[r]);
    depths[r] = Real(operands.u[job.flat(job.rows[r])]);
    kept[r] = padded(pairs.m) + 1;
  }
  // Each step drops entries for good, so it ends exactly. The warp goes on while any of its rows does.
  for (bool has_moved = true; __any_sync(kAllLanes, has_moved);) {
    Real sums[kRows] = {};
    int counts[kRows] = {};
    each_gain([&](int r, Real gain) {
      if (gain == -infinity<Real>() || !exceeds(gain - tops[r], depths[r])) return;
      sums[r] += gain - tops[r];
      counts[r] += 1;
    });
    has_moved = false;
    TORCHOT_EACH(r, kRows) {
      const Real sum = sum_over_lanes<kLanes>(sums[r]);
      const int count = sum_over_lanes<kLanes>(counts[r]);
      if (count == 0 || count >= kept[r]) continue;
      kept[r] = count;
      depths[r] = (Real(operands.u[job.flat(job.rows[r])]) - sum) / count;
      has_moved = true;
    }
  }
  TORCHOT_EACH(r, kRows) {
    if (job.writes(r)) static_cast<double*>(operands.out)[job.flat(job.row(r))] = double(depths[r]) - tops[r];
  }
}
#endif

}  // namespace torchot::cuda
