#include "network/batch.h"

#include <algorithm>

namespace torchot::network {

void Batch::for_each_running(const cpu::Context& context, const std::function<bool(Network&, Index)>& advance) {
  const Index n = rows_.size, m = columns_.size;
  Cost serial_items{};  // one thread to an item, whatever its size
  serial_items.batch = Index(items_.size());
  cpu::for_each_item(context, serial_items, [&](const cpu::Context&, const cpu::NextItem& next) {
    for (Index item; (item = next()) >= 0;) {
      if (is_done_[item]) continue;
      double *const f = arrays_.f + item * n, *const g = arrays_.g + item * m;
      Problem problem{rows_, columns_, f, g, arrays_.spreads[item], tol_};
      problem.rows.weights += item * n, problem.columns.weights += item * m;
      if (!items_[item]) items_[item] = Network::create(problem);
      Network& network = *items_[item];
      is_done_[item] = !advance(network, item);
      std::copy_n(network.potentials().begin(), n, f), std::copy_n(network.potentials().begin() + n, m, g);
      network.write_plan(arrays_.pairs + item * (n + m), arrays_.masses + item * (n + m));
      arrays_.pivots[item] = network.pivots(), arrays_.optimal[item] = network.is_optimal();
      if (is_done_[item]) items_[item].reset();
    }
  });
}

void Batch::solve(const cpu::Context& context, const double* costs) {
  for_each_running(context, [&](Network& network, Index item) {
    network.solve(costs + item * rows_.size * columns_.size, most_pivots_, context.interrupt);
    return false;
  });
}

bool Batch::improve(const cpu::Context& context, const Index* pairs, const double* costs, Index count) {
  for_each_running(context, [&](Network& network, Index item) {
    for (Index k = item * count; k < (item + 1) * count; ++k)
      if (pairs[k] >= 0) network.offer(pairs[k] / columns_.size, pairs[k] % columns_.size, costs[k]);
    return network.improve(most_pivots_, context.interrupt);
  });
  return std::count(is_done_.begin(), is_done_.end(), 0) > 0;
}

}  // namespace torchot::network
