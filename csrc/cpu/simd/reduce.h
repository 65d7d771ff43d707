// The row-by-row reductions listed in common/arguments.h.
#pragma once

#include "cpu/simd/prune.h"
#include "cpu/simd/threshold.h"

namespace torchot::cpu {
namespace {

// One group of rows. The scratch holds two groups of tiles, their vector numbers and a list of columns.
template <class T>
class GroupReduction {
 public:
  GroupReduction(const ReducePass<T>& pass, Index row, T* scratch)
      : pass_(pass), rows_(pass.rows), row_(row), vectors_(vectors_of(pass.rows)),
        height_(rows_.n - row < kGroup ? int(rows_.n - row) : kGroup), tiles_(scratch),
        costs_(scratch + vectors_ * kTile<T>),
        kept_(reinterpret_cast<std::int32_t*>(scratch + 2 * vectors_ * kTile<T>)),
        visits_(prune(rows_, pass.boxes, row, pass.exponents, T(pass.scale), tiles_, kept_)) {}

  void run() {
    switch (pass_.kind) {
      case Reduce::costs: return write_costs();
      case Reduce::plan: return write_plan();
      case Reduce::softmin: return softmin();
      case Reduce::hardmin: return hardmin();
      case Reduce::product: return product();
      case Reduce::gradient: return pass_.x ? gradient_pair_by_pair() : gradient();
      case Reduce::excess: return excess();
      case Reduce::project: return project();
      case Reduce::nearest: return nearest();
      case Reduce::support: return support();
    }
  }

 private:
  static auto underflow() { return [](Index) { return splat(T(-Math<T>::kBias)); }; }

  void fill_costs(const Rows<T>& rows) { exponents(rows, row_, visits_, pass_.zeros, T(-1), costs_, row_max_); }
  void fill_exponents() { exponents(rows_, row_, visits_, pass_.exponents, T(pass_.scale), tiles_, row_max_); }

  // Packs the tiles of the plan that are not zero.
  Index fill_plan() {
    fill_exponents();
    T shifts[kGroup];
    TORCHOT_EACH_ROW shifts[r] = T(-pass_.scale * pass_.u[row_at(r)]);
    const Index count = exponentiate<false>(tiles_, visits_, shifts, underflow(), tiles_, kept_);
    visits_ = {kept_, count};
    return count;
  }

  template <class Out>
  void write(const double* sums, Index column = 0) {
    for (int r = 0; r < height_; ++r) static_cast<Out*>(pass_.out)[row_at(r) * pass_.out_stride + column] = Out(sums[r]);
  }

  void write_tile(const T* tile, Index vector) {
    const Index first = vector * kLanes<T>, lanes = rows_.m - first;
    for (int r = 0; r < height_; ++r) {
      T* const target = static_cast<T*>(pass_.out) + (row_ + r) * pass_.out_stride + first;
      if (lanes >= kLanes<T>) store(target, load(tile + r * kLanes<T>));
      else __builtin_memcpy(target, tile + r * kLanes<T>, lanes * sizeof(T));
    }
  }

  void write_costs() {
    fill_costs(rows_);
    for (Index vector = 0; vector < vectors_; ++vector) write_tile(costs_ + vector * kTile<T>, vector);
  }

  void write_plan() {
    const Index count = fill_plan();
    const T zeros[kTile<T>] = {};
    for (Index vector = 0, tile = 0; vector < vectors_; ++vector)
      write_tile(tile < count && kept_[tile] == vector ? tiles_ + tile++ * kTile<T> : zeros, vector);
  }

  void softmin() {
    fill_exponents();
    guard_empty_rows(row_max_);
    const Index count = exponentiate<true>(tiles_, visits_, row_max_, underflow(), tiles_, kept_);
    double sums[kGroup];
    sum_rows<T>(count, sums, [&](Index tile, int r) { return tile_row(tiles_, tile, r); });
    TORCHOT_EACH_ROW sums[r] = -(row_max_[r] + __builtin_log2(sums[r])) / pass_.scale;
    write<double>(sums);
  }

  void hardmin() {
    fill_exponents();
    double minima[kGroup];
    TORCHOT_EACH_ROW minima[r] = -row_max_[r];
    write<double>(minima);
  }

