// The loops that run the instructions of a recorded program, on padded arrays of doubles.
#pragma once

#include "cpu/simd/vector.h"

namespace torchot::cpu {
namespace {

constexpr int kDoubles = kLanes<double>;

template <Op op>
void on_scalars(const Step& step) {
  store(step.out, evaluate<op, Math<double>>(load(step.operands[0]), load(step.operands[1]), load(step.operands[2])));
}

// Bit k of `arrays` is set if operand k is one.
template <Op op, int arrays>
void on_arrays(const Step& step) {
  const double *const x = step.operands[0], *const y = step.operands[1], *const z = step.operands[2];
  const Vec<double> first_x = load(x), first_y = load(y), first_z = load(z);
  double* const out = step.out;
  for (Index panel = 0, size = *step.size; panel < size; panel += kPanel) {
    _Pragma("GCC unroll 2") for (Index k = panel; k < panel + kPanel; k += kDoubles)
      store(out + k, evaluate<op, Math<double>>(arrays & 1 ? load(x + k) : first_x, arrays & 2 ? load(y + k) : first_y,
                                                arrays & 4 ? load(z + k) : first_z));
  }
}

void sum_array(const Step& step) {
  const double* const x = step.operands[0];
  const Index size = *step.size;
  Vec<double> even = {}, odd = {};
  Index k = 0;
  for (; k + 2 * kDoubles <= size; k += 2 * kDoubles) even += load(x + k), odd += load(x + k + kDoubles);
  double total = lane_sum<double>(even + odd);
  for (; k < size; ++k) total += x[k];
  store(step.out, splat(total));
}

struct LoopChooser {
  bool gives_array;
  int arrays;
  Loop& chosen;

  template <Op op, int candidate = 0>
  void each() const {
    constexpr int kUsed = op == Op::where ? 7 : op == Op::copy || op > Op::where ? 1 : 3;
    if ((arrays & kUsed) == candidate) chosen = gives_array ? on_arrays<op, candidate> : on_scalars<op>;
    else if constexpr (candidate < kUsed) each<op, candidate + 1>();
  }
  void sum() const { chosen = sum_array; }
};

Loop loop_for(Op op, bool gives_array, int arrays) {
  Loop chosen = nullptr;
  dispatch(op, LoopChooser{gives_array, arrays, chosen});
  return chosen;
}

}  // namespace
}  // namespace torchot::cpu
