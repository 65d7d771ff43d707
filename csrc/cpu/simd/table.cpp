// Built once for each instruction set, with TORCHOT_TABLE naming the result.
#include "cpu/simd/interpret.h"
#include "cpu/simd/pulls.h"
#include "cpu/simd/sparse.h"
#include "cpu/simd/sweep.h"

namespace torchot::cpu {
namespace {

void exp2_in_place(double* data, Index count) {
  for (Index k = 0; k < count; k += kLanes<double>) store(data + k, Math<double>::exp2(load(data + k)));
}

void log2_in_place(double* data, Index count) {
  for (Index k = 0; k < count; k += kLanes<double>) store(data + k, Math<double>::log2(load(data + k)));
}

// Exponentials and nothing else: the limit that the benchmarks hold a sweep against.
template <class T>
double exp2_loop(Index count) {
  Vec<T> sums[kGroup] = {}, x[kGroup];
  TORCHOT_EACH_ROW for (int lane = 0; lane < kLanes<T>; ++lane) x[r][lane] = T(-r - 0.1 * lane);
  for (Index k = 0; k < count; k += kTile<T>) TORCHOT_EACH_ROW sums[r] += Math<T>::exp2_bounded(x[r] -= T(1e-6));
  return lane_sum<T>(sums[0] + sums[1] + sums[2] + sums[3]);
}

template <class T>
constexpr TypedKernels<T> kTyped = {kLanes<T>, sweep_rows<T>, reduce_rows<T>, exp2_loop<T>,
                                    add_centre<T>, add_conductances<T>, sum_row<T>};

}  // namespace

const Kernels TORCHOT_TABLE = {kTyped<float>, kTyped<double>, loop_for, exp2_in_place, log2_in_place,
                                project_group, project_list};

}  // namespace torchot::cpu
