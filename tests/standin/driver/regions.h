// Turns a device's address into the host's, after checking its space, its bounds and its alignment.
#pragma once

#include <cinttypes>

#include "machine.h"

namespace standin {

// An allocation or a variable. A local variable lies `lane_stride` further on for each lane.
struct Region {
  uint64_t address = 0, bytes = 0;
  char* host = nullptr;
  uint64_t lane_stride = 0;
  char* written = nullptr;

  bool holds(uint64_t start, uint64_t length) const {
    return start - address < bytes && start - address + length <= bytes;
  }
  char* at(int lane, uint64_t start) const { return host + lane * lane_stride + (start - address); }
};

Region find_allocation(uint64_t address, uint64_t bytes, bool writes);
Region find_variable(const Warp& warp, Space space, uint64_t address, uint64_t bytes, bool writes);

// Finds the accesses of one instruction. They mostly fall in one region, so it remembers the last.
class Locator {
 public:
  Locator(Warp& warp, Space space, uint64_t bytes, bool writes)
      : warp_(warp), space_(space), bytes_(bytes), writes_(writes) {}

  char* operator()(int lane, uint64_t address) {
    if (space_ > Space::kGlobal) address = uint32_t(address);
    if (!region_.holds(address, bytes_) || address & (bytes_ - 1)) region_ = find(lane, address);
    return region_.at(lane, address);
  }

  // The flag of a word of the last access, if this launch has written to its allocation.
  char* written(const char* place) const {
    return region_.written ? region_.written + (place - region_.host) : nullptr;
  }

 private:
  __attribute__((noinline)) Region find(int lane, uint64_t address) const {
    warp_.lane = lane;
    const bool is_global = space_ == Space::kGlobal || (space_ == Space::kGeneric && !(address & kWindowTag));
    const Region region =
        is_global ? find_allocation(address, bytes_, writes_) : find_variable(warp_, space_, address, bytes_, writes_);
    if (address % bytes_)
      fail(CUDA_ERROR_MISALIGNED_ADDRESS, "misaligned: %" PRIu64 " bytes at 0x%" PRIx64, bytes_, address);
    return region;
  }

  Warp& warp_;
  const Space space_;
  const uint64_t bytes_;
  const bool writes_;
  Region region_;
};

}  // namespace standin
