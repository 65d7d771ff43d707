// The vector step of a large problem, spread over the device in one launch.
//
// The elements are dealt out in chunks, and there is a block for each chunk of each phase. A block learns which is its
// own by drawing a ticket, and the tickets go out in the order of the phases. So a block only ever waits for blocks
// that drew before it, which have started and will finish, however few of them the device holds at a time. (Merrill and
// Garland's Single-pass Parallel Prefix Scan with Decoupled Look-back orders its blocks in the same way.)
//
// The block that finishes a phase last closes it. It adds the chunks' sums in the order of the chunks, so the result
// does not depend on which block that is.
#include "cuda/solve/routine.cuh"

// The programs, which use the header above.
#include "generated.cuh"

namespace torchot::cuda::solve {

constexpr int kThreads = 256;
using Step = Method::Step;

// Of one item. All are zero between launches.
struct Counters {
  unsigned tickets, finished_chunks, closed_phases, padding;
};

struct BeginTask {
  Registers registers;
  Counters* counters;
  Input inputs[INPUTS];
};

struct StepTask {
  Registers registers;
  Counters* counters;
  double* chunk_sums;  // (batch, chunks, kMostSums)
  Index chunks;        // at most kThreads
};

// Returns the ticket, once its phase may begin.
TORCHOT_DEVICE unsigned await_turn(Counters& counters, unsigned chunks) {
  __shared__ unsigned ticket;
  if (thread_index() == 0) {
    const unsigned drawn = atomicAdd(&counters.tickets, 1u);
    const volatile unsigned& closed_phases = counters.closed_phases;
    while (closed_phases < drawn / chunks) {
    }
    __threadfence();
    ticket = drawn;
  }
  __syncthreads();
  return ticket;
}

// Publishes the chunk's sums, and with them all that the block has written. True for the last chunk of the phase.
TORCHOT_DEVICE bool hand_in(Counters& counters, unsigned all_chunks, const double* sums, double* chunk_sums) {
  __shared__ bool is_last;
  if (thread_index() == 0) {
    TORCHOT_UNROLL
    for (int k = 0; k < Step::kMostSums; ++k) chunk_sums[k] = sums[k];
    __threadfence();
    is_last = atomicAdd(&counters.finished_chunks, 1u) + 1 == all_chunks;
    __threadfence();
  }
  __syncthreads();
  return is_last;
}

TORCHOT_DEVICE void take_one_turn(const StepTask& task, const Item& item) {
  Counters& counters = task.counters[item.index];
  const unsigned chunks = unsigned(task.chunks);
  const unsigned ticket = await_turn(counters, chunks);
  const int phase = int(ticket / chunks);
  const Index chunk = ticket % chunks;
  double* const chunk_sums = task.chunk_sums + item.index * chunks * Step::kMostSums;

  double sums[Step::kMostSums] = {};
  Step::loop(phase, item, nullptr, sums, chunk * kThreads + thread_index(), task.chunks * kThreads);
  add_up<Step, kThreads>(phase, sums, kThreads);
  if (!hand_in(counters, (phase + 1) * chunks, sums, chunk_sums + chunk * Step::kMostSums)) return;

  TORCHOT_UNROLL
  for (int k = 0; k < Step::kMostSums; ++k) {
    sums[k] = threadIdx.x < chunks ? chunk_sums[thread_index() * Step::kMostSums + k] : 0;
  }
  add_up<Step, kThreads>(phase, sums, chunks);
  if (thread_index() != 0) return;
  Step::close(phase, item, nullptr, sums);
  __threadfence();
  if (phase + 1 < Step::kPhases) {
    atomicAdd(&counters.closed_phases, 1u);
  } else {
    counters = {};
  }
}

// One block for each item.
extern "C" __global__ void __launch_bounds__(kThreads) begin_program(const __grid_constant__ BeginTask task) {
  if (thread_index() == 0) task.counters[blockIdx.x] = {};
  run_in_block<Method::Setup, kThreads>({task.registers, Index(blockIdx.x)}, task.inputs);
}

// An item of one chunk has one block, which takes all its turns. Any other has a block for each turn.
extern "C" __global__ void __launch_bounds__(kThreads) step_program(const __grid_constant__ StepTask task) {
  const int turns = task.chunks == 1 ? Step::kPhases : 1;
  const unsigned blocks = unsigned(task.chunks) * Step::kPhases / turns;
  const Item item{task.registers, Index(blockIdx.x / blocks)};
  // The flag changes when the last phase is closed, by which time every block of the item has read it.
  if (item.scalar(Method::kRunning) == 0) return;
  TORCHOT_ROLLED
  for (int turn = 0; turn < turns; ++turn) take_one_turn(task, item);
}

}  // namespace torchot::cuda::solve
