#include "cpu/entry.h"
#include "cpu/item.h"
#include "cpu/sweeper.h"

namespace torchot::cpu {
namespace {

// The registers of one thread, reused for each item that it takes.
class Machine {
 public:
  Machine(const Cost& cost, const Program& program) : cost_(cost), program_(program) {
    Index total = 0;
    for (const Extent extent : program.extents) total += round_up(length(extent), kPanel);
    double* free = memory_.fill(total, 0);
    for (const Extent extent : program.extents) {
      registers_.push_back({free, 1, extent != Extent::scalar});
      free += round_up(length(extent), kPanel);
    }
    for (const auto& [index, number] : program.constants) std::fill_n(at(index), kPanel, number);
  }

  void load(Index item, const std::vector<Input>& inputs) {
    for (std::size_t k = 0; k < inputs.size(); ++k) {
      const int index = program_.inputs[k];
      const Index count = length(program_.extents[index]);
      const double* const data = inputs[k].data ? inputs[k].data + item * count : nullptr;
      if (data && registers_[index].is_array) std::copy_n(data, count, at(index));
      else std::fill_n(at(index), round_up(count, kPanel), data ? *data : inputs[k].number);
    }
    n_ = unpadded(at(program_.a), cost_.n, 0), m_ = unpadded(at(program_.b), cost_.m, 0);
    for (std::size_t index = 0; index < registers_.size(); ++index)
      if (registers_[index].is_array) registers_[index].size = program_.extents[index] == Extent::rows ? n_ : m_;
    std::fill_n(at(program_.f), n_, 0.0), std::fill_n(at(program_.columns), m_, 0.0);
  }

  void run(const Context& context, Sweeper& sweeper, Index item) {
    execute(context, program_.setup);
    if (*at(program_.running) == 0) return;
    sweeper.load(context, item, at(program_.a), n_, at(program_.b), m_);
    const Swept out{at(program_.f), at(program_.columns), program_.ascent < 0 ? nullptr : at(program_.ascent)};
    while (*at(program_.running) != 0 && !context.interrupt.raised()) {
      const Stage stage{program_.penalty, *at(program_.reg), *at(program_.shift), *at(program_.rho)};
      sweeper.sweep(context, at(program_.g), stage, out);
      execute(context, program_.step);
    }
  }

  void save(Index item, const std::vector<double*>& outputs) {
    for (std::size_t k = 0; k < outputs.size(); ++k) {
      const int index = program_.outputs[k];
      const Index count = length(program_.extents[index]);
      std::fill(std::copy_n(at(index), registers_[index].size, outputs[k] + item * count), outputs[k] + (item + 1) * count, 0.0);
    }
  }

 private:
  Index length(Extent extent) const { return extent == Extent::rows ? cost_.n : extent == Extent::columns ? cost_.m : 1; }
  double* at(int index) const { return registers_[index].data; }
  void execute(const Context& context, const std::vector<Instruction>& instructions) {
    context.kernels.run(instructions.data(), Index(instructions.size()), registers_.data());
  }

  const Cost& cost_;
  const Program& program_;
  Buffer<double> memory_;
  std::vector<Register> registers_;
  Index n_ = 0, m_ = 0;
};

}  // namespace

void iterate(const Context& context, const Cost& cost, const Program& program, const std::vector<Input>& inputs,
             const std::vector<double*>& outputs, Index budget_bytes) {
  const Index share = budget_bytes / item_workers(context.threads, cost);
  for_each_item(context, cost, [&](const Context& inner, const NextItem& next) {
    Machine machine(cost, program);
    const auto sweeper = (program.ascent < 0 ? Sweeper::create : Sweeper::create_quadratic)(cost, share);
    for (Index item; (item = next()) >= 0;) {
      machine.load(item, inputs);
      machine.run(inner, *sweeper, item);
      machine.save(item, outputs);
    }
  });
}

}  // namespace torchot::cpu
