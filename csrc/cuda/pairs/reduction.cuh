// What the reductions other than the softmin have in common.
#pragma once

#include "cuda/pairs/filter.cuh"

// Each of these kernels is compiled alone, and all take the same arguments.
#define TORCHOT_REDUCTION(name)                               \
  extern "C" __global__ void __launch_bounds__(kBlockThreads) \
      name(const Pairs pairs, const Offsets offsets, const Jobs jobs, const Operands operands)

namespace torchot::cuda {

struct Operands {
  const double* u;    // (batch, n)
  const double* reg;  // (batch)
  const void* left;   // (batch, n, width)
  const Real* right;  // (batch, m, width)
  void* out;
  Index out_row_stride;  // of a matrix that is written
  Index out_column_stride;
  int width;
  int power;    // of the cost
  int outputs;  // for each row, in all chunks together
};

// The rows of `right` for a lane's columns. In the padding they repeat the last, whose factor there is zero.
TORCHOT_DEVICE const Real* right_row(const Pairs& pairs, const Operands& operands, const Job& job, Span first, int c) {
  return operands.right + (Index(job.item) * pairs.m + lesser(Source::column(first, c), pairs.m - 1)) * operands.width;
}

// A chunk of each row's sums, on its way from registers through the partial results to `out`.
template <int count>
struct RowSums {
  Real at[kRows][count] = {};

  TORCHOT_DEVICE void flush(const Job& job, bool is_first) {
    volatile double* const partials = job.partials<count>();
    TORCHOT_EACH(r, kRows) TORCHOT_EACH(k, count) {
      const double sum = sum_over_lanes<kLanes>(at[r][k]);
      at[r][k] = 0;
      if (lane() % kLanes != 0) continue;
      volatile double& partial = partials[r * kRowStep + k * kTileRows];
      partial = is_first ? sum : partial + sum;
    }
  }

  // Adds up all the job's spans and, if it is the last of its tile, writes the results.
  template <class Add>
  TORCHOT_DEVICE void reduce(const Pairs& pairs, const Operands& operands, const Job& job, const Source& source,
                             const Filter& filter, Add add) {
    for_each_span(job, source, filter, add, [&](bool is_first) { flush(job, is_first); });
    if (!job.is_last()) return;
    const int first_output = job.chunk * count;
    TORCHOT_ROLLED
    for (int row = job.first_row + lane(); row < lesser(job.first_row + kTileRows, pairs.n); row += kWarp) {
      TORCHOT_ROLLED
      for (int k = 0; k < lesser(count, operands.outputs - first_output); ++k) {
        double total = 0;
        job.each_split<count>(
            row, [&](auto* partials) -> double { return partials[k * kTileRows]; },
            [&](double partial) { total += partial; });
        static_cast<Real*>(operands.out)[job.flat(row) * operands.outputs + first_output + k] = Real(total);
      }
    }
  }
};

TORCHOT_DEVICE void write_block(const Pairs& pairs, const Operands& operands, const Job& job, Span first,
                                const Block<Real>& values) {
  Real* const matrix = static_cast<Real*>(operands.out) + job.flat(0) * pairs.m;
  TORCHOT_EACH(r, kRows) TORCHOT_EACH(c, kColumns) {
    const int column = Source::column(first, c);
    if (job.row(r) < pairs.n && column < pairs.m) {
      matrix[job.row(r) * operands.out_row_stride + column * operands.out_column_stride] = values[r][c];
    }
  }
}

struct EveryGroup {
  TORCHOT_DEVICE bool wants(int) const { return true; }
};

}  // namespace torchot::cuda
