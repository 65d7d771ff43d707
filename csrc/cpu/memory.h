// Aligned blocks of memory. Large ones are kept for the next solve, since faulting in fresh pages takes
// several times as long as the sweep that fills them.
#pragma once

#include <memory>

#include "cpu/kernels.h"

namespace torchot::cpu {

struct Release {
  std::size_t bytes = 0;
  void operator()(void* memory) const;
};
using Block = std::unique_ptr<void, Release>;

Block acquire(std::size_t bytes);

}  // namespace torchot::cpu
