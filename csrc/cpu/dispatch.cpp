#include <stdexcept>

#include "cpu/kernels.h"

namespace torchot::cpu {
namespace {

using Catalogue = std::vector<std::pair<std::string, const Kernels*>>;

const Catalogue& supported() {
  static const Catalogue catalogue = [] {
    Catalogue found;
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw"))
      found.emplace_back("avx512", &avx512_kernels);
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
      found.emplace_back("avx2", &avx2_kernels);
#endif
    found.emplace_back("portable", &portable_kernels);
    return found;
  }();
  return catalogue;
}

}  // namespace

std::vector<std::string> instruction_sets() {
  std::vector<std::string> names;
  for (const auto& entry : supported()) names.push_back(entry.first);
  return names;
}

const Kernels& kernels_for(const std::string& instruction_set) {
  for (const auto& [name, kernels] : supported())
    if (name == instruction_set) return *kernels;
  throw std::invalid_argument("this processor cannot run the instruction set " + instruction_set);
}

}  // namespace torchot::cpu
