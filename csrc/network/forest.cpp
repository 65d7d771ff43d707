// An active-set method for relaxed marginals.
//
// The plan lives on a forest. A tree fixes its potentials up to one shift, which the balance of mass settles,
// and the potentials fix its marginals and so its flows. The plan moves towards those flows, and sheds each
// edge that empties on the way.
#include <algorithm>
#include <cmath>

#include "network/network.h"

namespace torchot::network {
namespace {

class Forest final : public Network {
 public:
  explicit Forest(const Problem& problem)
      : Network(problem), sides_{problem.rows, problem.columns}, weight_(n_ + m_), log_weight_(n_ + m_),
        excess_(n_ + m_), tree_of_(n_ + m_), up_(n_ + m_), incident_(n_ + m_) {
    for (Node node = 0; node < n_ + m_; ++node) {
      weight_[node] = side(node).weights[is_row(node) ? node : node - n_];
      log_weight_[node] = std::log(weight_[node]);
      if (!takes_part(node)) potential_[node] = -kInfinity;
    }
  }

  double write_plan(Index* pairs, double* masses) const override {
    std::fill_n(pairs, n_ + m_, -1), std::fill_n(masses, n_ + m_, 0.0);
    double cost = 0;
    for (const Edge& edge : edges_)
      if (edge.flow > 0) *pairs++ = Index(edge.row) * m_ + edge.column - n_, *masses++ = edge.flow, cost += edge.flow * edge.cost;
    return cost;
  }

 private:
  struct Edge {
    Node row, column;
    double cost, flow, target;
    Node other(Node node) const { return row + column - node; }
  };

  const Side& side(Node node) const { return sides_[!is_row(node)]; }
  bool takes_part(Node node) const { return weight_[node] > 0 || side(node).penalty == Penalty::l2; }
  static double compliance(const Side& side) { return side.penalty == Penalty::exact ? 0 : 1 / side.rho; }

  void begin() override {
    for (Node node = 0; node < n_ + m_; ++node)
      if (takes_part(node)) settle(node);
  }

  int add_edge(const Arc& arc, double flow) {
    if (unused_.empty()) unused_.push_back(int(edges_.size())), edges_.emplace_back();
    const int index = unused_.back();
    unused_.pop_back();
    edges_[index] = {arc.row, arc.column, arc.cost, flow, 0};
    incident_[arc.row].push_back(index), incident_[arc.column].push_back(index);
    return index;
  }

  void remove_edge(int index) {
    edges_[index].flow = 0;
    for (const Node end : {edges_[index].row, edges_[index].column})
      incident_[end].erase(std::find(incident_[end].begin(), incident_[end].end(), index));
    unused_.push_back(index);
  }

  // Lists the tree from `root` outwards, with potentials that are tight on its edges.
  void walk(Node root) {
    order_.assign(1, root), up_[root] = -1, potential_[root] = noise_[root] = 0;
    for (std::size_t k = 0; k < order_.size(); ++k) {
      const Node node = order_[k];
      tree_of_[node] = root;
      for (const int index : incident_[node]) {
        if (index == up_[node]) continue;
        const Node child = edges_[index].other(node);
        up_[child] = index, potential_[child] = edges_[index].cost - potential_[node];
        noise_[child] = noise_[node] + kRounding * std::abs(potential_[child]);
        order_.push_back(child);
      }
    }
  }

  // Both set `excess_` to the marginals at the shift that balances them, and return that shift.
  double balance_quadratic() {
    double surplus = 0, give = 0;
    for (const Node node : order_) {
      excess_[node] = weight_[node] - potential_[node] * compliance(side(node));
      surplus += is_row(node) ? excess_[node] : -excess_[node], give += compliance(side(node));
    }
    const double shift = surplus / give;
    for (const Node node : order_) excess_[node] -= (is_row(node) ? shift : -shift) * compliance(side(node));
    return shift;
  }

  double balance_kl() {
    const double rates[2] = {compliance(sides_[0]), compliance(sides_[1])};
    double tops[2] = {-kInfinity, -kInfinity}, sums[2] = {0, 0};
    for (const Node node : order_) {
      excess_[node] = log_weight_[node] - potential_[node] * rates[!is_row(node)];
      tops[!is_row(node)] = std::max(tops[!is_row(node)], excess_[node]);
    }
    for (const Node node : order_) sums[!is_row(node)] += excess_[node] = std::exp(excess_[node] - tops[!is_row(node)]);
    const double logs[2] = {tops[0] + std::log(sums[0]), tops[1] + std::log(sums[1])};
    const double mass = std::exp((logs[0] * rates[1] + logs[1] * rates[0]) / (rates[0] + rates[1]));
    for (const Node node : order_) excess_[node] *= mass / sums[!is_row(node)];
    return (logs[0] - logs[1]) / (rates[0] + rates[1]);
  }