  // Multiplies the packed plan by factor(vector, r). A forbidden pair keeps its zero whatever the factor.
  template <class Factor>
  void weigh(Index count, Factor factor) {
    for (Index tile = 0; tile < count; ++tile) {
      const Index vector = kept_[tile];
      TORCHOT_EACH_ROW {
        const Vec<T> mass = tile_row(tiles_, tile, r);
        store(tiles_ + tile * kTile<T> + r * kLanes<T>, mass == T(0) ? mass : mass * factor(vector, r));
      }
    }
  }

  Vec<T> right(Index vector, Index k) const { return load(panel_at(pass_.right, pass_.width, vector) + k * kPanel); }
  Vec<T> factor(Index vector, int r) const {
    Vec<T> sum = {};
    for (Index k = 0; k < pass_.width; ++k) sum += static_cast<const T*>(pass_.left)[row_at(r) * pass_.width + k] * right(vector, k);
    return sum;
  }
  Index row_at(int r) const {
    const Index row = row_ + (r < height_ ? r : height_ - 1);
    return rows_.order ? rows_.order[row] : row;
  }

  void product() {
    const Index count = fill_plan();
    if (pass_.power > 0) fill_costs(rows_);
    for (int k = 0; k < pass_.power; ++k) weigh(count, [&](Index vector, int r) { return tile_row(costs_, vector, r); });
    for (Index k = 0; k < pass_.width; ++k) {
      double sums[kGroup];
      sum_rows<T>(count, sums, [&](Index tile, int r) { return tile_row(tiles_, tile, r) * right(kept_[tile], k); });
      write<T>(sums, k);
    }
  }

  void gradient() {
    const Index count = fill_plan();
    const Metric metric = rows_.metric;
    const T power = rows_.power, inverse_reg = T(pass_.scale * kLn2);
    const bool linear = pass_.power > 0;
    Rows<T> raw = rows_;  // the sum over coordinates, before the profile
    if (metric != Metric::cityblock) raw.metric = Metric::sqeuclidean;
    const bool needs_distances = linear || raw.metric != metric;
    if (needs_distances) fill_costs(raw);
    weigh(count, [&](Index vector, int r) {
      Vec<T> weight = factor(vector, r);
      const Vec<T> s = needs_distances ? tile_row(costs_, vector, r) : Vec<T>{};
      if (linear) weight *= cost_factor(profile<Math<T>>(metric, s, power), inverse_reg, pass_.power);
      return weight * slope<Math<T>>(metric, s, power);
    });
    for (Index k = 0; k < rows_.dim; ++k) {
      T x[kGroup];
      TORCHOT_EACH_ROW x[r] = row_data(rows_, row_ + r)[k];
      double sums[kGroup];
      sum_rows<T>(count, sums, [&](Index tile, int r) {
        const Vec<T> y = load(panel_at(rows_.panels, rows_.dim, kept_[tile]) + k * kPanel);
        return tile_row(tiles_, tile, r) * direction<T>(metric, x[r] - y);
      });
      write<T>(sums, k);
    }
  }

  // In many dimensions a row has few partners that matter, so the lanes run over the coordinates.
  void gradient_pair_by_pair() {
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

  std::int32_t* partners() const { return kept_ + vectors_; }

  // The columns that matter to any row of the group, with their weights in `costs_`.
  Index list_partners(Index count) {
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
  template <int width, bool differences>
  Index sum_pulls(Index k, Index listed) {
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

  void excess() {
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

  void project() {
    fill_exponents();
    double f[kGroup];
    for (int r = 0; r < height_; ++r) f[r] = -find_threshold(line_of(tiles_, r, vectors_), row_max_[r], pass_.u[row_at(r)]);
    write<double>(f);
  }

  void nearest() {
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

  void support() {
    fill_exponents();
    for (int r = 0; r < height_; ++r) {
      const Index row = row_at(r), *const places = static_cast<const Index*>(pass_.left) + row;
      Index place = places[0];
      each_above(line_of(tiles_, r, vectors_), T(-pass_.u[row]), [&](Index column, T) {
        if (place < places[1]) static_cast<Index*>(pass_.out)[place++] = row * pass_.out_stride + column;
      });
    }
  }

  const ReducePass<T>& pass_;
  const Rows<T>& rows_;
  const Index row_, vectors_;
  const int height_;
  T* const tiles_;
  T* const costs_;
  std::int32_t* const kept_;
  Visits visits_;
  T row_max_[kGroup];
};

template <class T>
void reduce_rows(const ReducePass<T>& pass, Index first_row, Index end_row, T* scratch) {
  for (Index row = first_row; row < end_row; row += kGroup) GroupReduction<T>(pass, row, scratch).run();
}

}  // namespace
}  // namespace torchot::cpu
