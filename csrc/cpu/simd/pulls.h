// The gradient of a stored squared distance in its row points.
#pragma once

#include "cpu/simd/reduce.h"

namespace torchot::cpu {
namespace {

// In many dimensions a row has few partners that matter, so the lanes run over the coordinates.
template <class T>
void GroupReduction<T>::gradient_pair_by_pair() {
  const Index count = fill_plan(), dim = pass_.out_stride;
  weigh(count, [&](Index vector, int r) { return T(2) * factor(vector, r); });
  const Index listed = list_partners(count);
  const Index first = pass_.near_origin ? sum_pulls<kBytes == 64 ? 4 : 2, false>(0, listed) : sum_pulls<2, true>(0, listed);
  for (Index k = sum_pulls<1, true>(first, listed); k < dim; ++k) {
    double sums[kGroup] = {};
    for (Index pair = 0; pair < listed; ++pair)
      TORCHOT_EACH_ROW sums[r] += costs_[pair * kGroup + r] * (pass_.x[row_at(r) * dim + k] - pass_.y[partners()[pair] * dim + k]);
    write<T>(sums, k);
  }
}

// The columns that matter to any row of the group, with their weights in `costs_`.
template <class T>
Index GroupReduction<T>::list_partners(Index count) {
  T negligible[kGroup];  // an eighth of a rounding error
  TORCHOT_EACH_ROW {
    Vec<T> tops = {};
    for (Index tile = 0; tile < count; ++tile) tops = Math<T>::max(Math<T>::abs(tile_row(tiles_, tile, r)), tops);
    negligible[r] = lane_max<T>(tops) / (16 * Math<T>::kUnit);
  }
  Index listed = 0;
  for (Index tile = 0; tile < count; ++tile) {
    Vec<T> votes = {};
    TORCHOT_EACH_ROW votes = Math<T>::abs(tile_row(tiles_, tile, r)) <= negligible[r] ? votes : splat(T(1));
    if (!any_above<T>(votes, Vec<T>{})) continue;
    for (Index lane = 0, j = Index(kept_[tile]) * kLanes<T>; lane < kLanes<T> && j < rows_.m; ++lane, ++j) {
      TORCHOT_EACH_ROW costs_[listed * kGroup + r] = tiles_[tile * kTile<T> + r * kLanes<T> + lane];
      partners()[listed] = std::int32_t(j), listed += votes[lane] != 0;
    }
  }
  return listed;
}

// From coordinate k on, `width` vectors at a time. Returns the first coordinate that is left. Without
// `differences` it takes half the operations, and cancels far from the origin.
template <class T>
template <int width, bool differences>
Index GroupReduction<T>::sum_pulls(Index k, Index listed) {
  T totals[kGroup] = {};
  for (Index pair = 0; !differences && pair < listed; ++pair) TORCHOT_EACH_ROW totals[r] += costs_[pair * kGroup + r];
  for (const Index dim = pass_.out_stride; k + width * kLanes<T> <= dim; k += width * kLanes<T>) {
    Vec<T> x[width][kGroup], sums[width][kGroup];
    for (int v = 0; v < width; ++v)
      TORCHOT_EACH_ROW x[v][r] = load(pass_.x + row_at(r) * dim + k + v * kLanes<T>), sums[v][r] = totals[r] * x[v][r];
    for (Index pair = 0; pair < listed; ++pair) {
      _Pragma("GCC unroll 4") for (int v = 0; v < width; ++v) {
        const Vec<T> y = load(pass_.y + partners()[pair] * dim + k + v * kLanes<T>);
        TORCHOT_EACH_ROW sums[v][r] += costs_[pair * kGroup + r] * (differences ? x[v][r] - y : -y);
      }
    }
    for (int v = 0; v < width; ++v)
      TORCHOT_EACH_ROW store(static_cast<T*>(pass_.out) + row_at(r) * dim + k + v * kLanes<T>, sums[v][r]);
  }
  return k;
}

}  // namespace
}  // namespace torchot::cpu
