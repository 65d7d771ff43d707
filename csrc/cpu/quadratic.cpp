// The sweep of the L2-regularised problem: each row, then each column, is projected onto its simplex.
#include <algorithm>
#include <cmath>
#include <stdexcept>

#include "cpu/item.h"
#include "cpu/sweeper.h"

namespace torchot::cpu {
namespace {

// Projects the rows of one cost. It keeps the pairs that lie within a margin of each row's threshold, and looks at
// those alone for as long as the other side's potential has not risen enough to matter.
class Projector {
 public:
  void load(const Context& context, const Cost& cost, Index item, Index n, Index m, Index budget_bytes) {
    rows_ = item_rows(cost, item, n, m, panels_);
    parts_.resize(useful_parts(context.threads, n, m / 8));
    // Past a quarter of the pairs, the vector kernel is as fast as the lists.
    capacity_ = std::min(budget_bytes / 12, n * std::max<Index>(m / 4, 32)) / Index(parts_.size());
    pitch_ = round_up(m, kPanel) + kPanel;
    for (Part& part : parts_) {
      part.scratch.reserve(kGroup * round_up(m, kPanel)), part.entries.reserve(kGroup * pitch_);
      part.found.reserve(kGroup * pitch_), part.sums.reserve(m);
    }
    offsets_.fill(m, -kInfinity), anchor_.fill(m, 0);
    lists_.assign(n, List{});
    is_stale_ = true, margin_ = scale_ = 0, age_ = 0;
  }

  // With E = max(f + v - C, 0), finds the f for which each row of E sums to scale * weights. A point without
  // weight takes no part. `squares` are the row sums of E^2 and `sums` the column sums of E, if they are wanted.
  void project(const Context& context, const double* v, const double* v_weights, const double* weights, double scale,
               double* f, double* squares, double* sums) {
    double rise = -kInfinity;
    for (Index j = 0; j < rows_.m; ++j) {
      offsets_[j] = v_weights[j] != 0 ? v[j] : -kInfinity;
      if (v_weights[j] != 0) rise = std::max(rise, v[j] - anchor_[j]);
    }
    if (scale < scale_) is_stale_ = true, margin_ /= 3, age_ = kLongLife;  // a colder stage has narrower supports
    if (is_stale_) restart(v, scale);
    scale_ = scale;
    const Task task{weights, scale, rise, f, squares, sums != nullptr};
    for_each_part(context, int(parts_.size()), [&](int part) { project_part(context, task, part); });
    if (sums) std::fill_n(sums, rows_.m, 0.0);
    for (Part& part : parts_) {
      for (Index j = 0; sums && j < rows_.m; ++j) sums[j] += part.sums[j];
      missed_ += part.missed, scanned_ += part.scanned;
    }
    ++age_;
    is_stale_ = 2 * missed_ > rows_.n || scanned_ > 2 * rows_.n * rows_.m;
  }

 private:
  static constexpr Index kLongLife = 6;  // in sweeps

  struct List {
    Index first = 0, count = 0;
    double floor = 0;  // at the anchor, no pair left out lay above it
    double threshold = -kInfinity;
  };

  struct alignas(128) Part {
    Buffer<double> scratch, entries, sums;
    Buffer<std::int32_t> found;
    std::vector<std::int32_t> columns;
    std::vector<double> costs;
    Index missed = 0, scanned = 0;
    Pacer pacer;
  };

  struct Task {
    const double* weights;
    double scale, rise;
    double *f, *squares;
    bool wants_sums;
  };

  // A margin that was used up at once grows, and one whose lists cost more than rebuilding them shrinks.
  void restart(const double* v, double scale) {
    Index kept = 0;
    for (const Part& part : parts_) kept += Index(part.columns.size());
    const bool is_full = kept > capacity_ * Index(parts_.size()) * 3 / 4;
    if (margin_ == 0) margin_ = scale / double(rows_.n) / 4;
    else if (is_full || scanned_ > rows_.n * rows_.m) margin_ /= 2;
    else if (age_ < kLongLife) margin_ *= 1.5;
    margin_ = std::max(margin_, scale / double(rows_.n) / 64);
    std::copy_n(v, rows_.m, anchor_.data());
    age_ = missed_ = scanned_ = 0;
  }

  void project_part(const Context& context, const Task& task, int index) {
    Part& part = parts_[index];
    part.missed = part.scanned = 0;
    if (is_stale_) part.columns.clear(), part.costs.clear();
    if (task.wants_sums) std::fill_n(part.sums.data(), rows_.m, 0.0);
    for (Index block = index * kBlock; block < rows_.n; block += Index(parts_.size()) * kBlock) {
      for (Index row = block; row < std::min(block + kBlock, rows_.n); row += kGroup) project_group(context, task, part, row);
      if (part.pacer.interrupted(context.interrupt, kBlock * rows_.m)) return;
    }
  }

