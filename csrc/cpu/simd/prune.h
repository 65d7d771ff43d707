// Rules out the tiles of a group of rows that cannot matter, from bounding boxes alone.
#pragma once

#include "cpu/simd/tiles.h"

namespace torchot::cpu {
namespace {

// `scratch` holds one group of tiles, and `list` a number for each vector.
template <class T>
Visits prune(const Rows<T>& rows, const Boxes<T>& boxes, Index row, const T* offsets, T scale, T* scratch, std::int32_t* list) {
  const Index vectors = vectors_of(rows);
  if (!boxes.reach) return {nullptr, vectors};
  T* const bounds = scratch;
  for (Index first = 0; first < vectors; first += kLanes<T>) store(bounds + first, Vec<T>{});
  for (Index k = 0; k < rows.dim; ++k) {
    T low = row_data(rows, row)[k], high = low;
    TORCHOT_EACH_ROW {
      const T value = row_data(rows, row + r)[k];
      low = value < low ? value : low, high = value > high ? value : high;
    }
    for (Index first = 0; first < vectors; first += kLanes<T>) {
      const Index place = k * boxes.stride + first;
      const Vec<T> gap = Math<T>::max(Math<T>::max(load(boxes.low + place) - high, low - load(boxes.high + place)), Vec<T>{});
      store(bounds + first, load(bounds + first) + (rows.metric == Metric::cityblock ? gap : gap * gap));
    }
  }
  Vec<T> tops = splat(-Math<T>::kInf);
  for (Index first = 0; first < vectors; first += kLanes<T>) {
    const Vec<T> least_cost = kShortfall<T> * profile<Math<T>>(rows.metric, load(bounds + first), rows.power);
    const Vec<T> bound = load(boxes.reach + first) - scale * least_cost;
    store(bounds + first, bound);
    tops = Math<T>::max(bound, tops);
  }

  // The most promising tile gives each row an exponent that its largest cannot fall below.
  const T top = lane_max<T>(tops);
  std::int32_t best = 0;
  while (best + 1 < vectors && bounds[best] != top) ++best;
  Rows<T> probe = rows;  // the panel that holds it, as a cloud of its own
  const Index column = Index(best) * kLanes<T> / kPanel * kPanel;
  probe.panels += column * rows.dim;
  T tiles[kGroup * kPanel], row_max[kGroup];
  exponents(probe, row, Visits{nullptr, kPanel / kLanes<T>}, offsets + column, scale, tiles, row_max);
  T floor = row_max[0];
  TORCHOT_EACH_ROW floor = row_max[r] < floor ? row_max[r] : floor;
  const Index probed = column / kLanes<T>, probed_end = probed + kPanel / kLanes<T>;
  Index count = 0;
  for (Index first = 0; first < vectors; first += kLanes<T>) {
    if (!any_above<T>(load(bounds + first), splat(floor)) && (first + kLanes<T> <= probed || first >= probed_end)) continue;
    for (Index vector = first; vector < first + kLanes<T> && vector < vectors; ++vector) {
      list[count] = std::int32_t(vector);
      count += !(bounds[vector] <= floor) || (vector >= probed && vector < probed_end);
    }
  }
  return {list, count};
}

}  // namespace
}  // namespace torchot::cpu
