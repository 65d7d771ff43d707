// The sweep of a small stored cost by one block.
//
// A warp takes a row at a time, with kPerLane of its columns in each lane. It keeps the row's exponentials while it
// adds them up, and then adds them to its own column sums, scaled to the row's mass.
//
// What a row needs in float64 waits until the warp has been through all its rows, and is then done with a lane for
// each. Done row by row, it would take most devices far longer than the pairs do. A relaxed row's mass is among those
// things, so its exponentials are taken a second time.
#pragma once

#include "common/penalty.h"
#include "cuda/pairs/numbers.cuh"
#include "cuda/solve/routine.cuh"

namespace torchot::cuda::solve {

// What a sweep reads and writes, for one item.
struct Ports {
  const double *a, *b, *g;
  double *f, *columns;
  const double *reg, *shift, *rho, *running;
};

template <class Program>
TORCHOT_DEVICE Ports ports_of(const Item& item) {
  return {item.row(Program::kA),         item.column(Program::kB),       item.column(Program::kG),
          item.row(Program::kF),         item.column(Program::kColumns), &item.scalar(Program::kReg),
          &item.scalar(Program::kShift), &item.scalar(Program::kRho),    &item.scalar(Program::kRunning)};
}

// It lives in shared memory. No side has more than kSide points, and the block has at least that many threads.
template <int kPerLane, int kThreads, Penalty kPenalty>
struct SmallSweep {
  static constexpr int kSide = kPerLane * kWarp;
  static constexpr int kWarps = kThreads / kWarp;

  double log_weights[kSide];
  Gain offsets[kSide];
  Real columns_of_warps[kWarps][kSide];

  TORCHOT_DEVICE void load(const Ports& ports, int m) {
    if (thread_index() < m) log_weights[thread_index()] = log(ports.b[thread_index()]);
  }

  TORCHOT_DEVICE void run(const Ports& ports, const Array<Gain>& costs, int n, int m) {
    const int own = thread_index();
    if (own < m) {
      const double offset = ports.g[own] + *ports.reg * log_weights[own];
      offsets[own] = to_gain(COMPENSATED ? offset : offset * (kLog2E / *ports.reg));
    }
    __syncthreads();
    Real columns[kPerLane] = {};
    sweep_rows(ports, costs, n, m, columns);
    TORCHOT_EACH(c, kPerLane) columns_of_warps[warp_index()][c * kWarp + lane()] = columns[c];
    __syncthreads();
    if (own < m) {
      Real total = 0;
      TORCHOT_EACH(warp, kWarps) total += columns_of_warps[warp][own];
      ports.columns[own] = total;
    }
    // Each thread goes on with the column that it has just written, so no barrier is needed here.
  }

 private:
  // The exponentials of a row, relative to its top, add up to `sum`.
  struct RowSum {
    Real top, sum;
  };

  // Lane k holds the numbers of the row that its warp takes in turn k.
  static TORCHOT_DEVICE int row_of(int turn) { return warp_index() + turn * kWarps; }

  TORCHOT_DEVICE void sweep_rows(const Ports& ports, const Array<Gain>& costs, int n, int m, Real* columns) const {
    const Real scale = scale_of(*ports.reg);
    const bool has_row = row_of(lane()) < n;
    const int has_weight = has_row && ports.a[row_of(lane())] != 0;
    Real mass = has_weight ? Real(ports.a[row_of(lane())]) : 0;
    Real terms[kPerLane];
    RowSum own{0, 1};
    TORCHOT_ROLLED
    for (int turn = 0; row_of(turn) < n; ++turn) {
      if (!__shfl_sync(kAllLanes, has_weight, turn)) continue;
      const RowSum row = exponentiate(costs, row_of(turn), m, scale, terms);
      if (lane() == turn) own = row;
      if (kPenalty == Penalty::exact) add_row(terms, row.sum, __shfl_sync(kAllLanes, mass, turn), columns);
    }
    const double f = has_weight ? softmin(own, *ports.reg) : 0;
    if (has_row) ports.f[row_of(lane())] = f;
    if constexpr (kPenalty != Penalty::exact) {
      const Stage stage{kPenalty, *ports.reg, *ports.shift, *ports.rho};
      if (has_weight) mass = Real(row_mass(stage, ports.a[row_of(lane())], f));
      TORCHOT_ROLLED
      for (int turn = 0; row_of(turn) < n; ++turn) {
        if (!__shfl_sync(kAllLanes, has_weight, turn)) continue;
        const RowSum row = exponentiate(costs, row_of(turn), m, scale, terms);
        add_row(terms, row.sum, __shfl_sync(kAllLanes, mass, turn), columns);
      }
    }
  }

  // A plain gain is scaled to an exponent at once. A compensated one is scaled only after the top has been subtracted.
  static TORCHOT_DEVICE Gain gain_of(Gain offset, Gain cost, Real scale) {
#if COMPENSATED
    return offset - cost;
#else
    return M::fma(-scale, cost, offset);
#endif
  }

  static TORCHOT_DEVICE double softmin(RowSum row, double reg) {
    const double unit = reg * kLn2;
    return -(COMPENSATED ? row.top : unit * row.top) - unit * M::log2(row.sum);
  }

  TORCHOT_DEVICE RowSum exponentiate(const Array<Gain>& costs, int row, int m, Real scale, Real* terms) const {
    Gain gains[kPerLane];
    Real top = -infinity<Real>();
    TORCHOT_EACH(c, kPerLane) {
      const int column = c * kWarp + lane();
      gains[c] = column < m ? gain_of(offsets[column], costs(row, column), scale) : forbidden_gain();
      top = M::max(top, leading(gains[c]));
    }
    top = max_over_lanes<kWarp>(top);
    // Where every pair is forbidden, subtracting the top would give NaN in place of an empty sum.
    if (top == -infinity<Real>()) top = 0;
    Real sum = 0;
    TORCHOT_EACH(c, kPerLane) {
      terms[c] = M::exp2(minus(gains[c], top) * (COMPENSATED ? scale : 1));
      sum += terms[c];
    }
    return {top, over_warp(sum, Sum())};
  }

  static TORCHOT_DEVICE void add_row(const Real* terms, Real sum, Real mass, Real* columns) {
    const Real factor = sum == 0 ? 0 : mass / sum;
    TORCHOT_EACH(c, kPerLane) columns[c] = M::fma(factor, terms[c], columns[c]);
  }
};

}  // namespace torchot::cuda::solve
