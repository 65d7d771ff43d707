// The network simplex, for exact marginals.
//
// The basis is a tree under an artificial root, which takes the rows' mass and sells it to the columns at a
// price. The price rises until the root is out of use. Flows are whole numbers and the tree stays strongly
// feasible, so degenerate pivots cannot cycle.
#include <algorithm>
#include <cmath>
#include <numeric>

#include "network/network.h"

namespace torchot::network {
namespace {

using Flow = std::int64_t;
constexpr Flow kWhole = Flow(1) << 60;
// Weights that agree to rounding leave flows up to this, and up to two more for each point that is cut to whole units.
constexpr Flow kDust = 1 << 10;

class Simplex final : public Network {
 public:
  explicit Simplex(const Problem& problem)
      : Network(problem), root_(n_ + m_), dust_(kDust + 2 * Flow(root_)), tol_(problem.tol), spread_(problem.spread), tree_(root_ + 1) {
    mass_ = std::accumulate(problem.rows.weights, problem.rows.weights + n_, 0.0);
    const Flow supply = quantise(problem.rows, 0), demand = quantise(problem.columns, n_);
    const auto first = tree_.begin() + (supply < demand ? 0 : n_), end = first + (supply < demand ? n_ : m_);
    std::max_element(first, end, [](const Link& x, const Link& y) { return x.flow < y.flow; })->flow += std::abs(demand - supply);
    for (Node node = 0; node < root_; ++node) {
      tree_[node].cost = potential_[node];
      if (tree_[node].flow > 0) attach(node, root_);
      else potential_[node] = -kInfinity;
    }
  }

  double write_plan(Index* pairs, double* masses) const override {
    double cost = 0;
    for (Node node = 0; node < root_; ++node) {
      const Link& link = tree_[node];
      const bool used = link.parent >= 0 && link.parent != root_ && link.flow > dust_;
      pairs[node] = used ? Index(std::min(node, link.parent)) * m_ + std::max(node, link.parent) - n_ : -1;
      masses[node] = used ? double(link.flow) / double(kWhole) * mass_ : 0;
      cost += used ? masses[node] * link.cost : 0;
    }
    return cost;
  }

 private:
  // A node and the arc to its parent, which runs from the row to the column.
  struct Link {
    Node parent = -1, child = -1, next = -1, previous = -1;
    Node depth = 0;
    Flow flow = 0;
    double cost = 0;
  };

  Flow quantise(const Side& side, Node first) {
    // A sum of many weights is off by many roundings, and that much mass would have to cross any gap between groups.
    // The sum of the whole numbers is exact, so it corrects the first.
    const double mass = std::accumulate(side.weights, side.weights + side.size, 0.0);
    const Flow total = quantise(side, first, mass);
    return total > 0 ? quantise(side, first, mass * (double(total) / double(kWhole))) : 0;
  }

  Flow quantise(const Side& side, Node first, double mass) {
    Flow total = 0;
    for (Index k = 0; k < side.size; ++k) {
      const double share = side.weights[k] / mass;
      total += tree_[first + k].flow = share > 0 && share < 2 ? Flow(share * double(kWhole)) : 0;
    }
    return total;
  }

  void attach(Node node, Node parent) {
    Link& link = tree_[node];
    link.parent = parent, link.previous = -1, link.next = tree_[parent].child;
    if (link.next >= 0) tree_[link.next].previous = node;
    tree_[parent].child = node;
  }

  void detach(Node node) {
    const Link& link = tree_[node];
    (link.previous >= 0 ? tree_[link.previous].next : tree_[link.parent].child) = link.next;
    if (link.next >= 0) tree_[link.next].previous = link.previous;
  }

  // Potentials are taken afresh from the costs, so rounding does not build up over the pivots.
  void update_below(Node top) {
    for (Node node = top;;) {
      Link& link = tree_[node];
      link.depth = tree_[link.parent].depth + 1;
      potential_[node] = link.cost - potential_[link.parent];
      noise_[node] = noise_[link.parent] + kRounding * std::abs(potential_[node]);
      if (link.child >= 0) {
        node = link.child;
        continue;
      }
      while (node != top && tree_[node].next < 0) node = tree_[node].parent;
      if (node == top) return;
      node = tree_[node].next;
    }
  }

