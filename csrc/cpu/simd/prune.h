// Rules out the tiles of a group of rows that cannot matter, from bounding boxes alone.
#pragma once

#include "cpu/simd/tiles.h"

namespace torchot::cpu {
namespace {

// Lists first + lane for the lanes that are not at most `floor`, and may write a whole vector.
template <class T>
TORCHOT_INLINE Index list_above(Vec<T> values, T floor, Index first, std::int32_t* list) {
#if defined(__AVX512F__)
  const __m512i lanes = _mm512_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
  __mmask16 above;
  if constexpr (sizeof(T) == 4) above = _mm512_cmp_ps_mask(values, splat(floor), _CMP_NLE_UQ);
  else above = _mm512_cmp_pd_mask(values, splat(floor), _CMP_NLE_UQ);
  const __m512i names = _mm512_maskz_compress_epi32(above, _mm512_add_epi32(lanes, _mm512_set1_epi32(int(first))));
  _mm512_mask_storeu_epi32(list, (1 << kLanes<T>) - 1, names);
  return __builtin_popcount(above);
#else
  Index count = 0;
  if (!any_above<T>(values, splat(floor))) return count;
  for (int lane = 0; lane < kLanes<T>; ++lane) list[count] = std::int32_t(first + lane), count += !(values[lane] <= floor);
  return count;
#endif
}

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
  Index best = 0;
  while (best + kLanes<T> < vectors && !any_above<T>(load(bounds + best) == top ? splat(T(1)) : Vec<T>{}, Vec<T>{})) best += kLanes<T>;
  while (best + 1 < vectors && bounds[best] != top) ++best;
  Rows<T> probe = rows;  // the panel that holds it, as a cloud of its own
  const Index column = best * kLanes<T> / kPanel * kPanel;
  probe.panels += column * rows.dim;
  T tiles[kGroup * kPanel], row_max[kGroup];
  exponents(probe, row, Visits{nullptr, kPanel / kLanes<T>}, offsets + column, scale, tiles, row_max);
  T floor = row_max[0];
  TORCHOT_EACH_ROW floor = row_max[r] < floor ? row_max[r] : floor;
  for (Index k = 0; k < kPanel / kLanes<T>; ++k) bounds[column / kLanes<T> + k] = Math<T>::kInf;
  Index count = 0;
  for (Index first = 0; first < vectors; first += kLanes<T>) count += list_above(load(bounds + first), floor, first, list + count);
  while (count > 0 && list[count - 1] >= vectors) --count;
  return {list, count};
}

}  // namespace
}  // namespace torchot::cpu
