// The gradient of a value in both its clouds, from the stored costs of all its terms, in one launch.
//
// A block has kRows points of one cloud and kWarp of their coordinates, one for each lane. It works out the plan's
// entries for kThreads partners at a time, and its warps share those partners out.
//
// A COMPENSATED plan has its costs in float64. Only the exponent needs those digits, and the sums stay in float32.
#include "cuda/solve/block.cuh"

namespace torchot::cuda::solve {

using Real = REAL;
using Cost = INPUT;
constexpr Metric kMetric = Metric(METRIC);
constexpr int kThreads = 256, kWarps = kThreads / kWarp;
constexpr int kRows = kWarps;  // so that in the end each thread has one number to write

// One term, with the cloud's points as its rows. The plan is exp((u + v - C) / reg).
struct Pull {
  Array<Cost> costs;
  Array<Real> partners;
  const double *u, *v;
  Index m;  // zero if there is no such term
};

struct Cloud {
  Array<Real> points;
  Index n;
  Pull cross, self;
  Real* gradient;  // (batch, n, dim)
};

struct GradientTask {
  Cloud clouds[2];
  Index first_cloud_blocks;
  Index dim;
  double power, reg;
  const Real* upstream;
  Index upstream_stride;
};

TORCHOT_DEVICE Real slope_at(Real cost, Real power) {
  if constexpr (kMetric == Metric::euclidean) return slope<Math<Real>>(kMetric, cost * cost, power);
  if constexpr (kMetric == Metric::power) return slope<Math<Real>>(kMetric, Math<Real>::pow(cost, 2 / power), power);
  return slope<Math<Real>>(kMetric, cost, power);
}

struct alignas(16) Entries {
  Real of[kThreads][kRows];
};

TORCHOT_DEVICE void add_pull(const GradientTask& task, const Pull& pull, Index item, Index n, Index first_row, Index k,
                             Real sign, const Real (&own)[kRows], Real (&sums)[kRows], Entries& entries) {
  if (pull.m == 0) return;
  const double scale = kLog2E / task.reg;
  const Array<Cost> costs = pull.costs.of_item(item);
  const Array<Real> partners = pull.partners.of_item(item);
  Cost row_offsets[kRows];
  TORCHOT_UNROLL
  for (int r = 0; r < kRows; ++r) {
    row_offsets[r] = Cost(scale * pull.u[item * n + minimum(first_row + r, n - 1)]);
  }
  TORCHOT_ROLLED
  for (Index first = 0; first < pull.m; first += kThreads) {
    const int count = int(minimum<Index>(kThreads, pull.m - first));
    if (thread_index() < count) {
      const Index column = first + thread_index();
      const Cost offset = Cost(scale * pull.v[item * pull.m + column]);
      TORCHOT_UNROLL
      for (int r = 0; r < kRows; ++r) {
        const Cost cost = costs(minimum(first_row + r, n - 1), column);
        const Real mass = Math<Real>::exp2(Real(Math<Cost>::fma(-Cost(scale), cost, offset) + row_offsets[r]));
        entries.of[thread_index()][r] = sign * mass * slope_at(Real(cost), Real(task.power));
      }
    }
    __syncthreads();
    for (int j = warp_index(); j < count; j += kWarps) {
      const Real partner = partners(first + j, k);
      TORCHOT_UNROLL
      for (int r = 0; r < kRows; ++r) {
        sums[r] += entries.of[j][r] * direction<Real>(kMetric, own[r] - partner);
      }
    }
    __syncthreads();
  }
}

extern "C" __global__ void __launch_bounds__(kThreads) pull_clouds(const __grid_constant__ GradientTask task) {
  __shared__ Entries entries;
  const bool is_second = blockIdx.x >= task.first_cloud_blocks;
  const Cloud& cloud = task.clouds[is_second];
  const unsigned block = unsigned(blockIdx.x - is_second * task.first_cloud_blocks);
  const unsigned slices = unsigned(ceil_div(task.dim, kWarp));
  const unsigned groups = unsigned(ceil_div(cloud.n, kRows));
  const Index item = block / slices / groups;
  const Index first_row = Index(block / slices % groups) * kRows;
  const Index coordinate = Index(block % slices) * kWarp + lane();
  const Index k = minimum(coordinate, task.dim - 1);

  Real own[kRows];
  Real sums[kRows] = {};
  TORCHOT_UNROLL
  for (int r = 0; r < kRows; ++r) {
    own[r] = cloud.points.of_item(item)(minimum(first_row + r, cloud.n - 1), k);
  }
  // The self term counts minus a half, and has the cloud on both its sides.
  TORCHOT_ROLLED
  for (int is_self = 0; is_self < 2; ++is_self) {
    const Pull& pull = is_self ? cloud.self : cloud.cross;
    add_pull(task, pull, item, cloud.n, first_row, k, is_self ? -1 : 1, own, sums, entries);
  }

  TORCHOT_UNROLL
  for (int r = 0; r < kRows; ++r) entries.of[thread_index()][r] = sums[r];
  __syncthreads();
  const Index row = first_row + warp_index();
  if (row >= cloud.n || coordinate >= task.dim) return;
  Real total = 0;
  TORCHOT_UNROLL
  for (int warp = 0; warp < kWarps; ++warp) {
    total += entries.of[warp * kWarp + lane()][warp_index()];
  }
  cloud.gradient[(item * cloud.n + row) * task.dim + coordinate] = task.upstream[item * task.upstream_stride] * total;
}

}  // namespace torchot::cuda::solve
