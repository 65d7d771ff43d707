// The sweep of a small stored cost by one block: one read and one exponential for each pair.
//
// A warp takes a row at a time, with kPerLane of its columns in each lane. It keeps the row's exponentials while it
// adds them up, and then adds them to its own column sums, scaled to the row's mass.
#pragma once

#include "common/penalty.h"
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
template <class T, int kPerLane, int kThreads, Penalty kPenalty>
struct SmallSweep {
  static constexpr int kSide = kPerLane * kWarp;
  static constexpr int kWarps = kThreads / kWarp;

  double log_weights[kSide];
  T offsets[kSide];
  T tops[kSide], sums[kSide];
  T columns_of_warps[kWarps][kSide];

  TORCHOT_DEVICE void load(const Ports& ports, int m) {
    if (thread_index() < m) log_weights[thread_index()] = log2(ports.b[thread_index()]);
  }

  TORCHOT_DEVICE void run(const Ports& ports, const Array<T>& costs, int n, int m) {
    const int own = thread_index();
    const double scale = kLog2E / *ports.reg;
    if (own < m) offsets[own] = T(scale * ports.g[own] + log_weights[own]);
    __syncthreads();
    T columns[kPerLane] = {};
    TORCHOT_ROLLED
    for (int row = warp_index(); row < n; row += kWarps) {
      if (ports.a[row] != 0) add_row(ports, costs, row, m, T(scale), columns);
    }
    TORCHOT_UNROLL
    for (int c = 0; c < kPerLane; ++c) {
      columns_of_warps[warp_index()][c * kWarp + lane()] = columns[c];
    }
    __syncthreads();
    if (own < n) ports.f[own] = ports.a[own] == 0 ? 0 : softmin(tops[own], sums[own], *ports.reg);
    if (own < m) {
      T total = 0;
      TORCHOT_UNROLL
      for (int warp = 0; warp < kWarps; ++warp) total += columns_of_warps[warp][own];
      ports.columns[own] = total;
    }
    // Each thread goes on with the entries that it has just written, so no barrier is needed here.
  }

 private:
  static TORCHOT_DEVICE double softmin(T top, T sum, double reg) {
    return -reg * kLn2 * (double(top) + double(Math<T>::log2(sum)));
  }

  TORCHOT_DEVICE void add_row(const Ports& ports, const Array<T>& costs, int row, int m, T scale, T* columns) {
    T terms[kPerLane];
    T top = -infinity<T>();
    TORCHOT_UNROLL
    for (int c = 0; c < kPerLane; ++c) {
      const int column = c * kWarp + lane();
      terms[c] = column < m ? Math<T>::fma(-scale, costs(row, column), offsets[column]) : -infinity<T>();
      top = Math<T>::max(top, terms[c]);
    }
    top = max_over_lanes<kWarp>(top);
    // Where every pair is forbidden, subtracting the top would give NaN in place of an empty sum.
    if (top == -infinity<T>()) top = 0;
    T sum = 0;
    TORCHOT_UNROLL
    for (int c = 0; c < kPerLane; ++c) {
      terms[c] = Math<T>::exp2(terms[c] - top);
      sum += terms[c];
    }
    sum = over_warp(sum, Sum());
    if (lane() == 0) {
      tops[row] = top;
      sums[row] = sum;
    }
    double mass = ports.a[row];
    if constexpr (kPenalty != Penalty::exact) {
      mass = row_mass({kPenalty, *ports.reg, *ports.shift, *ports.rho}, mass, softmin(top, sum, *ports.reg));
    }
    const T factor = sum == 0 ? 0 : T(mass) / sum;
    TORCHOT_UNROLL
    for (int c = 0; c < kPerLane; ++c) columns[c] = Math<T>::fma(factor, terms[c], columns[c]);
  }
};

}  // namespace torchot::cuda::solve
