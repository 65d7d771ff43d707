// The loops of an audit that are worth vectors: splitting points into cells, and the flows between the cells.
#pragma once

#include "cpu/simd/tiles.h"

namespace torchot::cpu {
namespace {

// One entry for each row of a group.
template <class T>
using GroupVec = typename VectorOf<T, kGroup * sizeof(T)>::type;

// Adds each column of the packed tiles to the sums of its cell. `labels` holds the cells as numbers of type T.
template <class T>
void sum_by_cell(const T* tiles, const std::int32_t* vectors, Index count, const T* labels, Index cells,
                 GroupVec<T>* sums) {
  static_assert(kGroup == 4);
  // Neighbouring columns often share a cell. With a single sum for it, each addition would wait for the last.
  constexpr int kCopies = kLanes<T> < 4 ? kLanes<T> : 4;
  GroupVec<T> copies[kMostCells][kCopies];
  for (Index cell = 0; cell < cells; ++cell)
    for (int copy = 0; copy < kCopies; ++copy) copies[cell][copy] = GroupVec<T>{};
  using Indices = typename VectorOf<std::int32_t, kLanes<T> * sizeof(std::int32_t)>::type;
  for (Index tile = 0; tile < count; ++tile) {
    const T* const entries = tiles + tile * kTile<T>;
    const Indices own = __builtin_convertvector(load(labels + vectors[tile] * kLanes<T>), Indices);
    // Written as a plain loop, this transposition becomes a few vector shuffles on every instruction set.
    alignas(kBytes) T columns[kTile<T>];
    _Pragma("GCC unroll 1") for (int lane = 0; lane < kLanes<T>; ++lane) {
      TORCHOT_EACH_ROW columns[lane * kGroup + r] = entries[r * kLanes<T> + lane];
    }
    _Pragma("GCC unroll 16") for (int lane = 0; lane < kLanes<T>; ++lane) {
      GroupVec<T> column;
      __builtin_memcpy(&column, columns + lane * kGroup, sizeof column);
      copies[own[lane]][lane % kCopies] += column;
    }
  }
  for (Index cell = 0; cell < cells; ++cell) {
    sums[cell] = copies[cell][0];
    for (int copy = 1; copy < kCopies; ++copy) sums[cell] += copies[cell][copy];
  }
}

template <class T>
Furthest<T> add_centre(const Splitting<T>& splitting, Index centre, T label) {
  const auto [features, width, stride, counts, gaps, labels] = splitting;
  Vec<T> widest_gap = {};
  Vec<T> widest_distance = {};
  for (Index j = 0; j < stride; j += kLanes<T>) {
    Vec<T> distance = {};
    for (Index k = 0; k < width; ++k) {
      const Vec<T> step = load(features + k * stride + j) - features[k * stride + centre];
      distance += step * step;
    }
    const Vec<T> old_gap = load(gaps + j);
    const Vec<T> gap = distance < old_gap ? distance : old_gap;
    store(labels + j, distance < old_gap ? splat(label) : load(labels + j));
    store(gaps + j, gap);
    widest_gap = Math<T>::max(gap * load(counts + j), widest_gap);
    widest_distance = Math<T>::max(distance * load(counts + j), widest_distance);
  }
  Furthest<T> furthest{0, lane_max<T>(widest_gap), lane_max<T>(widest_distance)};
  if (!(furthest.gap > 0)) return furthest;
  auto is_widest = [&](Index j) { return splitting.gaps[j] * splitting.counts[j] == furthest.gap; };
  const Vec<T> nearly = splat(furthest.gap * T(0.999));
  for (Index j = 0; j < stride; j += kLanes<T>) {
    if (!any_above<T>(load(gaps + j) * load(counts + j), nearly)) continue;
    for (furthest.point = j; furthest.point < j + kLanes<T>; ++furthest.point)
      if (is_widest(furthest.point)) return furthest;
  }
  return {0, 0, furthest.distance};
}

// `sent` is (rows, stride). Adds Σᵢ sentᵢₖ · sentᵢₗ / Σ sentᵢ to `conductances`, (stride, stride), for all l ≥ k.
template <class T>
void add_conductances(const T* sent, Index rows, Index stride, T least_share, double* conductances) {
  // Products of smaller flows could be denormal, which is slow.
  constexpr T kLeastFlow = sizeof(T) == 4 ? T(1e-25) : T(1e-200);
  constexpr Index kRows = 32;
  constexpr int kCells = 8;
  T flows[kRows * kMostCells];
  T shares[kRows * kMostCells];
  for (Index first = 0; first < rows; first += kRows) {
    const Index height = rows - first < kRows ? rows - first : kRows;
    for (Index i = 0; i < height; ++i) {
      const T* const row = sent + (first + i) * stride;
      Vec<T> parts = {};
      for (Index cell = 0; cell < stride; cell += kLanes<T>) parts += load(row + cell);
      const T sum = lane_sum<T>(parts) + kLeastFlow;
      for (Index cell = 0; cell < stride; cell += kLanes<T>) {
        const Vec<T> flow = load(row + cell) > least_share * sum + kLeastFlow ? load(row + cell) : Vec<T>{};
        store(flows + i * stride + cell, flow);
        store(shares + i * stride + cell, flow * (1 / sum));
      }
    }
    for (Index cell = 0; cell < stride; cell += kCells) {
      for (Index other = cell / kLanes<T> * kLanes<T>; other < stride; other += kLanes<T>) {
        Vec<T> sums[kCells] = {};
        for (Index i = 0; i < height; ++i) {
          const Vec<T> flow = load(flows + i * stride + other);
          _Pragma("GCC unroll 8") for (int k = 0; k < kCells; ++k) sums[k] += shares[i * stride + cell + k] * flow;
        }
        for (int k = 0; k < kCells; ++k)
          for (int lane = 0; lane < kLanes<T>; ++lane)
            conductances[(cell + k) * stride + other + lane] += sums[k][lane];
      }
    }
  }
}

// The sums of a row's plan exp2(offset + potentials − scale · costs), of its squares, and of its products with the
// features. All arrays have the length `stride`, and the padding's potentials are −∞.
template <class T>
void sum_row(const T* costs, const T* potentials, T offset, T scale, const T* features, Index width, Index stride,
             T* shares, double* sums) {
  // Smaller shares change none of these sums, and their squares could be denormal.
  constexpr T kLeastExponent = -50;
  Vec<T> mass = {};
  Vec<T> squares = {};
  for (Index j = 0; j < stride; j += kLanes<T>) {
    const Vec<T> exponent = load(potentials + j) - scale * load(costs + j) + offset;
    const Vec<T> share = exponent > kLeastExponent ? Math<T>::exp2(exponent) : Vec<T>{};
    store(shares + j, share);
    mass += share;
    squares += share * share;
  }
  sums[0] = lane_sum<T>(mass);
  sums[1] = lane_sum<T>(squares);
  for (Index k = 0; k < width; ++k) {
    Vec<T> moment = {};
    for (Index j = 0; j < stride; j += kLanes<T>) moment += load(shares + j) * load(features + k * stride + j);
    sums[2 + k] = lane_sum<T>(moment);
  }
}

}  // namespace
}  // namespace torchot::cpu
