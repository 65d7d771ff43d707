// Runs a recorded program for one item in one block, with the scalars in shared memory.
//
// A thread always handles the same elements, and thread 0 all the scalars. So barriers are needed only
// where the program passes between arrays and scalars.
#pragma once

#include "cuda/block.cuh"

namespace torchot::cuda {

TORCHOT_INLINE Extent extent_of(int operand) { return Extent(operand % 4); }

TORCHOT_INLINE Index length_of(const Cost& cost, int operand) {
  return extent_of(operand) == Extent::rows ? cost.n : extent_of(operand) == Extent::columns ? cost.m : 1;
}

// The register of batch item 0, in global memory.
TORCHOT_INLINE double* address_of(const Cost& cost, const Machine& machine, int operand) {
  const Extent extent = extent_of(operand);
  double* const base = extent == Extent::rows ? machine.registers[1] : extent == Extent::columns ? machine.registers[2] : machine.registers[0];
  return base + operand / 4 * cost.batch * length_of(cost, operand);
}

class Interpreter {
 public:
  TORCHOT_DEVICE Interpreter(const Cost& cost, const Machine& machine, Index item) : cost_(cost), machine_(machine), item_(item) {}

  TORCHOT_DEVICE void run(const Instruction* code, int count) {
    for (int slot = threadIdx.x; slot < machine_.scalars; slot += kThreads) scalars()[slot] = stored_scalar(slot);
    bool on_arrays = true;
    for (int line = 0; line < count; ++line) {
      instruction_ = code[line];
      const bool needs_all = instruction_.op == Op::sum || extent_of(instruction_.out) != Extent::scalar;
      if (line == 0 || needs_all != on_arrays) __syncthreads();
      dispatch(instruction_.op, *this);
      on_arrays = extent_of(instruction_.out) != Extent::scalar;
    }
    __syncthreads();
    for (int slot = threadIdx.x; slot < machine_.scalars; slot += kThreads) stored_scalar(slot) = scalars()[slot];
  }

  template <Op op>
  TORCHOT_DEVICE void each() const {
    const Operand x = operand(instruction_.first), y = operand(instruction_.second), z = operand(instruction_.third);
    double* const out = operand(instruction_.out).data;
    TORCHOT_ROLLED for (Index k = threadIdx.x; k < length_of(cost_, instruction_.out); k += kThreads)
      out[k] = evaluate<op, Math<double>>(x[k], y[k], z[k]);
  }

  TORCHOT_DEVICE void sum() const {
    const Operand x = operand(instruction_.first);
    double total = 0;
    for (Index k = threadIdx.x; k < length_of(cost_, instruction_.first); k += kThreads) total += x[k];
    total = across_lanes<kWarp>(total, [](double p, double q) { return p + q; });
    if (threadIdx.x % kWarp == 0) shared_memory[threadIdx.x / kWarp] = total;
    __syncthreads();
    if (threadIdx.x != 0) return;
    for (int warp = 1; warp < kWarpSums; ++warp) total += shared_memory[warp];
    *operand(instruction_.out).data = total;
  }

 private:
  struct Operand {
    double* data;
    bool is_array;
    TORCHOT_DEVICE double operator[](Index k) const { return data[is_array ? k : 0]; }
  };

  static TORCHOT_DEVICE double* scalars() { return shared_memory + kWarpSums; }
  TORCHOT_DEVICE double& stored_scalar(int slot) const { return machine_.registers[0][slot * cost_.batch + item_]; }

  TORCHOT_DEVICE Operand operand(int code) const {
    if (extent_of(code) == Extent::scalar) return {scalars() + code / 4, false};
    return {address_of(cost_, machine_, code) + item_ * length_of(cost_, code), true};
  }

  const Cost& cost_;
  const Machine& machine_;
  const Index item_;
  Instruction instruction_{};
};

}  // namespace torchot::cuda
