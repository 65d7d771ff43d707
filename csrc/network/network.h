// Unregularised transport on a growing set of candidate pairs. Nodes are the n rows, then the m columns.
#pragma once

#include <memory>

#include "cpu/threads.h"

namespace torchot::network {

using Node = std::int32_t;

// What one marginal is held to.
struct Side {
  Index size;
  const double* weights;
  Penalty penalty;
  double rho;
};

struct Problem {
  Side rows, columns;
  const double *f, *g;  // a guess at the potentials
  double spread;        // of the finite costs
  double tol;

  bool is_balanced() const { return rows.penalty == Penalty::exact && columns.penalty == Penalty::exact; }
};

class Network {
 public:
  static std::unique_ptr<Network> create(const Problem& problem);
  virtual ~Network() = default;

  // Keeps a pair that the potentials violate and, before the first round, any other. True if it is kept.
  bool offer(Index row, Index column, double cost);
  // Pivots until no kept pair is violated. False once a round has changed nothing: the plan is then
  // optimal, provided that each point's most violated pair was offered.
  bool improve(Index most_pivots, cpu::Interrupt& interrupt);
  // The rounds for an n x m matrix that is at hand.
  void solve(const Side& columns, const double* costs, Index most_pivots, cpu::Interrupt& interrupt);

  // At most n + m entries, as row * m + column. Returns their cost.
  virtual double write_plan(Index* pairs, double* masses) const = 0;
  // -inf for a point that takes no part.
  const std::vector<double>& potentials() const { return potential_; }
  Index pivots() const { return pivots_; }
  bool is_optimal() const { return is_optimal_; }

 protected:
  struct Arc {
    Node row, column;
    double cost;
  };
  static constexpr double kRounding = 2.3e-16;

  explicit Network(const Problem& problem);
  virtual void begin() = 0;
  // False if rounding kept the arc from entering.
  virtual bool pivot(const Arc& arc) = 0;
  // Called when nothing is violated; true if that has changed the potentials.
  virtual bool press_on() { return false; }

  bool is_row(Node node) const { return node < n_; }
  double reduced_cost(const Arc& arc) const { return arc.cost - potential_[arc.row] - potential_[arc.column]; }

  const Node n_, m_;
  std::vector<double> potential_, noise_;  // `noise_` bounds the rounding in each potential
  std::vector<Arc> arcs_;

 private:
  bool is_violated(const Arc& arc) const;
  Arc* entering();

  std::size_t cursor_ = 0;
  Index pivots_ = 0;
  bool has_begun_ = false, is_optimal_ = false;
};

std::unique_ptr<Network> create_simplex(const Problem& problem);
std::unique_ptr<Network> create_forest(const Problem& problem);

}  // namespace torchot::network
