// The audit of plans with stored costs, in three launches. torchot/_audit/graph.py gives the reasoning.
//
// That version makes hundreds of launches, and waits for the device after each new cell.
#include "cuda/solve/audit_graph.cuh"
#include "cuda/solve/audit_partition.cuh"

namespace torchot::cuda::solve {

constexpr int kRowsPerBlock = 4;

// One block for each item.
extern "C" __global__ void __launch_bounds__(kThreads, 1) audit_cells(const __grid_constant__ AuditTask task) {
  const Index item = blockIdx.x;
  const double scale = kLog2E / task.reg.at(item);
  TORCHOT_ROLLED
  for (Index j = thread_index(); j < task.columns.size; j += kThreads) {
    task.offsets[item * task.columns.size + j] = Real(task.columns.exponent(item, j, scale));
  }
  __syncthreads();
  read_landmarks(task, item);
  if (!task.splits_points()) describe_by_landmarks(task, item);
  split_columns(task, item);
}

// One warp for each row. Each lane has a sum of its own for every cell, so the order of the additions is fixed.
extern "C" __global__ void __launch_bounds__(kRowsPerBlock* kWarp) audit_flows(const __grid_constant__ AuditTask task) {
  __shared__ float sums_of_warps[kRowsPerBlock][kMostCells][kWarp + 1];
  const unsigned blocks_per_item = unsigned(ceil_div(task.rows.size, kRowsPerBlock));
  const Index item = blockIdx.x / blocks_per_item;
  const Index row = Index(blockIdx.x % blocks_per_item) * kRowsPerBlock + warp_index();
  if (row >= task.rows.size) return;
  const Index m = task.columns.size;
  const int count = int(task.partitions[item].count);
  const double scale = kLog2E / task.reg.at(item);
  const Array<Real> costs = task.costs.of_item(item);
  const Real* const offsets = task.offsets + item * m;

  auto& sums = sums_of_warps[warp_index()];
  TORCHOT_ROLLED
  for (int cell = 0; cell < count; ++cell) sums[cell][lane()] = 0;
  const Real top = top_of_row(costs, row, offsets, m, Real(scale));
  for (Index j = lane(); j < m; j += kWarp) {
    const Real exponent = Math<Real>::fma(-Real(scale), costs(row, j), offsets[j]) - top;
    sums[task.labels[item * m + j]][lane()] += Math<float>::exp2(float(exponent));
  }
  __syncwarp();

  constexpr int kOwn = kMostCells / kWarp;
  float flows[kOwn] = {};
  float total = 0;
  TORCHOT_UNROLL
  for (int c = 0; c < kOwn; ++c) {
    const int cell = c * kWarp + lane();
    for (int other = 0; cell < count && other < kWarp; ++other) flows[c] += sums[cell][other];
    total += flows[c];
  }
  total = over_warp(total, Sum());
  const double weight = task.rows.weight(item, row);
  const bool sends = weight > 0 && total != 0;
  const double factor = task.rows.potential ? exp2(top + task.rows.exponent(item, row, scale)) : weight / total;
  const Index place = item * task.rows.size + row;
  double sent_total = 0;
  TORCHOT_UNROLL
  for (int c = 0; c < kOwn; ++c) {
    const float sent = sends ? float(factor) * flows[c] : 0;
    task.sent[place * kMostCells + c * kWarp + lane()] = sent;
    task.shares[place * kMostCells + c * kWarp + lane()] = sends ? flows[c] / total : 0;
    sent_total += sent;
  }
  sent_total = over_warp(sent_total, Sum());
  if (lane() != 0) return;
  task.inverse_totals[place] = sent_total == 0 ? 0 : 1 / sent_total;
  task.softmins[place] = -(double(top) + double(log2f(total))) / scale;
}

// One block for each item.
extern "C" __global__ void __launch_bounds__(kThreads, 1) audit_graph(const __grid_constant__ AuditTask task) {
  __shared__ Graph graph;
  const Index item = blockIdx.x;
  const int count = int(task.partitions[item].count);
  build_graph(task, item, count, graph);
  solve_graph(count, graph);
  write_findings(task, item, count, graph);
}

}  // namespace torchot::cuda::solve
