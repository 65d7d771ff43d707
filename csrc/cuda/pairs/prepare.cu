// Lays offsets, points and stored costs out for the loops over pairs. INPUT is the type of the caller's tensors.
#include "cuda/pairs/arguments.cuh"

namespace torchot::cuda {

// The offsets are v or, in a sweep, g + reg log b.
extern "C" __global__ void __launch_bounds__(kBlockThreads)
    write_offsets(const Offsets offsets, const double* v, const double* weights, const double* reg,
                  const double* running, const Tickets tickets, Index batch) {
  tickets.clear();
  const int nodes = offsets.length * offsets.lines;
  const Index item = thread_index() / padded(nodes);
  const int node = int(thread_index() - item * padded(nodes));
  if (item >= batch || (running && running[item] == 0)) return;
  double value = 0;
  if (node < nodes) {
    value = v[item * nodes + node];
    if (weights) value += reg[item] * log(weights[item * nodes + node]);
  }
  offsets.put(item, node, node < nodes, value);
}

// Packs as `PointCosts` reads, with the last point repeated in the padding. Each warp takes a group and, if `boxes`
// is given, writes its low and its high corner.
extern "C" __global__ void __launch_bounds__(kBlockThreads)
    pack_points(const INPUT* points, Index item_stride, Index point_stride, Index coordinate_stride, Real* packed,
                Real* boxes, Index batch, int count, int dim) {
  const Index group = thread_index() / kGroup;
  const Index item = thread_index() / padded(count);
  if (item >= batch) return;
  const int point = lesser(int(thread_index() - item * padded(count)), count - 1);
  TORCHOT_ROLLED
  for (int k = 0; k < dim; ++k) {
    const Real value = Real(points[item * item_stride + point * point_stride + k * coordinate_stride]);
    packed[(group * dim + k) * kGroup + lane()] = value;
    if (!boxes) continue;
    const Real low = -max_over_lanes<kWarp>(-value);
    const Real high = max_over_lanes<kWarp>(value);
    // A NaN must reach every row, so its box is everywhere.
    const bool has_nan = __any_sync(kAllLanes, value != value);
    if (lane() == 0) {
      boxes[2 * group * dim + k] = has_nan ? -infinity<Real>() : low;
      boxes[(2 * group + 1) * dim + k] = has_nan ? infinity<Real>() : high;
    }
  }
}

#if COMPENSATED
// Makes a contiguous copy of a strided matrix, with each cost as two floats.
extern "C" __global__ void __launch_bounds__(kBlockThreads)
    split_costs(const Pairs pairs, Compensated* out, Index batch) {
  const Index line = thread_index() / pairs.m;
  const Index item = line / pairs.n;
  if (item >= batch) return;
  const Index row = line - item * pairs.n;
  const Index column = thread_index() - line * pairs.m;
  const Index place = item * pairs.item_stride + row * pairs.row_stride + column * pairs.column_stride;
  out[thread_index()] = split(static_cast<const double*>(pairs.x)[place]);
}
#endif

}  // namespace torchot::cuda
