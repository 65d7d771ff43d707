// From a cost to tiles: the exponents of a group of rows, and their exponentials.
#pragma once

#include "cpu/simd/vector.h"

#define TORCHOT_EACH_ROW _Pragma("GCC unroll 4") for (int r = 0; r < kGroup; ++r)

namespace torchot::cpu {
namespace {

template <class T>
constexpr Index kTile = kGroup * kLanes<T>;

// Sums in the working precision run over at most this many tiles before they are added up in double.
constexpr Index kRun = 256;
constexpr Index kExpandedDim = 16;

template <class T>
TORCHOT_INLINE Index vectors_of(const Rows<T>& rows) { return ceil_div(rows.m, kLanes<T>); }

// The vectors of columns to visit, in rising order. Without a list, the first `count`.
struct Visits {
  const std::int32_t* list;
  Index count;
  TORCHOT_INLINE Index operator[](Index k) const { return list ? list[k] : k; }
};

// Past the last row, the last row again: its results are not used.
template <class T>
TORCHOT_INLINE const T* row_data(const Rows<T>& rows, Index row) {
  if (row >= rows.n) row = rows.n - 1;
  return rows.x + (rows.order ? rows.order[row] : row) * rows.row_stride;
}

// Coordinate 0 of a vector of columns; the next coordinate is kPanel further.
template <class T>
TORCHOT_INLINE const T* panel_at(const T* panels, Index width, Index vector) {
  const auto column = std::uint64_t(vector) * kLanes<T>;
  return panels + column / kPanel * width * kPanel + column % kPanel;
}

// What is wanted of a group: offsets_j - scale C_ij - shifts_i, for the columns that it visits.
template <class T>
struct Exponents {
  Index row;
  Visits visits;
  const T* offsets;
  T scale;
  const T* shifts;  // read only for a sink with kShifts
};

// Hands the exponents of each tile to `sink`, which travels by value so that it stays in registers.
template <class T, class Sink, class Costs>
TORCHOT_INLINE Sink fill_exponents(const Exponents<T> wanted, Sink sink, Costs costs) {
  T shifts[kGroup] = {};
  if constexpr (Sink::kShifts) TORCHOT_EACH_ROW shifts[r] = wanted.shifts[r];
  for (Index visit = 0; visit < wanted.visits.count; ++visit) {
    const Index vector = wanted.visits[visit];
    Vec<T> cost[kGroup] = {}, exponent[kGroup];
    costs(vector, cost);
    const Vec<T> offset = load(wanted.offsets + vector * kLanes<T>);
    TORCHOT_EACH_ROW exponent[r] = offset - wanted.scale * cost[r] - shifts[r];
    sink.take(vector, exponent);
  }
  return sink;
}

// A `fixed_dim` of 0 stands for any dimension.
template <Metric metric, int fixed_dim, class T, class Sink>
Sink cloud_exponents(const Rows<T>& rows, const Exponents<T>& wanted, const Sink& sink) {
  const Index dim = fixed_dim ? fixed_dim : rows.dim;
  const T* const panels = rows.panels;
  const T power = rows.power;
  const T* x[kGroup];
  T local[kGroup][fixed_dim + 1];  // a copy that the stores cannot alias stays in registers
  TORCHOT_EACH_ROW {
    x[r] = row_data(rows, wanted.row + r);
    for (int k = 0; k < fixed_dim; ++k) local[r][k] = x[r][k];
  }
  auto costs = [&](Index vector, Vec<T>* cost) __attribute__((always_inline)) {
    const T* y = panel_at(panels, dim, vector);
    _Pragma("GCC unroll 3") for (Index k = 0; k < dim; ++k) {
      const Vec<T> coordinate = load(y + k * kPanel);
      TORCHOT_EACH_ROW
        cost[r] = add_term<metric, Math<T>>(cost[r], (fixed_dim ? local[r][k] : x[r][k]) - coordinate);
    }
    TORCHOT_EACH_ROW cost[r] = profile<Math<T>>(metric, cost[r], power);
  };
  return fill_exponents(wanted, sink, costs);
}

// The squared distance from the group's first point, corrected for each other point by one product. Rows that
// lie far from the first would cancel, and are done in full.
template <int fixed_dim, class T, class Sink>
Sink squared_exponents(const Rows<T>& rows, const Exponents<T>& wanted, const Sink& given) {
  constexpr Index kMostDim = fixed_dim ? fixed_dim : kExpandedDim;
  constexpr T kMostCancellation = 16;  // in the exponent
  const Index dim = fixed_dim ? fixed_dim : rows.dim;
  const auto [row, visits, offsets, scale, shifts] = wanted;
  bool is_compact = rows.may_expand && dim <= kMostDim;
  T centre[kMostDim], slopes[kGroup][kMostDim], lifts[kGroup];
  for (Index k = 0; is_compact && k < dim; ++k) centre[k] = row_data(rows, row)[k];
  for (int r = 1; is_compact && r < kGroup; ++r) {
    T squared = 0;
    for (Index k = 0; k < dim; ++k) {
      const T step = row_data(rows, row + r)[k] - centre[k];
      squared += step * step, slopes[r][k] = 2 * scale * step;
    }
    is_compact = scale * squared <= kMostCancellation;
    lifts[r] = (Sink::kShifts ? shifts[0] - shifts[r] : 0) - scale * squared;
  }
  if (!is_compact) return cloud_exponents<Metric::sqeuclidean, fixed_dim>(rows, wanted, given);

  Sink sink = given;
  const T *const panels = rows.panels, shift = Sink::kShifts ? shifts[0] : 0;
  for (Index visit = 0; visit < visits.count; ++visit) {
    const Index vector = visits[visit];
    const T* const y = panel_at(panels, dim, vector);
    Vec<T> squared = {}, exponent[kGroup];
    TORCHOT_EACH_ROW if (r) exponent[r] = splat(lifts[r]);
    _Pragma("GCC unroll 3") for (Index k = 0; k < dim; ++k) {
      const Vec<T> step = load(y + k * kPanel) - centre[k];
      squared += step * step;
      TORCHOT_EACH_ROW if (r) exponent[r] += slopes[r][k] * step;
    }
    exponent[0] = load(offsets + vector * kLanes<T>) - scale * squared - shift;
    TORCHOT_EACH_ROW if (r) exponent[r] += exponent[0];
    sink.take(vector, exponent);
  }
  return sink;
}

template <class T, class Sink>
Sink stored_exponents(const Rows<T>& rows, const Exponents<T>& wanted, const Sink& sink) {
  const T* x[kGroup];
  TORCHOT_EACH_ROW x[r] = row_data(rows, wanted.row + r);
  const Index m = rows.m, stride = rows.column_stride, whole = stride == 1 ? m / kLanes<T> : 0;
  const Index next_group = kGroup * rows.row_stride * sizeof(T);
  auto costs = [&](Index vector, Vec<T>* cost) __attribute__((always_inline)) {
    const Index first = vector * kLanes<T>;
    if (vector < whole) {
      TORCHOT_EACH_ROW {
        cost[r] = load(x[r] + first);
        __builtin_prefetch(reinterpret_cast<void*>(std::uintptr_t(x[r] + first) + next_group), 0, 2);
      }
      return;
    }
    T gathered[kGroup][kLanes<T>] = {};
    for (Index lane = 0; lane < kLanes<T> && first + lane < m; ++lane)
      TORCHOT_EACH_ROW gathered[r][lane] = x[r][(first + lane) * stride];
    TORCHOT_EACH_ROW cost[r] = load(gathered[r]);
  };
  return fill_exponents(wanted, sink, costs);
}

template <class T, class Sink>
Sink each_exponent(const Rows<T>& rows, const Exponents<T>& wanted, const Sink& sink) {
  auto fill = stored_exponents<T, Sink>;
  switch (rows.metric) {
    case Metric::stored: break;
    case Metric::euclidean: fill = cloud_exponents<Metric::euclidean, 0, T, Sink>; break;
    case Metric::cityblock: fill = cloud_exponents<Metric::cityblock, 0, T, Sink>; break;
    case Metric::spherical: fill = cloud_exponents<Metric::spherical, 0, T, Sink>; break;
    case Metric::power: fill = cloud_exponents<Metric::power, 0, T, Sink>; break;
    case Metric::sqeuclidean:
      fill = rows.dim == 2 ? squared_exponents<2, T, Sink> : rows.dim == 3 ? squared_exponents<3, T, Sink> : squared_exponents<0, T, Sink>;
  }
  return fill(rows, wanted, sink);
}

template <class T>
struct ExponentWriter {
  static constexpr bool kShifts = false;
  T* tiles;
  Vec<T> top[kGroup];

