// Repeated sweeps over one batch item, keeping as much of the Gibbs kernel as the budget allows.
#pragma once

#include "cpu/threads.h"

#include <memory>

namespace torchot::cpu {

// The quadratic sweep has the regulariser reg * rho / 2 * |P|^2. Its `f` is each row's smoothed minimum, and
// `ascent` is the best g for the rows' potentials.
struct Swept {
  double *f, *columns, *ascent;
};

class Sweeper {
 public:
  static std::unique_ptr<Sweeper> create(const Cost& cost, Index budget_bytes);
  static std::unique_ptr<Sweeper> create_quadratic(const Cost& cost, Index budget_bytes);
  virtual ~Sweeper() = default;

  // Takes up an item with n and m weights; the rest of its rows and columns are padding.
  virtual void load(const Context& context, Index item, const double* a, Index n, const double* b, Index m) = 0;
  virtual void sweep(const Context& context, const double* g, const Stage& stage, const Swept& out) = 0;
};

// Sweeps over a whole batch, one call at a time, for solvers that run in Python.
class BatchSweeper {
 public:
  BatchSweeper(const Context& context, const Cost& cost, const double* a, const double* b, Index budget_bytes);
  void sweep(const Context& context, const Sweep& arguments);

 private:
  const Cost cost_;
  std::vector<std::unique_ptr<Sweeper>> items_;
};

}  // namespace torchot::cpu
