// A solver's vector arithmetic, as recorded by torchot/_program, and the meaning of each operation.
//
// The kernels run `setup`, then a sweep and `step` in turn until `running` is zero. They know no solver.
#pragma once

#include <vector>

#include "common/arguments.h"

namespace torchot {

// Mirrored by `Op` and `Extent` in torchot/_program/code.py. Truth values are 0 and 1.
enum class Op : int {
  copy, add, subtract, multiply, divide, minimum, maximum, less, less_equal, where, abs, sqrt, log, exp, sum,
};
enum class Extent : int { scalar, rows, columns };

struct Instruction {
  Op op;
  int out, first, second, third;
};

struct Program {
  std::vector<Extent> extents;  // of each register
  std::vector<std::pair<int, double>> constants;
  std::vector<int> inputs, outputs;
  std::vector<Instruction> setup, step;
  Penalty penalty;
  int a, b, g, reg, shift, rho, running;  // read by the sweep
  int f, columns;                         // written by the sweep
  int ascent;                             // written by the quadratic sweep, and -1 for the entropic one
};

// A (batch, extent) array or, where `data` is null, one number.
struct Input {
  const double* data;
  double number;
};

// Every operation but `sum`, element by element. Minimum and maximum keep a NaN, as torch's do.
template <Op op, class Math, class V>
TORCHOT_INLINE V evaluate(V x, [[maybe_unused]] V y, [[maybe_unused]] V z) {
  if constexpr (op == Op::add) return x + y;
  else if constexpr (op == Op::subtract) return x - y;
  else if constexpr (op == Op::multiply) return x * y;
  else if constexpr (op == Op::divide) return x / y;
  else if constexpr (op == Op::minimum) return x != x ? x : (x < y ? x : y);
  else if constexpr (op == Op::maximum) return x != x ? x : (x > y ? x : y);
  else if constexpr (op == Op::less) return x < y ? V{} + 1.0 : V{};
  else if constexpr (op == Op::less_equal) return x <= y ? V{} + 1.0 : V{};
  else if constexpr (op == Op::where) return x != 0.0 ? y : z;
  else if constexpr (op == Op::abs) return Math::abs(x);
  else if constexpr (op == Op::sqrt) return Math::sqrt(x);
  else if constexpr (op == Op::log) return kLn2 * Math::log2(x);
  else if constexpr (op == Op::exp) return Math::exp2(kLog2E * x);
  else return x;
}

// Calls `run.template each<op>()`, so that the loop over elements is compiled for each operation.
#ifdef __CUDACC__
#pragma nv_exec_check_disable
#endif
template <class Runner>
TORCHOT_INLINE void dispatch(Op op, const Runner& run) {
  switch (op) {
#define TORCHOT_CASE(name) case Op::name: return run.template each<Op::name>();
    TORCHOT_CASE(copy) TORCHOT_CASE(add) TORCHOT_CASE(subtract) TORCHOT_CASE(multiply)
    TORCHOT_CASE(divide) TORCHOT_CASE(minimum) TORCHOT_CASE(maximum) TORCHOT_CASE(less)
    TORCHOT_CASE(less_equal) TORCHOT_CASE(where) TORCHOT_CASE(abs) TORCHOT_CASE(sqrt)
    TORCHOT_CASE(log) TORCHOT_CASE(exp)
#undef TORCHOT_CASE
    case Op::sum: return run.sum();
  }
}

}  // namespace torchot
