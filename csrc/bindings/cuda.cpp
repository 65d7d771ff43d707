// The module torchot._cuda. Importing it starts no CUDA context.
#include "bindings/convert.h"
#include "cuda/entry.h"

using namespace torchot;
using namespace torchot::bindings;

namespace {

using DeviceTuple = std::tuple<int, Address, Index, bool>;
using MachineTuple = std::tuple<std::array<Address, 3>, int, Address, int, int, int, std::array<int, 9>>;

cuda::Device to_device(const DeviceTuple& tuple) {
  return {std::get<0>(tuple), pointer<void>(std::get<1>(tuple)), std::get<2>(tuple), std::get<3>(tuple)};
}

cuda::Machine to_machine(const MachineTuple& tuple) {
  const auto& [banks, scalars, code, setup_length, step_length, penalty, ports] = tuple;
  const auto& [a, b, g, reg, shift, rho, running, f, columns] = ports;
  return {{pointer<double>(banks[0]), pointer<double>(banks[1]), pointer<double>(banks[2])},
          scalars, pointer<Instruction>(code), setup_length, step_length, Penalty(penalty),
          a, b, g, reg, shift, rho, running, f, columns};
}

}  // namespace

NB_MODULE(_cuda, module) {
  const nb::call_guard<nb::gil_scoped_release> without_gil;  // a launch waits when the stream's queue is full
  module.attr("MOST_SCALARS") = cuda::kMostScalars;

  module.def("is_small", [](const DeviceTuple& device, const CostTuple& cost) {
    return cuda::is_small(to_device(device), to_cost(cost));
  });
  module.def("sweep_scratch", [](const DeviceTuple& device, const CostTuple& cost) {
    return cuda::sweep_scratch(to_device(device), to_cost(cost));
  });
  module.def("reduce_scratch", [](const DeviceTuple& device, const CostTuple& cost, const ReductionTuple& reduction) {
    return cuda::reduce_scratch(to_device(device), to_cost(cost), to_reduction(reduction));
  });

  module.def("reduce", [](const DeviceTuple& device, const CostTuple& cost, const ReductionTuple& reduction, Address scratch) {
    cuda::reduce(to_device(device), to_cost(cost), to_reduction(reduction), pointer<double>(scratch));
  }, without_gil);

  module.def("sweep", [](const DeviceTuple& device, const CostTuple& cost, Address a, Address b, const SweepTuple& sweep, Address scratch) {
    cuda::sweep(to_device(device), to_cost(cost), pointer<double>(a), pointer<double>(b), to_sweep(sweep), pointer<double>(scratch));
  }, without_gil);

  module.def("start", [](const DeviceTuple& device, const CostTuple& cost, const MachineTuple& machine,
                         const std::vector<int>& targets, const std::vector<std::pair<Address, double>>& sources) {
    cuda::Inputs inputs;
    for (const auto& [address, number] : sources) inputs.emplace_back(targets.at(inputs.size()), Input{pointer<double>(address), number});
    cuda::start(to_device(device), to_cost(cost), to_machine(machine), inputs);
  }, without_gil);

  module.def("iterate", [](const DeviceTuple& device, const CostTuple& cost, const MachineTuple& machine, Index count, Address scratch) {
    cuda::iterate(to_device(device), to_cost(cost), to_machine(machine), count, pointer<double>(scratch));
  }, without_gil);
}
