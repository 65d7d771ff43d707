// Loads, stores, atomics and asynchronous copies, each checked for its space, its bounds and its alignment.
#include <cinttypes>
#include <map>

#include "formats.h"

namespace standin {
namespace {

std::map<uint64_t, uint64_t> allocations;  // From each address to its bytes.

// An allocation or a variable. A local variable lies `lane_stride` further on for each lane.
struct Region {
  uint64_t address = 0, bytes = 0;
  char* host = nullptr;
  uint64_t lane_stride = 0;

  bool holds(uint64_t start, uint64_t length) const {
    return start - address < bytes && start - address + length <= bytes;
  }
  char* at(int lane, uint64_t start) const { return host + lane * lane_stride + (start - address); }
};

Region find_allocation(uint64_t address, uint64_t bytes) {
  auto after = allocations.upper_bound(address);
  if (after != allocations.begin()) {
    const auto [start, size] = *--after;
    const Region region{start, size, reinterpret_cast<char*>(start)};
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

 private:
  __attribute__((noinline)) Region find(int lane, uint64_t address) const {
    warp_.lane = lane;
    const bool is_global = space_ == Space::kGlobal || (space_ == Space::kGeneric && !(address & kWindowTag));
    const Region region =
        is_global ? find_allocation(address, bytes_) : find_variable(warp_, space_, address, bytes_, writes_);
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

template <class Word>
void load(const Instruction& instruction, Warp& warp, Mask active) {
  const int count = instruction.outputs;
  const uint64_t* base = warp.in(instruction, 0);
  const uint64_t offset = instruction.offsets[0];
  Locator locator(warp, instruction.space, count * sizeof(Word), false);
  const char* places[kLanes];
  each_lane(active, [&](int lane) { places[lane] = locator(lane, base[lane] + offset); });
  for (int k = 0; k < count; ++k) {
    uint64_t* out = warp.out(instruction, k);
    each_lane(active, [&](int lane) {
      Word word;
      memcpy(&word, places[lane] + k * sizeof word, sizeof word);
      out[lane] = word;
    });
  }
}

template <class Word>
void store(const Instruction& instruction, Warp& warp, Mask active) {
  const int count = instruction.inputs - 1;
  Locator locator(warp, instruction.space, count * sizeof(Word), true);
  each_lane(active, [&](int lane) {
    char* place = locator(lane, warp.in(instruction, 0)[lane] + instruction.offsets[0]);
    for (int k = 0; k < count; ++k) memcpy(place + k * sizeof(Word), warp.in(instruction, k + 1) + lane, sizeof(Word));
  });
}

enum Atomic { kAdd, kMin, kMax, kAnd, kOr, kXor, kExchange, kCompareAndSwap, kIncrement, kDecrement };

uint64_t updated(const Instruction& instruction, uint64_t old, uint64_t b, uint64_t c) {
  const Type type = instruction.type;
  const Extend extend(type);
  switch (Atomic(instruction.variant)) {
    case kAdd:
      if (type.is_integer()) return old + b;
      if (type.bits == 64) return bit_cast<uint64_t>(bit_cast<double>(old) + bit_cast<double>(b));
      return Single(true).store(Single(true).load(old) + Single(true).load(b));
    case kMin:
      return extend.rank(old) < extend.rank(b) ? old : b;
    case kMax:
      return extend.rank(old) < extend.rank(b) ? b : old;
    case kAnd:
      return old & b;
    case kOr:
      return old | b;
    case kXor:
      return old ^ b;
    case kExchange:
      return b;
    case kCompareAndSwap:
      return extend(old) == extend(b) ? c : old;
    case kIncrement:
      return old >= extend(b) ? 0 : old + 1;
    case kDecrement:
      return old == 0 || old > extend(b) ? b : old - 1;
  }
  return old;
}

void atomic(const Instruction& instruction, Warp& warp, Mask active) {
  const int bytes = instruction.type.bits / 8;
  Locator locator(warp, instruction.space, bytes, true);
  each_lane(active, [&](int lane) {
    char* place = locator(lane, warp.in(instruction, 0)[lane] + instruction.offsets[0]);
    uint64_t old = 0;
    memcpy(&old, place, bytes);
    const uint64_t result = updated(instruction, old, warp.in(instruction, 1)[lane], warp.in(instruction, 2)[lane]);
    memcpy(place, &result, bytes);
    if (instruction.outputs) warp.out(instruction, 0)[lane] = old;
  });
}

// A copy may land at any time until it is waited for, so until then its target holds neither the old nor the new.
void start_copy(const Instruction& instruction, Warp& warp, Mask active) {
  each_lane(active, [&](int lane) {
    AsyncCopy copy{lane, warp.committed[lane], int(warp.in(instruction, 2)[lane]), nullptr, {}};
    const uint32_t read = instruction.inputs > 3 ? warp.in(instruction, 3)[lane] : copy.bytes;
    const uint64_t source = warp.in(instruction, 1)[lane] + instruction.offsets[1];
    copy.target =
        locate(warp, lane, Space::kShared, warp.in(instruction, 0)[lane] + instruction.offsets[0], copy.bytes);
    if (copy.bytes > 16 || read > uint32_t(copy.bytes)) fail(CUDA_ERROR_ILLEGAL_INSTRUCTION, "the copy is too long");
    if (read && source % copy.bytes) fail(CUDA_ERROR_MISALIGNED_ADDRESS, "misaligned: a copy from 0x%" PRIx64, source);
    if (read) memcpy(copy.data, find_allocation(source, read).at(lane, source), read);
    memset(copy.target, 0xff, copy.bytes);
    warp.copies.push_back(copy);
  });
}

void commit_copies(const Instruction&, Warp& warp, Mask active) {
  each_lane(active, [&](int lane) { ++warp.committed[lane]; });
}

void await_copies(const Instruction& instruction, Warp& warp, Mask active) {
  if (!instruction.inputs) commit_copies(instruction, warp, active);
  const int pending = instruction.inputs ? warp.in(instruction, 0)[0] : 0;
  size_t kept = 0;
  for (const AsyncCopy& copy : warp.copies) {
    if (active >> copy.lane & 1 && copy.batch < warp.committed[copy.lane] - pending) {
      memcpy(copy.target, copy.data, copy.bytes);
    } else {
      warp.copies[kept++] = copy;
    }
  }
  warp.copies.resize(kept);
}

Handler decode_copy(Opcode& opcode, const Instruction& instruction) {
  if (opcode.take("commit_group")) return commit_copies;
  if (opcode.take("wait_group") || opcode.take("wait_all")) return await_copies;
  opcode.take_one_of({"ca", "cg"});
  const bool is_known = instruction.space == Space::kShared && opcode.take("global");
  return is_known ? start_copy : nullptr;
}

Handler decode_load(Type type) {
  const bool is_signed = type.kind == Type::kSigned;
  if (type.bits == 8) return is_signed ? load<int8_t> : load<uint8_t>;
  if (type.bits == 16) return is_signed ? load<int16_t> : load<uint16_t>;
  if (type.bits == 32) return is_signed ? load<int32_t> : load<uint32_t>;
  return load<uint64_t>;
}

}  // namespace

void add_allocation(uint64_t address, uint64_t bytes) { allocations[address] = bytes; }

void remove_allocation(uint64_t address) { allocations.erase(address); }

char* locate(Warp& warp, int lane, Space space, uint64_t address, uint64_t bytes) {
  return Locator(warp, space, bytes, false)(lane, address);
}

Handler decode_memory(Opcode& opcode, Instruction& instruction) {
  constexpr Space kSpaces[] = {Space::kGeneric, Space::kShared, Space::kShared,   Space::kGlobal,
                               Space::kGlobal,  Space::kLocal,  Space::kParameter};
  instruction.space = kSpaces[1 + opcode.take_one_of({"shared", "shared::cta", "global", "const", "local", "param"})];
  // One thread runs at a time and there are no caches, so orderings, scopes and hints change nothing.
  while (opcode.take_one_of({"volatile", "relaxed", "acquire", "release", "acq_rel", "sc", "weak", "cta", "gpu", "gl",
                             "sys", "nc", "L1::no_allocate", "L1::evict_first", "L1::evict_last", "L2::64B", "L2::128B",
                             "L2::256B"}) >= 0) {
  }
  if (opcode.is("membar") || opcode.is("fence")) return [](const Instruction&, Warp&, Mask) {};
  if (opcode.is("cp")) return opcode.take("async") ? decode_copy(opcode, instruction) : nullptr;
  const Type type = instruction.type = opcode.take_type();
  if (type.bits < 8) return nullptr;
  if (opcode.is("atom") || opcode.is("red")) {
    instruction.variant = opcode.take_one_of({"add", "min", "max", "and", "or", "xor", "exch", "cas", "inc", "dec"});
    return instruction.variant >= 0 && type.bits >= 32 ? atomic : nullptr;
  }
  opcode.take_one_of({"ca", "cg", "cs", "lu", "cv", "wb", "wt"});
  opcode.take_one_of({"v2", "v4", "v8"});
  if (opcode.is("ld") || opcode.is("ldu")) return decode_load(type);
  if (!opcode.is("st")) return nullptr;
  if (type.bits <= 16) return type.bits == 8 ? store<uint8_t> : store<uint16_t>;
  return type.bits == 32 ? store<uint32_t> : store<uint64_t>;
}

}  // namespace standin