  // The optimum of one tree, with flows of either sign.
  void optimise(Node root) {
    walk(root);
    const bool is_kl = sides_[0].penalty == Penalty::kl || sides_[1].penalty == Penalty::kl;
    const double shift = is_kl ? balance_kl() : balance_quadratic();
    // Rounding gathers at the root, where it must not swamp the marginal.
    const Node heaviest = *std::max_element(order_.begin(), order_.end(), [&](Node x, Node y) { return excess_[x] < excess_[y]; });
    if (is_kl && heaviest != root && !is_rerooted_ && excess_[root] < 1e-3 * excess_[heaviest]) {
      is_rerooted_ = true;
      optimise(heaviest);
      is_rerooted_ = false;
      return;
    }
    const double stiffness = (is_kl ? 1 : std::abs(excess_[heaviest])) / (compliance(sides_[0]) + compliance(sides_[1]));
    const double shift_noise = 16 * kRounding * (std::abs(shift) + 8 * stiffness);
    for (auto node = order_.rbegin(); node != order_.rend(); ++node) {
      potential_[*node] += is_row(*node) ? shift : -shift, noise_[*node] += shift_noise;
      if (*node == root) break;
      Edge& edge = edges_[up_[*node]];
      excess_[edge.other(*node)] -= edge.target = excess_[*node];
    }
  }

  // The potential at which a point on its own wants no mass, or next to none.
  void isolate(Node node) {
    const Side& own = side(node);
    tree_of_[node] = node, noise_[node] = 0;
    potential_[node] = own.penalty == Penalty::l2 ? own.rho * weight_[node] : own.penalty == Penalty::kl ? 100 * own.rho : 1e300;
  }

  // Returns how many edges it shed.
  int settle(Node start) {
    int shed = 0;
    for (pending_.assign(1, start); !pending_.empty();) {
      const Node root = pending_.back();
      pending_.pop_back();
      if (incident_[root].empty()) {
        isolate(root);
        continue;
      }
      optimise(root);
      int blocker = -1;
      double step = 1;
      for (std::size_t k = 1; k < order_.size(); ++k) {
        const Edge& edge = edges_[up_[order_[k]]];
        const double room = edge.flow > 0 ? edge.flow / (edge.flow - edge.target) : 0;
        if (edge.target <= 0 && room <= step) step = room, blocker = up_[order_[k]];
      }
      for (std::size_t k = 1; k < order_.size(); ++k) {
        Edge& edge = edges_[up_[order_[k]]];
        edge.flow = blocker < 0 ? edge.target : std::max(edge.flow + step * (edge.target - edge.flow), 0.0);
      }
      if (blocker < 0) continue;
      pending_.insert(pending_.end(), {edges_[blocker].row, edges_[blocker].column});
      remove_edge(blocker), ++shed;
    }
    return shed;
  }

  // Sends mass round the cycle that the arc closes, until an edge is empty. Returns how much.
  double open_cycle(const Arc& arc) {
    walk(arc.row);
    int blocker = up_[arc.column];
    for (Node node = arc.column; node != arc.row; node = edges_[up_[node]].other(node))
      if (!is_row(node) && edges_[up_[node]].flow < edges_[blocker].flow) blocker = up_[node];
    const double step = edges_[blocker].flow;
    for (Node node = arc.column; node != arc.row; node = edges_[up_[node]].other(node))
      edges_[up_[node]].flow += is_row(node) ? step : -step;
    remove_edge(blocker);
    return step;
  }

  bool pivot(const Arc& arc) override {
    const bool closes_cycle = tree_of_[arc.row] == tree_of_[arc.column];
    const int index = add_edge(arc, closes_cycle ? open_cycle(arc) : 0);
    const int shed = settle(arc.row);
    return closes_cycle || shed != 1 || edges_[index].flow > 0;
  }

  const Side sides_[2];
  std::vector<double> weight_, log_weight_, excess_;
  std::vector<Node> tree_of_, order_, pending_;
  std::vector<int> up_, unused_;
  std::vector<std::vector<int>> incident_;
  std::vector<Edge> edges_;
  bool is_rerooted_ = false;
};

}  // namespace

std::unique_ptr<Network> create_forest(const Problem& problem) { return std::make_unique<Forest>(problem); }

}  // namespace torchot::network
