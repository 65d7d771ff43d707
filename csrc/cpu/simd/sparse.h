// The reductions behind plans with exact zeros.
#pragma once

#include "cpu/simd/reduce.h"
#include "cpu/simd/threshold.h"

namespace torchot::cpu {
namespace {

template <class T>
void GroupReduction<T>::excess() {
  fill_exponents();
  T floors[kGroup];
  TORCHOT_EACH_ROW floors[r] = T(-pass_.u[row_at(r)]);
  auto over = [&](Index tile, int r) {
    const Vec<T> entry = tile_row(tiles_, tile, r);
    return entry <= floors[r] ? Vec<T>{} : entry - floors[r];
  };
  Index count = 0;
  for (Index vector = 0; vector < vectors_; ++vector) {
    kept_[count] = std::int32_t(vector);
    count += any_above<T>(over(vector, 0) + over(vector, 1) + over(vector, 2) + over(vector, 3), Vec<T>{});
  }
  double sums[kGroup];
  sum_rows<T>(count, sums, [&](Index k, int r) { return over(kept_[k], r) * right(kept_[k], 0); });
  write<T>(sums, 0);
  sum_rows<T>(count, sums, [&](Index k, int r) { return over(kept_[k], r) * over(kept_[k], r); });
  write<T>(sums, 1);
  sum_rows<T>(count, sums, [&](Index k, int r) { return over(kept_[k], r) > T(0) ? splat(T(1)) : Vec<T>{}; });
  write<T>(sums, 2);
}

template <class T>
void GroupReduction<T>::project() {
  fill_exponents();
  double f[kGroup];
  for (int r = 0; r < height_; ++r) f[r] = -find_threshold(line_of(tiles_, r, vectors_), row_max_[r], pass_.u[row_at(r)]);
  write<double>(f);
}

template <class T>
void GroupReduction<T>::nearest() {
  fill_exponents();
  const Index last = pass_.width - 1;
  for (int r = 0; r < height_; ++r) {
    Index* const columns = static_cast<Index*>(pass_.out) + row_at(r) * pass_.width;
    T* const best = costs_;  // falling
    for (Index k = 0; k <= last; ++k) best[k] = -Math<T>::kInf, columns[k] = -1;
    each_above(line_of(tiles_, r, vectors_), best[last], [&](Index column, T entry) {
      Index k = last;
      for (; k > 0 && best[k - 1] < entry; --k) best[k] = best[k - 1], columns[k] = columns[k - 1];
      best[k] = entry, columns[k] = column;
    });
  }
}

template <class T>
void GroupReduction<T>::support() {
  fill_exponents();
  for (int r = 0; r < height_; ++r) {
    const Index row = row_at(r), *const places = static_cast<const Index*>(pass_.left) + row;
    Index place = places[0];
    each_above(line_of(tiles_, r, vectors_), T(-pass_.u[row]), [&](Index column, T) {
      if (place < places[1]) static_cast<Index*>(pass_.out)[place++] = row * pass_.out_stride + column;
    });
  }
}

}  // namespace
}  // namespace torchot::cpu
