#include "network/batch.h"

#include <algorithm>
#include <cmath>
#include <numeric>

namespace torchot::network {
namespace {

double marginal_error(const Problem& problem, const Index* pairs, const double* masses) {
  const Index n = problem.rows.size, m = problem.columns.size;
  std::vector<double> gaps(problem.rows.weights, problem.rows.weights + n);
  const double mass = std::accumulate(gaps.begin(), gaps.end(), 0.0);
  gaps.insert(gaps.end(), problem.columns.weights, problem.columns.weights + m);
  for (Index k = 0; k < n + m; ++k)
    if (pairs[k] >= 0) gaps[pairs[k] / m] -= masses[k], gaps[n + pairs[k] % m] -= masses[k];
  return std::accumulate(gaps.begin(), gaps.end(), 0.0, [](double sum, double gap) { return sum + std::abs(gap); }) / mass;
}

// The c-transform of g, and that of the result.
void transform_twice(const double* costs, Index n, Index m, double* f, double* g) {
  std::vector<double> next(m, kInfinity);
  for (const double* row = costs; row < costs + n * m; row += m, ++f) {
    double least = kInfinity;
    for (Index j = 0; j < m; ++j) least = std::min(least, row[j] - g[j]);
    for (Index j = 0; j < m; ++j) next[j] = std::min(next[j], row[j] - least);
    *f = least;
  }
  std::copy(next.begin(), next.end(), g);
}

double weighted_sum(const Side& side, const double* values) {
  return std::inner_product(side.weights, side.weights + side.size, values, 0.0, std::plus<>(),
                            [](double weight, double value) { return weight > 0 ? weight * value : 0; });
}

// A column's mean cost is the limit of its entropic potential as reg grows, and saves up to half the pivots.
// False, with g left at zero, if a mean is not finite.
bool guess_by_means(const Side& rows, const double* costs, Index m, double* g) {
  const double mass = std::accumulate(rows.weights, rows.weights + rows.size, 0.0);
  for (Index i = 0; i < rows.size; ++i) {
    const double share = rows.weights[i] / mass;
    for (Index j = 0; j < m; ++j) g[j] += share * costs[i * m + j];
  }
  const bool is_finite = std::all_of(g, g + m, [](double value) { return std::isfinite(value); });
  if (!is_finite) std::fill_n(g, m, 0.0);
  return is_finite;
}

// Makes the guess at g feasible, and drops it if no guess does better. One that is far too large, as beside costs
// that stand for forbidden pairs, would leave its rounding in every potential.
void choose_start(const Problem& problem, const double* costs, double* f, double* g) {
  const Index n = problem.rows.size, m = problem.columns.size;
  const bool is_given = std::any_of(g, g + m, [](double value) { return value != 0; });
  const bool compares = problem.is_balanced() && (is_given || guess_by_means(problem.rows, costs, m, g));
  transform_twice(costs, n, m, f, g);
  if (!compares) return;
  std::vector<double> plain(n + m);
  transform_twice(costs, n, m, plain.data(), plain.data() + n);
  auto dual = [&](const double* u, const double* v) { return weighted_sum(problem.rows, u) + weighted_sum(problem.columns, v); };
  const double rounding = 1e-12 * std::abs(weighted_sum(problem.columns, g));
  if (!(dual(f, g) - rounding > dual(plain.data(), plain.data() + n))) std::copy_n(plain.data(), n, f), std::copy_n(plain.data() + n, m, g);
}

}  // namespace

void Batch::for_each_running(const cpu::Context& context, const double* costs, const std::function<bool(Network&, Index)>& advance) {
  const Index n = rows_.size, m = columns_.size;
  Cost serial_items{};  // one thread to an item, whatever its size
  serial_items.batch = Index(items_.size());
  cpu::for_each_item(context, serial_items, [&](const cpu::Context&, const cpu::NextItem& next) {
    for (Index item; (item = next()) >= 0;) {
      if (is_done_[item]) continue;
      double *const f = arrays_.f + item * n, *const g = arrays_.g + item * m;
      Problem problem{rows_, columns_, f, g, arrays_.spreads[item], tol_};
      problem.rows.weights += item * n, problem.columns.weights += item * m;
      if (costs) choose_start(problem, costs + item * n * m, f, g);
      if (!items_[item]) items_[item] = Network::create(problem);
      Network& network = *items_[item];
      is_done_[item] = !advance(network, item);
      std::copy_n(network.potentials().begin(), n, f), std::copy_n(network.potentials().begin() + n, m, g);
      Index* const pairs = arrays_.pairs + item * (n + m);
      double* const masses = arrays_.masses + item * (n + m);
      arrays_.costs[item] = network.write_plan(pairs, masses);
      arrays_.errors[item] = marginal_error(problem, pairs, masses);
      arrays_.pivots[item] = network.pivots(), arrays_.optimal[item] = network.is_optimal();
      if (is_done_[item]) items_[item].reset();
    }
  });
}

void Batch::solve(const cpu::Context& context, const double* costs) {
  for_each_running(context, costs, [&](Network& network, Index item) {
    Side columns = columns_;
    columns.weights += item * columns.size;
    network.solve(columns, costs + item * rows_.size * columns_.size, most_pivots_, context.interrupt);
    return false;
  });
}

bool Batch::improve(const cpu::Context& context, const Index* pairs, const double* costs, Index count) {
  for_each_running(context, nullptr, [&](Network& network, Index item) {
    for (Index k = item * count; k < (item + 1) * count; ++k)
      if (pairs[k] >= 0) network.offer(pairs[k] / columns_.size, pairs[k] % columns_.size, costs[k]);
    return network.improve(most_pivots_, context.interrupt);
  });
  return std::count(is_done_.begin(), is_done_.end(), 0) > 0;
}

}  // namespace torchot::network
