// The fused sweep: row sums and column sums of the Gibbs kernel, for at most one exponential a pair.
#pragma once

#include "cpu/simd/prune.h"

namespace torchot::cpu {
namespace {

template <class T>
Index build_group(const SweepPass<T>& pass, Index row, Visits visits, T* scratch, T* tiles, std::int32_t* vectors) {
  T row_max[kGroup];
  exponents(pass.rows, row, visits, pass.anchor, pass.scale, scratch, row_max);
  guard_empty_rows(row_max);
  TORCHOT_EACH_ROW pass.row_max[row + r] = row_max[r];
  const T* const cutoffs = pass.cutoff;
  auto cutoff = [=](Index vector) { return load(cutoffs + vector * kLanes<T>); };
  return exponentiate<true>(scratch, visits, row_max, cutoff, tiles, vectors);
}

// Packs the tiles of the kernel as their exponents come, and sums their rows.
template <class T>
struct KernelWriter {
  const T *cutoffs, *scaling;
  T* tiles;
  std::int32_t* vectors;
  T row_max[kGroup];
  Index count = 0;
  Vec<T> sums[kGroup] = {};

  TORCHOT_INLINE void take(Index vector, const Vec<T>* raw) {
    Vec<T> exponent[kGroup];
    TORCHOT_EACH_ROW exponent[r] = raw[r] - row_max[r];
    const Vec<T> top = Math<T>::max(Math<T>::max(exponent[0], exponent[1]), Math<T>::max(exponent[2], exponent[3]));
    if (!any_above<T>(top, load(cutoffs + vector * kLanes<T>))) return;
    const Vec<T> factor = load(scaling + vector * kLanes<T>);
    TORCHOT_EACH_ROW {
      const Vec<T> entry = Math<T>::exp2_bounded(exponent[r]);
      store(tiles + count * kTile<T> + r * kLanes<T>, entry);
      sums[r] += entry * factor;
    }
    vectors[count++] = std::int32_t(vector);
  }
};

// A group that was not stored still has its rows' maxima from the anchor, so one pass makes it again.
template <class T>
Index remake_group(const SweepPass<T>& pass, Index row, Visits visits, T* tiles, std::int32_t* vectors, std::int32_t* list, double* sums) {
  for (Index k = 0; !visits.list && visits.count > kRun && k < visits.count; ++k) list[k] = std::int32_t(k);
  KernelWriter<T> writer{pass.cutoff, pass.scaling, tiles, vectors, {}};
  TORCHOT_EACH_ROW writer.row_max[r] = T(pass.row_max[row + r]), sums[r] = 0;
  for (Index first = 0; first < visits.count; first += kRun) {
    const Visits run = visits.count <= kRun ? visits : Visits{list + first, first + kRun < visits.count ? kRun : visits.count - first};
    writer = each_exponent(pass.rows, row, run, pass.anchor, pass.scale, writer);
    TORCHOT_EACH_ROW sums[r] += lane_sum<T>(writer.sums[r]), writer.sums[r] = Vec<T>{};
  }
  return writer.count;
}

template <class T>
TORCHOT_INLINE void add_columns(const SweepPass<T>& pass, Index row, const T* tiles, const std::int32_t* vectors, Index count,
                                const double* sums, bool stored, T* columns) {
  T weights[kGroup];
  TORCHOT_EACH_ROW {
    pass.row_sum[row + r] = sums[r];
    double mass = pass.a[row + r];
    if (pass.stage.penalty != Penalty::exact) {
      const double exponent = pass.row_max[row + r] + __builtin_log2(sums[r]) + pass.log_scaling;
      mass = row_mass(pass.stage, mass, -pass.stage.reg * kLn2 * exponent);
    }
    weights[r] = mass == 0 ? T(0) : T(mass / sums[r]);
  }
  // These tiles are in cache now, which leaves the memory bus free to fetch the next group's.
  const auto next = std::uintptr_t(tiles + count * kTile<T>);
  for (Index tile = 0; tile < count; ++tile) {
    for (int byte = 0; stored && byte < kGroup * kBytes; byte += 64)
      __builtin_prefetch(reinterpret_cast<void*>(next + tile * kGroup * kBytes + byte), 0, 2);
    T* const target = columns + Index(vectors[tile]) * kLanes<T>;
    Vec<T> sum = load(target);
    TORCHOT_EACH_ROW sum += weights[r] * tile_row(tiles, tile, r);
    store(target, sum);
  }
}

template <class T>
void sweep_rows(const SweepPass<T>& pass, Index first_row, Index end_row, TileStore<T>& store, T* columns) {
  T* const scratch = store.values + store.capacity * kTile<T>;
  for (Index row = first_row; row < end_row; row += kGroup) {
    std::int32_t& stored_count = pass.tile_counts[row / kGroup];
    const bool build = pass.rebuild || stored_count < 0;
    const Visits visits = build ? prune(pass.rows, pass.boxes, row, pass.anchor, pass.scale, scratch, store.candidates) : Visits{};
    const bool stored = pass.rebuild ? store.cursor + visits.count <= store.capacity : !build;
    const Index position = stored ? store.cursor : store.capacity;
    T* const tiles = store.values + position * kTile<T>;
    std::int32_t* const vectors = store.vectors + position;
    double sums[kGroup];
    Index count = stored_count;
    if (build && !pass.rebuild) {
      count = remake_group(pass, row, visits, tiles, vectors, store.candidates, sums);
    } else {
      if (pass.rebuild) count = build_group(pass, row, visits, scratch, tiles, vectors), stored_count = stored ? std::int32_t(count) : -1;
      const T* const scaling = pass.scaling;
      sum_rows<T>(count, sums, [=](Index tile, int r) { return tile_row(tiles, tile, r) * load(scaling + Index(vectors[tile]) * kLanes<T>); });
    }
    if (stored) store.cursor += count;
    add_columns(pass, row, tiles, vectors, count, sums, stored, columns);
  }
}

}  // namespace
}  // namespace torchot::cpu
