// The calls that the bindings expose. They queue work on the given stream and return at once.
#pragma once

#include "common/program.h"

namespace torchot::cuda {

struct Device {
  int index;
  void* stream;
  Index blocks;  // enough to fill it; reductions are split until there are this many
  bool prunes;   // the points are sorted into compact tiles, so that far pairs of tiles can be skipped
};

// A program's registers, each (batch, extent), and its code. An operand is 4 * slot + extent.
constexpr int kMostScalars = 512, kMostInputs = 96;
struct Machine {
  double* registers[3];  // by extent
  int scalars;
  const Instruction* code;  // on the device: the setup, then the step
  int setup_length, step_length;
  Penalty penalty;
  int a, b, g, reg, shift, rho, running, f, columns;
};
using Inputs = std::vector<std::pair<int, Input>>;

// Scratch memory, in doubles.
Index reduce_scratch(const Device& device, const Cost& cost, const Reduction& reduction);
Index sweep_scratch(const Device& device, const Cost& cost);

void reduce(const Device& device, const Cost& cost, const Reduction& reduction, double* scratch);
void sweep(const Device& device, const Cost& cost, const double* a, const double* b, const Sweep& sweep, double* scratch);

void start(const Device& device, const Cost& cost, const Machine& machine, const Inputs& inputs);
// Takes up to `count` sweeps and steps for each item that is still running.
void iterate(const Device& device, const Cost& cost, const Machine& machine, Index count, double* scratch);
// Whether one block takes a whole item through `iterate`, in a single launch.
bool is_small(const Device& device, const Cost& cost);

}  // namespace torchot::cuda
