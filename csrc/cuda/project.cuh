// The projection of each row onto a simplex, by Newton's method on its threshold: a few passes, and no sorting.
#pragma once

#include "cuda/reduce.cuh"

namespace torchot::cuda {

// Calls visit(r, v_j - C_ij) for this thread's pairs with a tile of rows.
template <class T, class Visit>
TORCHOT_DEVICE void each_entry(const Pass<T>& pass, Index item, Index row, Visit visit) {
  const Cost& cost = pass.cost;
  TORCHOT_ROLLED for (Index column = 0; column < cost.m; column += kTile) {
    Micro<T> costs;
    cost_tile(cost, item, row, column, costs);
    TORCHOT_EACH(c) {
      const Index j = column + micro_column(c);
      const T offset = j < cost.m ? pass.exponents[item * cost.m + j] : -T(kInfinity);
      TORCHOT_EACH(r) visit(r, offset - costs[r][c]);
    }
  }
}

template <class T>
TORCHOT_DEVICE void project_rows(const Pass<T>& pass, Index item, Index row, double* out) {
  auto plus = [](T x, T y) { return x + y; };
  auto place = [&](int r) { return item * pass.cost.n + lesser(row + micro_row(r), pass.cost.n - 1); };
  T tops[kMicro], depths[kMicro], entries[kMicro];  // the threshold lies `depths` below the top
  TORCHOT_EACH(r) tops[r] = -T(kInfinity), depths[r] = T(pass.u[place(r)]), entries[r] = T(kInfinity);
  each_entry(pass, item, row, [&](int r, T entry) { tops[r] = Math<T>::max(entry, tops[r]); });
  TORCHOT_EACH(r) tops[r] = across_lanes<kSide>(tops[r], [](T x, T y) { return Math<T>::max(x, y); });

  // Each step drops entries for good, so it ends exactly. The block goes on while any of its rows does.
  for (bool moved = true; __syncthreads_or(moved);) {
    T sums[kMicro] = {}, counts[kMicro] = {};
    each_entry(pass, item, row, [&](int r, T entry) {
      if (entry != -T(kInfinity) && !(entry - tops[r] <= -depths[r])) sums[r] += entry - tops[r], counts[r] += 1;
    });
    moved = false;
    TORCHOT_EACH(r) {
      const T sum = across_lanes<kSide>(sums[r], plus), count = across_lanes<kSide>(counts[r], plus);
      if (count > 0 && count < entries[r]) entries[r] = count, depths[r] = (T(pass.u[place(r)]) - sum) / count, moved = true;
    }
  }
  TORCHOT_EACH(r)
    if (micro_column(0) == 0 && row + micro_row(r) < pass.cost.n) out[place(r)] = double(depths[r]) - tops[r];
}

}  // namespace torchot::cuda
