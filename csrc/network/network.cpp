#include "network/network.h"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "network/bids.h"

namespace torchot::network {
namespace {

// A few times the offers that a column would get if the rows spread theirs by its mass, or evenly if that is more.
std::vector<Index> offer_quotas(Index rows, const Side& columns) {
  const double mass = std::accumulate(columns.weights, columns.weights + columns.size, 0.0);
  std::vector<Index> quotas(columns.size);
  for (Index j = 0; j < columns.size; ++j) {
    const double share = std::min(1.0, std::max(1.0 / double(columns.size), columns.weights[j] / mass));
    quotas[j] = 8 + Index(16 * share * double(rows));
  }
  return quotas;
}

}  // namespace

std::unique_ptr<Network> Network::create(const Problem& problem) {
  return problem.is_balanced() ? create_simplex(problem) : create_forest(problem);
}

Network::Network(const Problem& problem)
    : n_(Node(problem.rows.size)), m_(Node(problem.columns.size)), potential_(n_ + m_ + 1), noise_(n_ + m_ + 1) {
  auto finite = [](double value) { return std::isfinite(value) ? value : 0; };
  std::transform(problem.f, problem.f + n_, potential_.begin(), finite);
  std::transform(problem.g, problem.g + m_, potential_.begin() + n_, finite);
}

// Only a violation that rounding cannot explain counts, so ties cannot make the pivots go round in circles.
bool Network::is_violated(const Arc& arc) const {
  const double size = std::abs(arc.cost) + std::abs(potential_[arc.row]);
  return reduced_cost(arc) < -(noise_[arc.row] + noise_[arc.column] + 2 * kRounding * size);
}

bool Network::offer(Index row, Index column, double cost) {
  const Arc arc{Node(row), Node(n_ + column), cost};
  const bool is_kept = has_begun_ ? is_violated(arc) : std::isfinite(reduced_cost(arc));
  if (is_kept) arcs_.push_back(arc);
  return is_kept;
}

// The most violated arc of the next block that has one.
Network::Arc* Network::entering() {
  const std::size_t count = arcs_.size(), block = 16 + std::size_t(std::sqrt(double(count)) / 5);
  Arc* best = nullptr;
  double least = 0;
  for (std::size_t seen = 0; seen < count && !best;) {
    if (cursor_ >= count) cursor_ = 0;
    const std::size_t end = std::min(cursor_ + block, count);
    for (seen += end - cursor_; cursor_ < end; ++cursor_) {
      const double reduced = reduced_cost(arcs_[cursor_]);
      if (reduced < least && is_violated(arcs_[cursor_])) least = reduced, best = &arcs_[cursor_];
    }
  }
  return best;
}

bool Network::improve(Index most_pivots, cpu::Interrupt& interrupt) {
  bool changed = !has_begun_;
  if (!has_begun_) begin();
  has_begun_ = true;
  cpu::Pacer pacer;
  while (Arc* const arc = entering()) {
    if (pivots_ >= most_pivots || pacer.interrupted(interrupt, n_ + m_)) return false;
    if (pivot(*arc)) {
      changed = true, ++pivots_;
    } else {
      *arc = arcs_.back();
      arcs_.pop_back();
    }
  }
  is_optimal_ = !changed && !press_on();
  return !is_optimal_;
}

void Network::solve(const Side& columns, const double* costs, Index most_pivots, cpu::Interrupt& interrupt) {
  // Each row offers its best pair in every stretch of columns.
  const Index stretch = std::max<Index>(ceil_div(m_, 8), 8);
  Bids bids(offer_quotas(n_, columns));
  do {
    bids.begin_round(potential_.data() + n_);
    const double* const g = bids.values();
    for (Index i = 0; i < n_; ++i) {
      const double* const row = costs + i * m_;
      for (Index first = 0; first < m_; first += stretch) {
        double least = has_begun_ ? potential_[i] : kInfinity;
        Index best = -1;
        for (Index j = first, end = std::min<Index>(first + stretch, m_); j < end; ++j)
          if (row[j] - g[j] < least) least = row[j] - g[j], best = j;
        if (best >= 0 && offer(i, best, row[best])) bids.mark_down(best, row[best]);
      }
    }
  } while (improve(most_pivots, interrupt) && !interrupt.poll());
}

}  // namespace torchot::network
