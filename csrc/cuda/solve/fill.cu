// Stores the costs of up to three pairs of clouds in one launch.
//
// It is tiled like a matrix product, but multiplies differences and not the points themselves. That takes twice the
// arithmetic, and nothing cancels. So a solve stays in float32 where the rounding of |x|² + |y|² - 2<x, y> would have
// sent every sweep to float64.
#include "cuda/solve/block.cuh"

namespace torchot::cuda::solve {

using Real = REAL;
constexpr Metric kMetric = Metric(METRIC);
constexpr int kMostTerms = 3;
// A block is kSide x kSide threads, each with kOwn x kOwn pairs.
constexpr int kSide = 16, kOwn = 4, kTile = kSide * kOwn, kThreads = kSide * kSide;
// The coordinates pass through shared memory this many at a time.
constexpr int kDepth = 16;

struct Term {
  Array<Real> x, y;
  Index n, m;
  Real* costs;        // (batch, n, m)
  Index first_block;  // of those that work on this term
};

struct FillTask {
  Term terms[kMostTerms];
  Index dim;
  double power;
};

struct alignas(16) Coordinates {
  Real of[kDepth][kTile + kOwn];  // the padding spreads a point's coordinates over the memory banks

  // Past the last point comes the last one again, whose costs are not written.
  TORCHOT_DEVICE void load(const Array<Real>& points, Index size, Index first_point, Index first_coordinate,
                           int depth) {
    const int k = thread_index() % kDepth;
    TORCHOT_UNROLL
    for (int turn = 0; turn < kTile * kDepth / kThreads; ++turn) {
      const int point = (turn * kThreads + thread_index()) / kDepth;
      if (k < depth) of[k][point] = points(minimum(first_point + point, size - 1), first_coordinate + k);
    }
  }
};

// Kahan's summation, without which the error would grow with the dimension, past what the solver allows for.
struct CompensatedSum {
  Real total = 0, excess = 0;

  TORCHOT_DEVICE void add(Real term) {
    const Real corrected = term - excess;
    const Real next = total + corrected;
    excess = (next - total) - corrected;
    total = next;
  }
};

TORCHOT_DEVICE void add_coordinates(const Coordinates& xs, const Coordinates& ys, int depth,
                                    CompensatedSum (&sums)[kOwn][kOwn]) {
  const int row = thread_index() / kSide * kOwn;
  const int column = thread_index() % kSide * kOwn;
  Real parts[kOwn][kOwn] = {};
  for (int k = 0; k < depth; ++k) {
    TORCHOT_UNROLL
    for (int pair = 0; pair < kOwn * kOwn; ++pair) {
      Real& part = parts[pair / kOwn][pair % kOwn];
      part = add_term<kMetric, Math<Real>>(part, xs.of[k][row + pair / kOwn] - ys.of[k][column + pair % kOwn]);
    }
  }
  TORCHOT_UNROLL
  for (int pair = 0; pair < kOwn * kOwn; ++pair) {
    sums[pair / kOwn][pair % kOwn].add(parts[pair / kOwn][pair % kOwn]);
  }
}

extern "C" __global__ void __launch_bounds__(kThreads) fill_costs(const __grid_constant__ FillTask task) {
  __shared__ Coordinates xs, ys;
  int number = kMostTerms - 1;
  while (blockIdx.x < task.terms[number].first_block) --number;
  const Term& term = task.terms[number];
  const unsigned tile = unsigned(blockIdx.x - term.first_block);
  const unsigned row_tiles = unsigned(ceil_div(term.n, kTile));
  const unsigned column_tiles = unsigned(ceil_div(term.m, kTile));
  const Index item = tile / column_tiles / row_tiles;
  const Index first_row = Index(tile / column_tiles % row_tiles) * kTile;
  const Index first_column = Index(tile % column_tiles) * kTile;

  CompensatedSum sums[kOwn][kOwn];
  TORCHOT_ROLLED
  for (Index first = 0; first < task.dim; first += kDepth) {
    const int depth = int(minimum<Index>(kDepth, task.dim - first));
    xs.load(term.x.of_item(item), term.n, first_row, first, depth);
    ys.load(term.y.of_item(item), term.m, first_column, first, depth);
    __syncthreads();
    add_coordinates(xs, ys, depth, sums);
    __syncthreads();
  }
  TORCHOT_UNROLL
  for (int pair = 0; pair < kOwn * kOwn; ++pair) {
    const Index row = first_row + thread_index() / kSide * kOwn + pair / kOwn;
    const Index column = first_column + thread_index() % kSide * kOwn + pair % kOwn;
    if (row >= term.n || column >= term.m) continue;
    const Real sum = sums[pair / kOwn][pair % kOwn].total;
    term.costs[(item * term.n + row) * term.m + column] = profile<Math<Real>>(kMetric, sum, Real(task.power));
  }
}

}  // namespace torchot::cuda::solve
