// The kernels. Each strides over its work, so any amount of it fits the limit on the grid's size.
#pragma once

#include "cuda/interpret.cuh"
#include "cuda/project.cuh"
#include "cuda/sweep.cuh"

#define TORCHOT_KERNEL __global__ void __launch_bounds__(kThreads, 1)
#define TORCHOT_FOR_BLOCKS(index, count) for (Index index = blockIdx.x; index < (count); index += gridDim.x)
#define TORCHOT_FOR_THREADS(index, count) \
  for (Index index = Index(blockIdx.x) * kThreads + threadIdx.x; index < (count); index += Index(gridDim.x) * kThreads)

namespace torchot::cuda {

template <class T>
struct ReduceArguments {
  Pass<T> pass;
  Reduction reduction;
  T* exponents;
};

template <class T>
TORCHOT_KERNEL scale_offsets(const __grid_constant__ ReduceArguments<T> task) {
  const Cost& cost = task.pass.cost;
  TORCHOT_FOR_THREADS(j, cost.batch * cost.m) task.exponents[j] = T(task.pass.scale(j / cost.m) * task.reduction.v[j]);
}

template <class T>
struct TileArguments {
  Pass<T> pass;
  const bool* running;
  const double* running_numbers;
};

template <class T>
TORCHOT_KERNEL enclose_tiles(const __grid_constant__ Pass<T> pass) {
  const Index tiles = ceil_div(pass.cost.m, kTile);
  TORCHOT_FOR_THREADS(k, pass.cost.batch * tiles) enclose_tile(pass.cost, pass.exponents, k / tiles, k % tiles, pass.boxes + k * kBoxSize);
}

template <Reduce kind, class T, bool plain>
TORCHOT_KERNEL reduce_tiles(const __grid_constant__ TileArguments<T> task) {
  const Index jobs = task.pass.jobs_per_item();
  TORCHOT_FOR_BLOCKS(job, task.pass.cost.batch * jobs) {
    const Index item = job / jobs;
    if ((task.running && !task.running[item]) || (task.running_numbers && task.running_numbers[item] == 0)) continue;
    Job<kind, T, plain>(task.pass, item, job % jobs).run();
  }
}

template <Reduce kind, class T>
TORCHOT_KERNEL merge_splits(const __grid_constant__ ReduceArguments<T> task) {
  const Pass<T>& pass = task.pass;
  TORCHOT_FOR_THREADS(k, pass.cost.batch * pass.cost.n * pass.outputs) {
    const double result = merged<kind>(pass, k);
    if constexpr (kIsMinimum<kind>) static_cast<double*>(task.reduction.out)[k] = -result / pass.scale(k / pass.cost.n);
    else static_cast<T*>(task.reduction.out)[k] = T(result);
  }
}

template <class T>
TORCHOT_KERNEL project_tiles(const __grid_constant__ ReduceArguments<T> task) {
  const Index tiles = ceil_div(task.pass.cost.n, kTile);
  TORCHOT_FOR_BLOCKS(job, task.pass.cost.batch * tiles)
    project_rows(task.pass, job / tiles, job % tiles * kTile, static_cast<double*>(task.reduction.out));
}

enum class PointStage { begin_column, end_row, end_column };

template <PointStage stage, class T>
TORCHOT_KERNEL sweep_points(const __grid_constant__ SweepStages<T> stages) {
  const Cost& cost = stages.rows.cost;
  const Index length = stage == PointStage::end_row ? cost.n : cost.m;
  TORCHOT_FOR_THREADS(k, cost.batch * length) {
    if (!stages.is_running(k / length)) continue;
    if constexpr (stage == PointStage::begin_column) stages.begin_column(k / length, k % length);
    else if constexpr (stage == PointStage::end_row) stages.end_row(k / length, k % length);
    else stages.end_column(k / length, k % length);
  }
}

struct StartArguments {
  Cost cost;
  Machine machine;
  int count;
  int targets[kMostInputs];
  Input inputs[kMostInputs];
};
static_assert(sizeof(StartArguments) <= 4096, "the limit on a kernel's arguments");

static TORCHOT_KERNEL start_programs(const __grid_constant__ StartArguments task) {
  TORCHOT_FOR_BLOCKS(item, task.cost.batch) {
    for (int input = 0; input < task.count; ++input) {
      const Index length = length_of(task.cost, task.targets[input]);
      double* const target = address_of(task.cost, task.machine, task.targets[input]);
      const Input& source = task.inputs[input];
      for (Index k = item * length + threadIdx.x; k < (item + 1) * length; k += kThreads)
        target[k] = source.data ? source.data[k] : source.number;
    }
    __syncthreads();
    Interpreter(task.cost, task.machine, item).run(task.machine.code, task.machine.setup_length);
  }
}

template <class T>
struct IterateArguments {
  SweepStages<T> stages;
  Machine machine;
  Index count;
};

// With `sweeps`, a block takes a small problem through all its iterations. Without, the sweep has been done.
template <bool sweeps, class T>
TORCHOT_KERNEL step_programs(const __grid_constant__ IterateArguments<T> task) {
  const Cost& cost = task.stages.rows.cost;
  TORCHOT_FOR_BLOCKS(item, cost.batch) {
    for (Index turn = 0; turn < task.count && task.stages.is_running(item); ++turn) {
      if constexpr (sweeps) task.stages.run_in_block(item);
      Interpreter(cost, task.machine, item).run(task.machine.code + task.machine.setup_length, task.machine.step_length);
      if constexpr (sweeps) __syncthreads();
    }
  }
}

}  // namespace torchot::cuda