  void raise_price(double price) {
    for (Node node = tree_[root_].child; node >= 0; node = tree_[node].next) {
      if (!is_row(node)) tree_[node].cost += price - price_;
      update_below(node);
    }
    price_ = price;
  }

  // A modest price keeps the potentials near their guess, and so the next pairs offered near the plan.
  void begin() override {
    std::vector<double> gaps;
    for (std::size_t k = 0; k < arcs_.size(); k += 1 + arcs_.size() / 64)
      if (reduced_cost(arcs_[k]) > 0) gaps.push_back(reduced_cost(arcs_[k]));
    std::nth_element(gaps.begin(), gaps.begin() + gaps.size() / 4, gaps.end());
    first_price_ = std::min(gaps.empty() ? 1 : 64 * gaps[gaps.size() / 4], spread_ > 0 ? 4 * spread_ : 1);
    // Beside costs of 1e30 that stand for forbidden pairs, the plan's own costs set the scale.
    double size = 0;
    for (Node node = 0; node < root_; ++node) size = std::max(size, tree_[node].flow ? std::abs(tree_[node].cost) : 0);
    if (first_price_ > 1e20) first_price_ = std::min(first_price_, std::max(size, 1.0));
    first_price_ = std::max(first_price_, 1e-12 * size);
    raise_price(first_price_);
  }

  bool press_on() override {
    Flow unmet = 0;
    for (Node node = tree_[root_].child; node >= 0; node = tree_[node].next) unmet += is_row(node) ? 0 : tree_[node].flow;
    // Rounded weights may leave some mass with only pairs whose costs stand for forbidden ones. Under ordinary
    // costs, even a little mass that goes far can be most of the value, and only the rounding of float64 is let off.
    const bool has_forbidding_costs = spread_ > 1e15 * std::max(first_price_, 1.0);
    const double spared = has_forbidding_costs ? std::min(tol_ / 4, 1e-6) : std::min(tol_ / 4, 1e-12);
    const bool is_negligible = double(unmet) <= spared * double(kWhole) && price_ > 1e9 * first_price_;
    const bool is_infeasible = !(price_ <= 4 * double(n_ + m_) * std::max(spread_, first_price_) && price_ < 1e300);
    if (unmet <= dust_ || is_negligible || is_infeasible) return false;
    raise_price(16 * price_);
    return true;
  }

  bool pivot(const Arc& arc) override {
    // Of the arcs that block, the last one round the cycle from its top leaves.
    Flow row_side = kWhole * 2, column_side = row_side;
    Node row_leaver = -1, column_leaver = -1, left = arc.row, right = arc.column;
    while (left != right) {
      if (tree_[left].depth >= tree_[right].depth) {
        if (is_row(left) && tree_[left].flow < row_side) row_side = tree_[left].flow, row_leaver = left;
        left = tree_[left].parent;
      } else {
        if (!is_row(right) && tree_[right].flow <= column_side) column_side = tree_[right].flow, column_leaver = right;
        right = tree_[right].parent;
      }
    }
    const Flow step = std::min(row_side, column_side);
    if (step > 0) {
      for (Node node = arc.row; node != left; node = tree_[node].parent) tree_[node].flow += is_row(node) ? -step : step;
      for (Node node = arc.column; node != left; node = tree_[node].parent) tree_[node].flow += is_row(node) ? step : -step;
    }
    if (column_side <= row_side) hang(arc.column, arc.row, column_leaver, step, arc.cost);
    else hang(arc.row, arc.column, row_leaver, step, arc.cost);
    return true;
  }

  // Turns the path from `top` up to `leaver` over, and hangs it under `parent`.
  void hang(Node top, Node parent, Node leaver, Flow flow, double cost) {
    for (Node node = top; parent != leaver;) {
      const Node above = tree_[node].parent;
      detach(node);
      attach(node, parent);
      std::swap(flow, tree_[node].flow), std::swap(cost, tree_[node].cost);
      parent = node, node = above;
    }
    update_below(top);
  }

  const Node root_;
  const Flow dust_;
  const double tol_, spread_;
  std::vector<Link> tree_;
  double mass_ = 0, price_ = 0, first_price_ = 0;
};

}  // namespace

std::unique_ptr<Network> create_simplex(const Problem& problem) { return std::make_unique<Simplex>(problem); }

}  // namespace torchot::network
