// The sweep, as five stages: a row log-sum-exp and a column sum, with a step per point around each.
#pragma once

#include "cuda/reduce.cuh"

namespace torchot::cuda {

template <class T>
struct SweepStages {
  Pass<T> rows, columns;  // `columns` is on the transposed cost
  Sweep sweep;
  const double* running_numbers;  // a program's flags, in place of those in `sweep`
  const double *a, *b;
  double* v;
  T *column_exponents, *row_exponents;

  TORCHOT_DEVICE bool is_running(Index item) const { return running_numbers ? running_numbers[item] != 0 : sweep.running[item]; }

  TORCHOT_DEVICE void begin_column(Index item, Index j) const {
    j += item * rows.cost.m;
    v[j] = sweep.g[j] + sweep.reg[item] * log(b[j]);
    column_exponents[j] = T(rows.scale(item) * v[j]);
  }

  TORCHOT_DEVICE void end_row(Index item, Index i) const {
    i += item * rows.cost.n;
    const double exponent = merged<Reduce::softmin>(rows, i), softmin = -exponent / rows.scale(item);
    const double mass = row_mass({sweep.penalty, sweep.reg[item], sweep.shift[item], sweep.rho[item]}, a[i], softmin);
    sweep.f[i] = a[i] == 0 ? 0 : softmin;
    row_exponents[i] = T(mass == 0 || exponent == -kInfinity ? -kInfinity : log2(mass) - exponent);
  }

  TORCHOT_DEVICE void end_column(Index item, Index j) const {
    j += item * rows.cost.m;
    sweep.columns[j] = merged<Reduce::product>(columns, j);
  }

  // All five, by one block.
  TORCHOT_DEVICE void run_in_block(Index item) const {
    for (Index j = threadIdx.x; j < rows.cost.m; j += kThreads) begin_column(item, j);
    __syncthreads();
    for (Index job = 0; job < rows.jobs_per_item(); ++job) Job<Reduce::softmin, T>(rows, item, job).run();
    __syncthreads();
    for (Index i = threadIdx.x; i < rows.cost.n; i += kThreads) end_row(item, i);
    __syncthreads();
    for (Index job = 0; job < columns.jobs_per_item(); ++job) Job<Reduce::product, T, true>(columns, item, job).run();
    __syncthreads();
    for (Index j = threadIdx.x; j < rows.cost.m; j += kThreads) end_column(item, j);
  }
};

}  // namespace torchot::cuda
