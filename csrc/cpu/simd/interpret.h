// Runs the instructions of a recorded program on padded arrays of doubles.
#pragma once

#include "cpu/simd/vector.h"

namespace torchot::cpu {
namespace {

struct InstructionRunner {
  static constexpr int kWidth = kLanes<double>;
  const Register &out, &first, &second, &third;

  template <Op op>
  TORCHOT_INLINE void each() const {
    const double *x = first.data, *y = second.data, *z = third.data;
    const Index x_step = first.is_array * kWidth, y_step = second.is_array * kWidth, z_step = third.is_array * kWidth;
    for (double *target = out.data, *end = target + out.size; target < end; target += kWidth) {
      store(target, evaluate<op, Math<double>>(load(x), load(y), load(z)));
      x += x_step, y += y_step, z += z_step;
    }
  }

  TORCHOT_INLINE void sum() const {
    Vec<double> partial = {};
    Index k = 0;
    for (; k + kWidth <= first.size; k += kWidth) partial += load(first.data + k);
    double total = lane_sum<double>(partial);
    for (; k < first.size; ++k) total += first.data[k];
    store(out.data, splat(total));
  }
};

void run_instructions(const Instruction* instructions, Index count, const Register* registers) {
  for (const Instruction* i = instructions; i < instructions + count; ++i)
    dispatch(i->op, InstructionRunner{registers[i->out], registers[i->first], registers[i->second], registers[i->third]});
}

}  // namespace
}  // namespace torchot::cpu
