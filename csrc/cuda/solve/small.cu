// Whole solves of small problems in one launch: a block takes a problem from its start to its last iteration.
//
// With TERMS = 3 these are the terms of a divergence: a to b by `Method`, then a to a and b to b by `SelfMethod`.
#include "cuda/solve/small_sweep.cuh"

// The programs, which use the header above.
#include "generated.cuh"

namespace torchot::cuda::solve {

#if TERMS == 1
using SelfMethod = Method;
#endif
using Given = INPUT;
constexpr Metric kMetric = Metric(METRIC);
constexpr int kThreads = 2 * kWarp * PER_LANE;
using Sweep = SmallSweep<PER_LANE, kThreads, Method::kPenalty>;

struct Term {
  Registers registers;
  Array<Given> x, y;  // the points or, in x, the stored costs
  Index has_begun;    // in an earlier launch, so that it only goes on if it is still running
  Input inputs[INPUTS];
};

struct SmallTask {
  Term terms[TERMS];
  Gain* block_costs;  // (blocks, most_pairs), for costs that are not stored as the sweep reads them
  Index most_pairs;
  Index dim;
  double power;
  Index most_iterations;
  Index is_chained;  // the first term starts from the last one's potential, and so follows it in the same block
};

TORCHOT_DEVICE Given cost_of(const SmallTask& task, const Array<Given>& x, const Array<Given>& y, int row, int column) {
  if constexpr (kMetric == Metric::stored) {
    return x(row, column);
  } else {
    Given sum = 0;
    for (Index k = 0; k < task.dim; ++k) sum = add_term<kMetric, Math<Given>>(sum, x(row, k) - y(column, k));
    return profile<Math<Given>>(kMetric, sum, Given(task.power));
  }
}

TORCHOT_DEVICE Array<Gain> costs_of(const SmallTask& task, const Term& term, const Item& item) {
  const Array<Given> x = term.x.of_item(item.index);
#if !COMPENSATED
  if (kMetric == Metric::stored) return x;
#endif
  const Array<Given> y = term.y.of_item(item.index);
  const int m = int(item.m);
  Gain* const costs = task.block_costs + blockIdx.x * task.most_pairs;
  TORCHOT_ROLLED
  for (int pair = thread_index(); pair < item.n * m; pair += kThreads) {
    costs[pair] = to_gain(cost_of(task, x, y, pair / m, pair % m));
  }
  return {costs, 0, m, 1};
}

TORCHOT_DEVICE void solve_term(const SmallTask& task, int number, Index index) {
  __shared__ Sweep sweep;
  const Term& term = task.terms[number];
  const bool is_self = TERMS > 1 && number > 0;
  // Were these two in registers, the compiler would work out every slot's address before the loop, and spill them.
  __shared__ Item item;
  __shared__ Ports ports;
  __syncthreads();  // the last term may have ended without one, if it had nothing left to do
  if (thread_index() == 0) {
    item = {term.registers, index};
    ports = is_self ? ports_of<SelfMethod>(item) : ports_of<Method>(item);
  }
  __syncthreads();
  if (!term.has_begun && is_self) run_in_block<SelfMethod::Setup, kThreads>(item, term.inputs);
  if (!term.has_begun && !is_self) run_in_block<Method::Setup, kThreads>(item, term.inputs);
  const Array<Gain> costs = costs_of(task, term, item);
  sweep.load(ports, int(item.m));
  TORCHOT_ROLLED
  for (int turn = 0; turn < task.most_iterations && *ports.running != 0; ++turn) {
    sweep.run(ports, costs, int(item.n), int(item.m));
    if (is_self) {
      run_in_block<SelfMethod::Step, kThreads>(item, nullptr);
    } else {
      run_in_block<Method::Step, kThreads>(item, nullptr);
    }
  }
}

extern "C" __global__ void __launch_bounds__(kThreads, 1) solve_small(const __grid_constant__ SmallTask task) {
  const int jobs_per_item = TERMS - int(task.is_chained);
  const Index jobs = task.terms[0].registers.batch * jobs_per_item;
  TORCHOT_ROLLED
  for (Index job = blockIdx.x; job < jobs; job += gridDim.x) {
    int number = TERMS - 1 - int(job % jobs_per_item);
    TORCHOT_ROLLED
    while (true) {
      solve_term(task, number, job / jobs_per_item);
      if (!task.is_chained || number != TERMS - 1) break;
      number = 0;
    }
  }
}

}  // namespace torchot::cuda::solve
