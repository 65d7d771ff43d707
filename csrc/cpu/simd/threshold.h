// One row of entries against a threshold: the pieces of the sparse reductions. Nothing is sorted.
#pragma once

#include "cpu/simd/tiles.h"

namespace torchot::cpu {
namespace {

// `count` vectors, `stride` numbers apart.
template <class T>
struct Line {
  const T* data;
  Index count, stride;
  TORCHOT_INLINE Vec<T> operator[](Index vector) const { return load(data + vector * stride); }
};

template <class T>
TORCHOT_INLINE Line<T> line_of(const T* tiles, int r, Index vectors) { return {tiles + r * kLanes<T>, vectors, kTile<T>}; }

// The t for which the entries' excess over t sums to `mass`, by Newton's method. The first step lands below t,
// and each later one drops entries for good, so it ends exactly.
template <class T>
double find_threshold(Line<T> line, T top, double mass, double guess = -kInfinity) {
  if (!(mass > 0 && top > -Math<T>::kInf)) return top + 0 * mass;
  double depth = guess < top && guess > top - mass ? top - guess : mass;  // below the top
  T entries = 0;
  for (int turn = 0;; ++turn) {
    const Vec<T> floor = splat(T(-depth));
    Vec<T> sums[2] = {}, ones[2] = {};
    auto add = [&](Index vector, int half) __attribute__((always_inline)) {
      const Vec<T> value = line[vector] - top;
      sums[half] = value <= floor ? sums[half] : sums[half] + value, ones[half] = value <= floor ? ones[half] : ones[half] + T(1);
    };
    for (Index vector = 0; vector + 1 < line.count; vector += 2) add(vector, 0), add(vector + 1, 1);
    if (line.count % 2) add(line.count - 1, 0);
    const T found = lane_sum<T>(ones[0] + ones[1]);
    if (found == 0 || found == entries || (turn > 1 && found > entries)) return top - depth;
    entries = found, depth = (mass - lane_sum<T>(sums[0] + sums[1])) / found;
  }
}

// Calls take(column, entry) for the entries above `floor`, which `take` may raise.
template <class T, class Take>
TORCHOT_INLINE void each_above(Line<T> line, const T& floor, Take take) {
  for (Index vector = 0; vector < line.count; ++vector) {
    if (!any_above<T>(line[vector], splat(floor))) continue;
    const T* const entries = line.data + vector * line.stride;
    for (int lane = 0; lane < kLanes<T>; ++lane)
      if (entries[lane] > floor) take(vector * kLanes<T> + lane, entries[lane]);
  }
}

// Packs the entries above `floor`, without a branch. `columns` names them, unless it is null.
TORCHOT_INLINE void collect(Line<double> line, const std::int32_t* columns, double floor, Projection& found) {
  constexpr int kWidth = kLanes<double>;
  using Names = VectorOf<std::int32_t, kBytes / 2>::type;
  Names names;
  for (int lane = 0; lane < kWidth; ++lane) names[lane] = lane;
  double* const entries = found.entries;
  std::int32_t* const kept = found.columns;
  Index count = 0;
  for (Index vector = 0; vector < line.count; ++vector, names += kWidth) {
    if (columns) __builtin_memcpy(&names, columns + vector * kWidth, sizeof names);
    const Vec<double> values = line[vector];
#if defined(__AVX512F__)
    const auto above = _mm512_cmp_pd_mask(values, splat(floor), _CMP_GT_OQ);
    store(entries + count, Vec<double>(_mm512_maskz_compress_pd(above, values)));
    _mm256_storeu_si256(reinterpret_cast<__m256i*>(kept + count), _mm256_maskz_compress_epi32(above, __m256i(names)));
    count += __builtin_popcount(above);
#else
    for (int lane = 0; lane < kWidth; ++lane) entries[count] = values[lane], kept[count] = names[lane], count += values[lane] > floor;
#endif
  }
  found.count = count;
}

void project_group(const Rows<double>& rows, Index row, const double* offsets, double margin, double* scratch, Projection* found) {
  const Index vectors = vectors_of(rows);
  double tops[kGroup];
  exponents(rows, row, Visits{nullptr, vectors}, offsets, 1.0, scratch, tops);
  for (int r = 0; r < kGroup && row + r < rows.n; ++r) {
    const Line<double> line = line_of(scratch, r, vectors);
    found[r].threshold = find_threshold(line, tops[r], found[r].mass, found[r].threshold);
    collect(line, nullptr, found[r].threshold - margin, found[r]);
  }
}

void project_list(const std::int32_t* columns, const double* costs, Index count, const double* offsets, double* scratch, Projection& found) {
  constexpr int kWidth = kLanes<double>;
  Vec<double> tops = splat(-kInfinity);
  for (Index first = 0; first < count; first += kWidth) {
    Vec<double> entries;
    _Pragma("GCC unroll 8") for (int lane = 0; lane < kWidth; ++lane) entries[lane] = offsets[columns[first + lane]];
    store(scratch + first, entries -= load(costs + first));
    tops = Math<double>::max(entries, tops);
  }
  const Line<double> line{scratch, count / kWidth, kWidth};
  found.threshold = find_threshold(line, lane_max<double>(tops), found.mass, found.threshold);
  collect(line, columns, found.threshold, found);
}

}  // namespace
}  // namespace torchot::cpu
