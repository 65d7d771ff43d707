// Reductions over P = exp((u + v - C) / reg): the matrix itself, its products, and the gradient that it sends to the
// row points. With POWERED they involve a power of the cost, which is then computed apart from the gain.
#include "common/metric.h"
#include "cuda/pairs/reduction.cuh"

namespace torchot::cuda {

class Gibbs {
 public:
  const Job job;
  const Source source;
  const Real scale;

  TORCHOT_DEVICE Gibbs(const Pairs& pairs, const Offsets& offsets, const Jobs& jobs, const Operands& operands)
      : job(pairs, jobs),
        source(pairs, job.item, job.rows, offsets.values),
        scale(scale_of(operands.reg[job.item])),
        pairs_(pairs),
        offsets_(offsets),
        operands_(operands) {
    TORCHOT_EACH(r, kRows) u_[r] = Real(operands.u[job.flat(job.rows[r])] - pairs.row_norm(job.item, job.rows[r]));
  }

  TORCHOT_DEVICE Filter filter() const {
    return Filter(pairs_, offsets_, job, source, scale, job.has_rows(operands_.u, -infinity<double>()));
  }

  TORCHOT_DEVICE Real mass(int r, Real gain) const { return M::exp2((gain + u_[r]) * scale); }

  // Gives the entries of P and, with POWERED, the costs.
  TORCHOT_DEVICE void masses(Span first, Block<Real>& out, Block<Real>& costs) const {
#if POWERED
    source.costs(first, costs);
    TORCHOT_EACH(r, kRows) TORCHOT_EACH(c, kColumns) out[r][c] = mass(r, source.offset(first, c) - costs[r][c]);
#else
    (void)costs;
    source.gains(first, out);
    TORCHOT_EACH(r, kRows) TORCHOT_EACH(c, kColumns) out[r][c] = mass(r, out[r][c]);
#endif
  }

  // A pair without mass stays zero, even if it is forbidden by an infinite cost.
  static TORCHOT_DEVICE void multiply(Block<Real>& masses, const Block<Real>& factors) {
    TORCHOT_EACH(r, kRows) TORCHOT_EACH(c, kColumns) masses[r][c] *= masses[r][c] == 0 ? 1 : factors[r][c];
  }

  // Turns entries of P into those of the W of `Backend.pull_back`.
  TORCHOT_DEVICE void weigh(Span first, Block<Real>& masses, const Block<Real>& costs) const {
    const Real* const left = static_cast<const Real*>(operands_.left);
    Block<Real> factors = {};
    TORCHOT_ROLLED
    for (int k = 0; k < operands_.width; ++k) {
      TORCHOT_EACH(c, kColumns) {
        const Real right = right_row(pairs_, operands_, job, first, c)[k];
        TORCHOT_EACH(r, kRows) factors[r][c] += left[job.flat(job.rows[r]) * operands_.width + k] * right;
      }
    }
    multiply(masses, factors);
    if constexpr (POWERED) {
      const Real inverse_reg = scale * Real(kLn2);
      TORCHOT_EACH(r, kRows) TORCHOT_EACH(c, kColumns) factors[r][c] = operands_.power - inverse_reg * costs[r][c];
      multiply(masses, factors);
      TORCHOT_ROLLED
      for (int order = 1; order < operands_.power; ++order) multiply(masses, costs);
    }
  }

 private:
  const Pairs& pairs_;
  const Offsets& offsets_;
  const Operands& operands_;
  Real u_[kRows];
};

#ifdef ENTRY_plan
// Writes P or, if there are factors, W.
TORCHOT_REDUCTION(plan) {
  if (Job::index() >= jobs.count) return;
  const Gibbs gibbs(pairs, offsets, jobs, operands);
  auto add = [&](Span first) {
    Block<Real> masses;
    Block<Real> costs;
    gibbs.masses(first, masses, costs);
    if (operands.left) gibbs.weigh(first, masses, costs);
    write_block(pairs, operands, gibbs.job, first, masses);
  };
  for_each_span(gibbs.job, gibbs.source, EveryGroup{}, add, [](bool) {});
}
#endif

#ifdef ENTRY_product
// (P C^power) right, for OUTPUTS columns of `right` at a time.
TORCHOT_REDUCTION(product) {
  if (Job::index() >= jobs.count) return;
  const Gibbs gibbs(pairs, offsets, jobs, operands);
  RowSums<OUTPUTS> sums;
  sums.reduce(pairs, operands, gibbs.job, gibbs.source, gibbs.filter(), [&](Span first) {
    Block<Real> masses;
    Block<Real> costs;
    gibbs.masses(first, masses, costs);
    if constexpr (POWERED) {
      TORCHOT_ROLLED
      for (int order = 0; order < operands.power; ++order) Gibbs::multiply(masses, costs);
    }
    TORCHOT_EACH(c, kColumns) {
      const Real* const row = right_row(pairs, operands, gibbs.job, first, c);
      TORCHOT_EACH(k, OUTPUTS) {
        const Real right = row[lesser(gibbs.job.chunk * OUTPUTS + k, operands.width - 1)];
        TORCHOT_EACH(r, kRows) sums.at[r][k] += masses[r][c] * right;
      }
    }
  });
}
#endif

#ifdef ENTRY_gradient
// sum_j W_ij dC_ij / dx_i, for OUTPUTS coordinates at a time.
TORCHOT_REDUCTION(gradient) {
  if (Job::index() >= jobs.count) return;
  const Gibbs gibbs(pairs, offsets, jobs, operands);
  const Source& source = gibbs.source;
  RowSums<OUTPUTS> sums;
  sums.reduce(pairs, operands, gibbs.job, gibbs.source, gibbs.filter(), [&](Span first) {
    Block<Real> slopes;
    Block<Real> costs;
    Block<Real> weights;
    source.sums(first, slopes);
    TORCHOT_EACH(r, kRows) TORCHOT_EACH(c, kColumns) {
      costs[r][c] = source.cost_of(slopes[r][c]);
      slopes[r][c] = source.slope_of(slopes[r][c]);
      weights[r][c] = gibbs.mass(r, source.offset(first, c) - costs[r][c]);
    }
    gibbs.weigh(first, weights, costs);
    Gibbs::multiply(weights, slopes);
    TORCHOT_EACH(k, OUTPUTS) {
      if (k % 4 == 3) hold_back_loads();
      const int coordinate = DIM ? k : lesser(gibbs.job.chunk * OUTPUTS + k, pairs.dim - 1);
      const Source::Coordinates y = source.column_coordinates(first, coordinate);
      TORCHOT_EACH(r, kRows) {
        const Real x = source.row_coordinate(r, coordinate);
        TORCHOT_EACH(c, kColumns) sums.at[r][k] += weights[r][c] * direction<Real>(Source::kMetric, x - y.at[c]);
      }
    }
  });
}
#endif

}  // namespace torchot::cuda
