// One row of a group's tiles against a threshold: the pieces of the sparse reductions. Nothing is sorted.
#pragma once

#include "cpu/simd/tiles.h"

namespace torchot::cpu {
namespace {

// The t for which the entries' excess over t sums to `mass`. From below, each step of Newton's method
// drops entries for good, so it ends exactly. `live` is scratch, a number for each vector.
template <class T>
double find_threshold(const T* tiles, int r, Index vectors, T top, double mass, std::int32_t* live) {
  if (!(mass > 0 && top > -Math<T>::kInf)) return top + 0 * mass;
  double depth = mass;  // below the top
  for (Index count = vectors, turn = 0, entries = -1;; ++turn) {
    const Vec<T> floor = splat(T(-depth));
    Vec<T> sums = {}, ones = {};
    Index kept = 0;
    for (Index k = 0; k < count; ++k) {
      const Index vector = turn ? live[k] : k;
      const Vec<T> value = tile_row(tiles, vector, r) - top;
      sums += value <= floor ? Vec<T>{} : value, ones += value <= floor ? Vec<T>{} : splat(T(1));
      live[kept] = std::int32_t(vector);
      kept += any_above<T>(value, floor);
    }
    const Index found = Index(lane_sum<T>(ones));
    if (found == 0 || (entries >= 0 && found >= entries)) return top - depth;
    count = kept, entries = found, depth = (mass - lane_sum<T>(sums)) / double(found);
  }
}

// Calls take(column, entry) for the entries above `floor`, which `take` may raise.
template <class T, class Take>
TORCHOT_INLINE void each_above(const T* tiles, int r, Index vectors, const T& floor, Take take) {
  for (Index vector = 0; vector < vectors; ++vector) {
    if (!any_above<T>(tile_row(tiles, vector, r), splat(floor))) continue;
    const T* const entries = tiles + vector * kTile<T> + r * kLanes<T>;
    for (int lane = 0; lane < kLanes<T>; ++lane)
      if (entries[lane] > floor) take(vector * kLanes<T> + lane, entries[lane]);
  }
}

template <class T>
void project_group(const Rows<T>& rows, Index row, const T* offsets, T margin, T* scratch, Projection<T>* found) {
  const Index vectors = vectors_of(rows);
  T tops[kGroup];
  exponents(rows, row, Visits{nullptr, vectors}, offsets, T(1), scratch, tops);
  for (int r = 0; r < kGroup && row + r < rows.n; ++r) {
    Projection<T>& own = found[r];
    own.threshold = find_threshold(scratch, r, vectors, tops[r], own.mass, own.columns);
    own.count = 0;
    each_above(scratch, r, vectors, T(own.threshold - margin), [&](Index column, T entry) {
      own.columns[own.count] = std::int32_t(column), own.entries[own.count++] = entry;
    });
  }
}

}  // namespace
}  // namespace torchot::cpu
