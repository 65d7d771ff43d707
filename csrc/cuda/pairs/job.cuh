// How a reduction along the rows is shared out. Along the columns, it runs on the transposed cost.
//
// A job is one warp's work: a tile of rows against one split of the columns. It takes the pairs a few columns at a
// time from the `Source` of costs, with kRows x kColumns of them in each lane's registers, and kLanes lanes to a row.
// Each job writes its own partial results. The last of a tile's jobs to finish merges them in a fixed order, so no
// sum depends on timing.
#pragma once

#if defined(STORED_LANES)
#include "cuda/pairs/stored.cuh"
#elif defined(TENSOR_STEPS)
#include "cuda/pairs/tensor_cores.cuh"
#else
#include "cuda/pairs/points.cuh"
#endif

namespace torchot::cuda {

#if defined(STORED_LANES)
using Source = StoredCosts<STORED_LANES>;
#elif defined(TENSOR_STEPS)
using Source = TensorCoreCosts<TENSOR_STEPS>;
#else
using Source = PointCosts<Metric::METRIC, DIM, ROWS>;
#endif

using Span = Source::Span;  // the columns that a warp takes at a time
constexpr int kLanes = Source::kLanes;
constexpr int kRows = Source::kRows;
constexpr int kColumns = Source::kColumns;
constexpr int kRowStep = kWarp / kLanes;  // from one of a lane's rows to its next
constexpr int kTileRows = kRowStep * kRows;
constexpr int kSpan = kLanes * kColumns;
static_assert(kTileRows == TILE_ROWS, "the launcher counts the jobs by this");

template <class T>
using Block = T[kRows][kColumns];

struct Jobs {
  double* partials;       // (item, chunk, split, tile, output, row)
  unsigned* tickets;      // (item, chunk, tile), zero at the launch
  const double* running;  // (batch), or null for all
  unsigned count;
  int splits;
  int chunks;  // of the outputs, where a row has more than its registers hold
  int lines;   // the items that share one reg, which are the lines of a grid
};

struct Job {
  unsigned item;
  int chunk;
  int split;
  int first_row;
  int first_group;  // groups are counted through all the items, so that one number leads to all their arrays
  int end_group;
  int rows[kRows];  // past the last row, the last again

  static TORCHOT_DEVICE unsigned index() { return blockIdx.x * (kBlockThreads / kWarp) + afresh(threadIdx.x / kWarp); }

  // The warps of a block take neighbouring tiles, and so share their columns through the cache.
  TORCHOT_DEVICE Job(const Pairs& pairs, const Jobs& jobs) : n_(pairs.n), jobs_(jobs), index_(index()) {
    const unsigned tiles = ceil_div(pairs.n, kTileRows);
    const unsigned pass = index_ / tiles;
    const unsigned part = pass / jobs.splits;
    const unsigned tile = index_ % tiles;
    split = pass % jobs.splits;
    chunk = part % jobs.chunks;
    item = part / jobs.chunks;
    ticket_ = part * tiles + tile;
    first_row = tile * kTileRows;
    const int groups = ceil_div(pairs.m, kGroup);
    const int share = ceil_div(groups, jobs.splits);
    first_group = item * groups + split * share;
    end_group = item * groups + lesser((split + 1) * share, groups);
    TORCHOT_EACH(r, kRows) rows[r] = lesser(row(r), n_ - 1);
  }

  TORCHOT_DEVICE int row(int r) const { return first_row + lane() / kLanes + r * kRowStep; }
  TORCHOT_DEVICE Index flat(int row) const { return Index(item) * n_ + row; }
  TORCHOT_DEVICE bool writes(int r) const { return lane() % kLanes == 0 && row(r) < n_; }

  // Whether any row of the tile has a value other than `idle`. The padding of a list of problems has none.
  TORCHOT_DEVICE bool has_rows(const double* values, double idle) const {
    bool any = values == nullptr;
    TORCHOT_EACH(r, kRows) any = any || values[flat(rows[r])] != idle;
    return __any_sync(kAllLanes, any);
  }

  // The first of this job's partial results for the lane's row 0. The others follow at a stride of kTileRows.
  // They are volatile, since the block that merges them may have started before they were written.
  template <int outputs>
  TORCHOT_DEVICE volatile double* partials() const {
    return jobs_.partials + Index(index()) * (outputs * kTileRows) + lane() / kLanes;
  }

  // Whether all of the tile's partial results are written, and this warp is to merge them.
  TORCHOT_DEVICE bool is_last() const {
    if (jobs_.splits == 1) {
      __syncwarp();
      return true;
    }
    __threadfence();
    __syncwarp();
    const unsigned earlier = lane() == 0 ? atomicAdd(jobs_.tickets + ticket_, 1u) : 0;
    __threadfence();
    __syncwarp();
    return __any_sync(kAllLanes, earlier + 1 == unsigned(jobs_.splits));
  }

  // Calls take(read(partials)) with the row's partial results from each split in order. Several are read at once,
  // as each read waits for the far cache.
  template <int outputs, class Read, class Take>
  TORCHOT_DEVICE void each_split(int row, Read read, Take take) const {
    const Index stride = Index(ceil_div(n_, kTileRows)) * (outputs * kTileRows);
    const volatile double* const own = jobs_.partials + Index(index_) * (outputs * kTileRows) + (row - first_row);
    constexpr int kAtOnce = sizeof(Real) == 4 ? 8 : 2;
    TORCHOT_ROLLED
    for (int first = 0; first < jobs_.splits; first += kAtOnce) {
      decltype(read(own)) found[kAtOnce];
      TORCHOT_EACH(k, kAtOnce) found[k] = read(own + (lesser(first + k, jobs_.splits - 1) - split) * stride);
      TORCHOT_EACH(k, kAtOnce) {
        if (first + k < jobs_.splits) take(found[k]);
      }
    }
  }

 private:
  const int n_;
  const Jobs& jobs_;
  const unsigned index_;
  unsigned ticket_;
};

template <class Add>
TORCHOT_DEVICE void for_each_span_of(const Source& source, int group, Add add) {
  Span span = source.start_of(group);
  TORCHOT_ROLLED
  for (int left = kGroup / kSpan; left > 0; --left, span.advance()) add(span);
}

// Calls add(span) for the spans of the groups that `filter` lets through. After each 32 groups it calls
// flush(is_first), so that a sum in the working precision has few terms before it goes on in double.
template <class Filter, class Add, class Flush>
TORCHOT_DEVICE void for_each_span(const Job& job, const Source& source, const Filter& filter, Add add, Flush flush) {
  bool is_first = true;
  TORCHOT_ROLLED
  for (int own = job.first_group + lane(); __any_sync(kAllLanes, own < job.end_group); own += kWarp) {
    const unsigned wanted = __ballot_sync(kAllLanes, own < job.end_group && filter.wants(own));
    TORCHOT_ROLLED
    for (unsigned left = wanted; left; left &= left - 1) {
      for_each_span_of(source, (own - lane()) + (__ffs(left) - 1), add);
    }
    if (wanted || is_first) flush(is_first);
    is_first = false;
  }
}

}  // namespace torchot::cuda
