// Rules out the tiles of columns that cannot matter to a tile of rows, from bounding boxes alone.
// All that is skipped stays below one rounding error of each row's largest term.
#pragma once

#include "cuda/tile.cuh"

namespace torchot::cuda {

// A box is its low corner, its high corner, and the largest exponent in it.
constexpr int kBoxDim = 3, kBoxSize = 2 * kBoxDim + 1;

template <class T>
TORCHOT_DEVICE void enclose_tile(const Cost& cost, const T* exponents, Index item, Index tile, T* box) {
  const T* const y = static_cast<const T*>(cost.y) + item * cost.y_batch_stride;
  const Index first = tile * kTile, end = lesser(first + kTile, cost.m);
  for (int k = 0; k < cost.dim; ++k) {
    T low = T(kInfinity), high = -low;
    for (Index j = first; j < end; ++j) low = Math<T>::min(low, y[j * cost.dim + k]), high = Math<T>::max(y[j * cost.dim + k], high);
    box[k] = low, box[kBoxDim + k] = high;
  }
  T top = -T(kInfinity);
  for (Index j = item * cost.m + first; j < item * cost.m + end; ++j)
    top = exponents[j] == exponents[j] ? Math<T>::max(exponents[j], top) : T(kInfinity);
  box[2 * kBoxDim] = top;
}

// Every warp works the same answers out for itself, so the block agrees on them.
template <class T>
class Pruner {
 public:
  // Without boxes, every tile is near. An `exact` reduction needs only the largest term.
  TORCHOT_DEVICE Pruner(const Cost& cost, const T* boxes, const T* exponents, Index item, Index row, T scale, bool exact)
      : cost_(cost), boxes_(boxes ? boxes + item * ceil_div(cost.m, kTile) * kBoxSize : nullptr), scale_(scale) {
    if (!boxes) return;
    const T* const x = static_cast<const T*>(cost.x) + item * cost.x_batch_stride;
    const T *first = x + lesser(row + lane(), cost.n - 1) * cost.dim, *second = x + lesser(row + kWarp + lane(), cost.n - 1) * cost.dim;
    TORCHOT_UNROLL for (int k = 0; k < kBoxDim; ++k) {
      if (k >= cost.dim) continue;
      low_[k] = -warp_max(-Math<T>::min(first[k], second[k])), high_[k] = warp_max(Math<T>::max(first[k], second[k]));
    }
    // The most promising tile gives each row an exponent that its largest cannot fall below.
    const Index column = best_tile() * kTile;
    const T* const y = static_cast<const T*>(cost.y) + item * cost.y_batch_stride;
    T first_top = -T(kInfinity), second_top = first_top;
    TORCHOT_ROLLED for (Index j = column; j < lesser(column + kTile, cost.m); j += kProbeStride) {
      const T offset = exponents[item * cost.m + j];
      first_top = Math<T>::max(offset - scale * pair_cost(first, y + j * cost.dim), first_top);
      second_top = Math<T>::max(offset - scale * pair_cost(second, y + j * cost.dim), second_top);
    }
    const T slack = exact ? 0 : (sizeof(T) == 4 ? 24 : 53) + Math<T>::log2(T(cost.m));
    floor_ = -warp_max(-Math<T>::min(first_top, second_top)) - slack;
  }

  // A bit for each of the `count` tiles from `first` on.
  TORCHOT_DEVICE unsigned near_tiles(Index first, int count) const {
    return boxes_ ? __ballot_sync(kAllLanes, lane() < count && !(bound(first + lane()) < floor_)) : kAllLanes;
  }

 private:
  static constexpr int kProbeStride = 4;
  static TORCHOT_DEVICE int lane() { return threadIdx.x % kWarp; }

  template <class V>
  static TORCHOT_DEVICE V warp_max(V value) {
    // A NaN becomes infinite, since the lanes must agree whatever the order of their comparisons.
    return across_lanes<kWarp>(value == value ? value : V(kInfinity), [](V x, V y) { return x > y ? x : y; });
  }

  TORCHOT_DEVICE T term(T gap) const { return cost_.metric == Metric::cityblock ? Math<T>::abs(gap) : gap * gap; }
  TORCHOT_DEVICE T cost_of(T s) const { return is_curved(cost_) ? curved_profile(cost_.metric, s, T(cost_.power)) : s; }

  TORCHOT_DEVICE T pair_cost(const T* x, const T* y) const {
    T s = 0;
    TORCHOT_ROLLED for (int k = 0; k < cost_.dim; ++k) s += term(x[k] - y[k]);
    return cost_of(s);
  }

  TORCHOT_DEVICE T bound(Index tile) const {
    const T* const box = boxes_ + tile * kBoxSize;
    T s = 0;
    TORCHOT_UNROLL for (int k = 0; k < kBoxDim; ++k)
      if (k < cost_.dim) s += term(Math<T>::max(Math<T>::max(box[k] - high_[k], low_[k] - box[kBoxDim + k]), 0));
    return box[2 * kBoxDim] - scale_ * kShortfall<T> * cost_of(s);
  }

  TORCHOT_DEVICE Index best_tile() const {
    T top = -T(kInfinity);
    Index best = 0;
    TORCHOT_ROLLED for (Index tile = lane(); tile * kTile < cost_.m; tile += kWarp) {
      const T value = bound(tile);
      if (value > top) top = value, best = tile;
    }
    return Index(warp_max(top == warp_max(top) ? double(best) : 0.0));
  }

  const Cost& cost_;
  const T* const boxes_;
  const T scale_;
  T low_[kBoxDim] = {}, high_[kBoxDim] = {}, floor_ = 0;
};

}  // namespace torchot::cuda