  TORCHOT_INLINE void take(Index vector, const Vec<T>* exponent) {
    TORCHOT_EACH_ROW store(tiles + vector * kTile<T> + r * kLanes<T>, exponent[r]), top[r] = Math<T>::max(exponent[r], top[r]);
  }
};

// Writes them, and each row's maximum.
template <class T>
void exponents(const Rows<T>& rows, Index row, Visits visits, const T* offsets, T scale, T* tiles, T* row_max) {
  const Vec<T> none = splat(-Math<T>::kInf);
  const auto written = each_exponent(rows, Exponents<T>{row, visits, offsets, scale, nullptr}, ExponentWriter<T>{tiles, {none, none, none, none}});
  TORCHOT_EACH_ROW row_max[r] = lane_max<T>(written.top[r]);
}

// Turns exponents into exp2(exponent - shift) and packs the tiles that rise above `cutoff(vector)`
// into `kept`, which may be `tiles` itself. Returns their number.
template <bool bounded, class T, class Cutoff>
TORCHOT_INLINE Index exponentiate(const T* tiles, Visits visits, const T* shifts, Cutoff cutoff, T* kept,
                                  std::int32_t* kept_vectors) {
  Vec<T> shift[kGroup];
  TORCHOT_EACH_ROW shift[r] = splat(shifts[r]);
  Index count = 0;
  for (Index visit = 0; visit < visits.count; ++visit) {
    const Index vector = visits[visit];
    Vec<T> exponent[kGroup];
    TORCHOT_EACH_ROW exponent[r] = load(tiles + vector * kTile<T> + r * kLanes<T>) - shift[r];
    const Vec<T> top = Math<T>::max(Math<T>::max(exponent[0], exponent[1]), Math<T>::max(exponent[2], exponent[3]));
    if (!any_above<T>(top, cutoff(vector))) continue;
    TORCHOT_EACH_ROW
      store(kept + count * kTile<T> + r * kLanes<T>,
            bounded ? Math<T>::exp2_bounded(exponent[r]) : Math<T>::exp2(exponent[r]));
    kept_vectors[count++] = std::int32_t(vector);
  }
  return count;
}

// For each row of the group, the sum over `count` tiles of term(tile, r).
template <class T, class Term>
TORCHOT_INLINE void sum_rows(Index count, double* sums, Term term) {
  TORCHOT_EACH_ROW sums[r] = 0;
  for (Index first = 0; first < count; first += kRun) {
    Vec<T> partial[kGroup] = {};
    const Index end = first + kRun < count ? first + kRun : count;
    for (Index tile = first; tile < end; ++tile) TORCHOT_EACH_ROW partial[r] += term(tile, r);
    TORCHOT_EACH_ROW sums[r] += lane_sum<T>(partial[r]);
  }
}

template <class T>
TORCHOT_INLINE Vec<T> tile_row(const T* tiles, Index tile, int r) {
  return load(tiles + tile * kTile<T> + r * kLanes<T>);
}

// A row that is all -inf must not turn into NaN when its maximum is taken off.
template <class T>
TORCHOT_INLINE void guard_empty_rows(T* row_max) {
  TORCHOT_EACH_ROW if (row_max[r] == -Math<T>::kInf) row_max[r] = 0;
}

}  // namespace
}  // namespace torchot::cpu
