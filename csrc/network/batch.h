// A batch of networks, spread over the threads.
#pragma once

#include "network/network.h"

namespace torchot::network {

// The problem's arrays hold every item. `f` and `g` are read at the start, and written after each call.
struct Arrays {
  double *f, *g;
  const double* spreads;
  Index* pairs;    // (batch, n + m)
  double* masses;  // (batch, n + m)
  double* costs;   // of the plan
  double* errors;  // of its marginals, against the weights
  Index* pivots;
  bool* optimal;
};

class Batch {
 public:
  Batch(Index size, const Side& rows, const Side& columns, double tol, Index most_pivots, const Arrays& arrays)
      : rows_(rows), columns_(columns), tol_(tol), most_pivots_(most_pivots), arrays_(arrays), items_(size), is_done_(size) {}
  Batch(const Batch&) = delete;

  // All the rounds, on a contiguous (batch, n, m) matrix. Only g need hold a guess.
  void solve(const cpu::Context& context, const double* costs);
  // One round on `count` pairs for each item, where -1 is none. False once every item is done.
  bool improve(const cpu::Context& context, const Index* pairs, const double* costs, Index count);

 private:
  void for_each_running(const cpu::Context& context, const double* costs, const std::function<bool(Network&, Index)>& advance);

  const Side rows_, columns_;
  const double tol_;
  const Index most_pivots_;
  const Arrays arrays_;
  std::vector<std::unique_ptr<Network>> items_;
  std::vector<char> is_done_;
};

}  // namespace torchot::network
