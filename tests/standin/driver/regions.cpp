// The allocations and the variables that a kernel may touch.
#include "regions.h"

#include <map>

namespace standin {
namespace {

std::map<uint64_t, uint64_t> allocations;  // From each address to its bytes.
// For each allocation that this launch may have written, whether each of its bytes starts a word that it has.
std::map<uint64_t, std::vector<char>> written_words;

char* record_of_writes(uint64_t start, uint64_t size, bool writes) {
  if (!writes && !written_words.count(start)) return nullptr;
  std::vector<char>& record = written_words[start];
  record.resize(size);
  return record.data();
}

}  // namespace

Region find_allocation(uint64_t address, uint64_t bytes, bool writes) {
  auto after = allocations.upper_bound(address);
  if (after != allocations.begin()) {
    const auto [start, size] = *--after;
    const Region region{start, size, reinterpret_cast<char*>(start), 0, record_of_writes(start, size, writes)};
    if (region.holds(address, bytes)) return region;
    if (address - start < size + 4096) {
      fail(CUDA_ERROR_ILLEGAL_ADDRESS,
           "out of bounds: %" PRIu64 " bytes at offset %" PRIu64 " of an allocation of %" PRIu64, bytes,
           address - start, size);
    }
  }
  fail(CUDA_ERROR_ILLEGAL_ADDRESS, "out of bounds: 0x%" PRIx64 " is in no live allocation of the device", address);
}

Region find_variable(const Warp& warp, Space space, uint64_t address, uint64_t bytes, bool writes) {
  const Launch& launch = *warp.launch;
  const Kernel& kernel = *launch.kernel;
  const uint64_t tag = space == Space::kGeneric ? kWindowTag : 0;
  const uint64_t index = ((address - tag) >> kWindowBits) - 1;
  if (index >= kernel.variables.size())
    fail(CUDA_ERROR_ILLEGAL_ADDRESS, "out of bounds: 0x%" PRIx64 " is in no variable", address);
  const Variable& variable = kernel.variables[index];
  Region region{variable.address + tag, variable.is_dynamic ? launch.dynamic_bytes : variable.bytes};
  if (!region.holds(address, bytes)) {
    fail(CUDA_ERROR_ILLEGAL_ADDRESS, "out of bounds: %" PRIu64 " bytes at offset %" PRId64 " of %s, which has %" PRIu64,
         bytes, int64_t(address - region.address), variable.name.c_str(), region.bytes);
  }
  const bool is_argument = space == Space::kParameter && variable.space == Space::kLocal;
  if (!(tag || space == variable.space || is_argument) || (writes && variable.space == Space::kParameter)) {
    fail(CUDA_ERROR_INVALID_ADDRESS_SPACE, "%s cannot be reached in that way", variable.name.c_str());
  }
  if (variable.space == Space::kShared) {
    region.host = warp.shared + (variable.is_dynamic ? kernel.shared_bytes : variable.offset);
  } else if (variable.space == Space::kLocal) {
    region.host = warp.local + variable.offset;
    region.lane_stride = kernel.local_bytes;
  } else {
    region.host = const_cast<char*>(launch.parameters.data()) + variable.offset;
  }
  return region;
}

void add_allocation(uint64_t address, uint64_t bytes) { allocations[address] = bytes; }

void remove_allocation(uint64_t address) { allocations.erase(address); }

void forget_writes() { written_words.clear(); }

char* locate(Warp& warp, int lane, Space space, uint64_t address, uint64_t bytes) {
  return Locator(warp, space, bytes, false)(lane, address);
}

}  // namespace standin
