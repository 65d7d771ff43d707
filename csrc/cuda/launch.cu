// Lays out the scratch memory and launches the kernels.
#include <algorithm>
#include <stdexcept>
#include <string>

#include "cuda/kernels.cuh"

namespace torchot::cuda {
namespace {

void check(cudaError_t status) {
  if (status == cudaSuccess) return;
  cudaGetLastError();  // so that the next call does not report it again
  throw std::runtime_error(std::string("torchot's CUDA kernels failed: ") + cudaGetErrorString(status));
}

template <class Arguments>
void launch(const Device& device, void (*kernel)(Arguments), Index blocks, Index shared_bytes, Arguments arguments) {
  void* pointers[] = {&arguments};
  const Index most = std::min<Index>(64 * device.blocks, 0x7fffffff);
  const dim3 grid(unsigned(std::clamp<Index>(blocks, 1, most)));
  check(cudaLaunchKernel(kernel, grid, dim3(kThreads), pointers, shared_bytes, static_cast<cudaStream_t>(device.stream)));
}

Index blocks_for(Index elements) { return ceil_div(elements, kThreads); }

Index tile_bytes(const Cost& cost) {
  const Index lines = cost.metric == Metric::stored ? kTile : 2 * kDepth;
  return kBeforeTile * sizeof(double) + lines * kPitch * (cost.is_double ? 8 : 4);
}

// Few rows leave most of the device idle, so their columns are shared out.
Index splits_for(const Device& device, const Cost& cost, Index outputs) {
  const Index jobs = std::max<Index>(cost.batch * ceil_div(cost.n, kTile) * ceil_div(outputs, kMicro), 1);
  return std::clamp<Index>(device.blocks / jobs, 1, ceil_div(cost.m, kTile));
}

Index box_numbers(const Device& device, const Cost& cost) {
  const bool prunes = device.prunes && cost.metric != Metric::stored && cost.dim <= kBoxDim && !is_small(device, cost);
  return prunes ? ceil_div(cost.m, kTile) * kBoxSize : 0;
}

template <Reduce kind, class T, bool plain = false>
void launch_tiles(const Device& device, const TileArguments<T>& task) {
  const Cost& cost = task.pass.cost;
  if (task.pass.boxes) launch(device, enclose_tiles<T>, blocks_for(cost.batch * ceil_div(cost.m, kTile)), 0, task.pass);
  launch(device, reduce_tiles<kind, T, plain>, cost.batch * task.pass.jobs_per_item(), tile_bytes(cost), task);
}

template <Reduce kind, class T>
void reduce_kind(const Device& device, const ReduceArguments<T>& task) {
  const Cost& cost = task.pass.cost;
  if (kind != Reduce::costs) launch(device, scale_offsets<T>, blocks_for(cost.batch * cost.m), 0, task);
  launch_tiles<kind, T>(device, {task.pass, nullptr, nullptr});
  if constexpr (kind != Reduce::costs && kind != Reduce::plan)
    launch(device, merge_splits<kind, T>, blocks_for(cost.batch * cost.n * task.pass.outputs), 0, task);
}

template <class T>
void reduce_typed(const Device& device, const Cost& cost, const Reduction& reduction, double* scratch) {
  T* const exponents = reinterpret_cast<T*>(scratch);
  const Index outputs = outputs_of(cost, reduction), boxes = cost.batch * box_numbers(device, cost);
  scratch += cost.batch * cost.m;
  const Pass<T> pass{cost, reduction.reg, reduction.u, nullptr, exponents, static_cast<const T*>(reduction.left),
                     static_cast<const T*>(reduction.right), reduction.width, outputs, splits_for(device, cost, outputs),
                     reduction.power, scratch + boxes, static_cast<T*>(reduction.out),
                     boxes ? reinterpret_cast<T*>(scratch) : nullptr};
  const ReduceArguments<T> task{pass, reduction, exponents};
  switch (reduction.kind) {
    case Reduce::costs: return reduce_kind<Reduce::costs>(device, task);
    case Reduce::plan: return reduce_kind<Reduce::plan>(device, task);
    case Reduce::softmin: return reduce_kind<Reduce::softmin>(device, task);
    case Reduce::hardmin: return reduce_kind<Reduce::hardmin>(device, task);
    case Reduce::product: return reduce_kind<Reduce::product>(device, task);
    case Reduce::gradient: return reduce_kind<Reduce::gradient>(device, task);
    case Reduce::excess: return reduce_kind<Reduce::excess>(device, task);
    case Reduce::project:
      launch(device, scale_offsets<T>, blocks_for(cost.batch * cost.m), 0, task);
      return launch(device, project_tiles<T>, cost.batch * ceil_div(cost.n, kTile), tile_bytes(cost), task);
    default: throw std::invalid_argument("this reduction has no CUDA kernel");
  }
}

Index sweep_splits(const Device& device, const Cost& cost) { return is_small(device, cost) ? 1 : splits_for(device, cost, 1); }

template <class T>
SweepStages<T> stages_of(const Device& device, const Cost& cost, const double* a, const double* b, const Sweep& sweep,
                         const double* running_numbers, double* scratch) {
  auto take = [&](Index count) { return (scratch += cost.batch * count) - cost.batch * count; };
  double* const v = take(cost.m);
  T* const column_exponents = reinterpret_cast<T*>(take(cost.m));
  T* const row_exponents = reinterpret_cast<T*>(take(cost.n));
  auto pass = [&](const Cost& side, const double* u, const double* weights, const T* exponents) {
    const Index splits = sweep_splits(device, side), boxes = box_numbers(device, side);
    return Pass<T>{side, sweep.reg, u, weights, exponents, nullptr, nullptr, 1, 1, splits, 0, take(side.n * splits), nullptr,
                   boxes ? reinterpret_cast<T*>(take(boxes)) : nullptr};
  };
  const Pass<T> rows = pass(cost, nullptr, a, column_exponents), columns = pass(transposed(cost), v, b, row_exponents);
  return {rows, columns, sweep, running_numbers, a, b, v, column_exponents, row_exponents};
}

template <class T>
void launch_sweep(const Device& device, const SweepStages<T>& stages) {
  const Cost& cost = stages.rows.cost;
  launch(device, sweep_points<PointStage::begin_column, T>, blocks_for(cost.batch * cost.m), 0, stages);
  launch_tiles<Reduce::softmin, T>(device, {stages.rows, stages.sweep.running, stages.running_numbers});
  launch(device, sweep_points<PointStage::end_row, T>, blocks_for(cost.batch * cost.n), 0, stages);
  launch_tiles<Reduce::product, T, true>(device, {stages.columns, stages.sweep.running, stages.running_numbers});
  launch(device, sweep_points<PointStage::end_column, T>, blocks_for(cost.batch * cost.m), 0, stages);
}

template <class T>
void iterate_typed(const Device& device, const Cost& cost, const Machine& machine, Index count, double* scratch) {
  auto at = [&](int operand) { return address_of(cost, machine, operand); };
  const Sweep sweep{machine.penalty, at(machine.g), at(machine.reg), at(machine.shift), at(machine.rho),
                    nullptr, at(machine.f), at(machine.columns)};
  const auto stages = stages_of<T>(device, cost, at(machine.a), at(machine.b), sweep, at(machine.running), scratch);
  if (is_small(device, cost))
    return launch(device, step_programs<true, T>, cost.batch, tile_bytes(cost), IterateArguments<T>{stages, machine, count});
  for (Index turn = 0; turn < count; ++turn) {
    launch_sweep(device, stages);
    launch(device, step_programs<false, T>, cost.batch, kBeforeTile * sizeof(double), IterateArguments<T>{stages, machine, 1});
  }
}

}  // namespace

bool is_small(const Device& device, const Cost& cost) {
  const Index tiles = ceil_div(cost.n, kTile) * ceil_div(cost.m, kTile);
  return tiles <= 4 || (tiles <= 64 && 4 * cost.batch >= device.blocks);
}

Index reduce_scratch(const Device& device, const Cost& cost, const Reduction& reduction) {
  const Index outputs = outputs_of(cost, reduction);
  return cost.batch * (cost.m + box_numbers(device, cost) + cost.n * outputs * splits_for(device, cost, outputs));
}

Index sweep_scratch(const Device& device, const Cost& cost) {
  auto of_pass = [&](const Cost& side) { return side.n * sweep_splits(device, side) + box_numbers(device, side); };
  return cost.batch * (cost.n + 2 * cost.m + of_pass(cost) + of_pass(transposed(cost)));
}

void reduce(const Device& device, const Cost& cost, const Reduction& reduction, double* scratch) {
  check(cudaSetDevice(device.index));
  (cost.is_double ? reduce_typed<double> : reduce_typed<float>)(device, cost, reduction, scratch);
}

void sweep(const Device& device, const Cost& cost, const double* a, const double* b, const Sweep& sweep, double* scratch) {
  check(cudaSetDevice(device.index));
  if (cost.is_double) launch_sweep(device, stages_of<double>(device, cost, a, b, sweep, nullptr, scratch));
  else launch_sweep(device, stages_of<float>(device, cost, a, b, sweep, nullptr, scratch));
}

void start(const Device& device, const Cost& cost, const Machine& machine, const Inputs& inputs) {
  if (inputs.size() > kMostInputs || machine.scalars > kMostScalars) throw std::length_error("the program is too large");
  check(cudaSetDevice(device.index));
  StartArguments task{cost, machine, int(inputs.size()), {}, {}};
  for (int k = 0; k < task.count; ++k) task.targets[k] = inputs[k].first, task.inputs[k] = inputs[k].second;
  launch(device, start_programs, cost.batch, kBeforeTile * sizeof(double), task);
}

void iterate(const Device& device, const Cost& cost, const Machine& machine, Index count, double* scratch) {
  check(cudaSetDevice(device.index));
  (cost.is_double ? iterate_typed<double> : iterate_typed<float>)(device, cost, machine, count, scratch);
}

}  // namespace torchot::cuda
