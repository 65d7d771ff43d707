// The whole-batch calls that the bindings expose.
#pragma once

#include "cpu/threads.h"

namespace torchot::cpu {

void reduce(const Context& context, const Cost& cost, const Reduction& reduction);

// Runs the program to its end for each item. Outputs must start as zeros, which the padding keeps.
void iterate(const Context& context, const Cost& cost, const Program& program, const std::vector<Input>& inputs,
             const std::vector<double*>& outputs, Index budget_bytes);

}  // namespace torchot::cpu