  void project_group(const Context& context, const Task& task, Part& part, Index row) {
    const int height = int(std::min<Index>(kGroup, rows_.n - row));
    Projection found[kGroup];
    bool is_known = !is_stale_;
    for (int r = 0; r < height; ++r) {
      const List& list = lists_[row + r];
      found[r] = {task.scale * task.weights[row + r], list.threshold, 0, part.found.data() + r * pitch_, part.entries.data() + r * pitch_};
      if (!is_known || found[r].mass == 0) continue;
      context.kernels.project_list(part.columns.data() + list.first, part.costs.data() + list.first, list.count,
                                   offsets_.data(), part.scratch.data(), found[r]);
      part.scanned += list.count;
      is_known = list.count > 0 && found[r].threshold >= list.floor + task.rise;  // or a pair left out might matter
    }
    if (!is_known) {
      context.kernels.project(rows_, row, offsets_.data(), is_stale_ ? margin_ : 0, part.scratch.data(), found);
      part.missed += is_stale_ ? 0 : height;
    }
    for (int r = 0; r < height; ++r) {
      const Projection own = found[r];
      double squares = 0, *const sums = part.sums.data();
      for (Index k = 0, count = task.wants_sums && own.mass != 0 ? own.count : 0; k < count; ++k) {
        const double excess = std::max(own.entries[k] - own.threshold, 0.0);
        squares += excess * excess, sums[own.columns[k]] += excess;
      }
      if (is_stale_) keep(part, row + r, own);
      lists_[row + r].threshold = own.threshold;
      task.f[row + r] = own.mass != 0 ? -own.threshold : 0;
      if (task.squares) task.squares[row + r] = squares;
    }
  }

  // Turns the entries back into costs, in place.
  void keep(Part& part, Index row, const Projection& found) {
    const Index first = Index(part.columns.size()), padded = round_up(found.count, kListStep);
    lists_[row] = {first, found.mass != 0 && first + padded <= capacity_ ? padded : 0, found.threshold - margin_};
    if (lists_[row].count == 0) return;
    for (Index k = 0; k < found.count; ++k) found.entries[k] = offsets_[found.columns[k]] - found.entries[k];
    std::fill(found.columns + found.count, found.columns + padded, 0);
    std::fill(found.entries + found.count, found.entries + padded, kInfinity);
    part.columns.insert(part.columns.end(), found.columns, found.columns + padded);
    part.costs.insert(part.costs.end(), found.entries, found.entries + padded);
  }

  Rows<double> rows_{};
  Buffer<double> panels_, offsets_, anchor_;
  std::vector<Part> parts_;
  std::vector<List> lists_;
  Index pitch_ = 0, capacity_ = 0, age_ = 0, missed_ = 0, scanned_ = 0;
  double margin_ = 0, scale_ = 0;
  bool is_stale_ = true;
};

class QuadraticSweeper final : public Sweeper {
 public:
  QuadraticSweeper(const Cost& cost, Index budget_bytes) : cost_(cost), budget_bytes_(budget_bytes) {}

  void load(const Context& context, Index item, const double* a, Index n, const double* b, Index m) override {
    a_ = a, b_ = b, n_ = n, m_ = m;
    rows_.load(context, cost_, item, n, m, budget_bytes_ / 2);
    columns_.load(context, transposed(cost_), item, m, n, budget_bytes_ / 2);
    squares_.reserve(n);
  }

  void sweep(const Context& context, const double* g, const Stage& stage, const Swept& out) override {
    const double reg = stage.reg * stage.rho;
    rows_.project(context, g, b_, a_, reg, out.f, squares_.data(), out.columns);
    columns_.project(context, out.f, a_, b_, reg, out.ascent, nullptr, nullptr);
    for (Index i = 0; i < n_; ++i) out.f[i] -= a_[i] != 0 ? squares_[i] / (2 * reg * a_[i]) : 0;
    for (Index j = 0; j < m_; ++j) out.columns[j] /= reg;
  }

 private:
  const Cost cost_;
  const Index budget_bytes_;
  const double *a_ = nullptr, *b_ = nullptr;
  Index n_ = 0, m_ = 0;
  Projector rows_, columns_;
  Buffer<double> squares_;
};

}  // namespace

std::unique_ptr<Sweeper> Sweeper::create_quadratic(const Cost& cost, Index budget_bytes) {
  if (!cost.is_double) throw std::invalid_argument("the quadratic sweep needs costs in float64");
  return std::make_unique<QuadraticSweeper>(cost, budget_bytes);
}

}  // namespace torchot::cpu
