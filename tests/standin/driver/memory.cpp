// Loads, stores, atomics and asynchronous copies.
#include "formats.h"
#include "races.h"
#include "regions.h"

namespace standin {
namespace {

template <class Word>
void load(const Instruction& instruction, Warp& warp, Mask active) {
  const int count = instruction.outputs;
  const uint64_t* base = warp.in(instruction, 0);
  const uint64_t offset = instruction.offsets[0];
  Locator locator(warp, instruction.space, count * sizeof(Word), false);
  const char* places[kLanes];
  const char* checked = nullptr;
  each_lane(active, [&](int lane) {
    const char* place = places[lane] = locator(lane, base[lane] + offset);
    if (place == checked || instruction.is_ordered) return;
    checked = place;
    if (warp.races->is_shared(place)) {
      for (int k = 0; k < count; ++k) warp.races->read_shared(place + k * sizeof(Word));
    } else if (const char* flags = locator.written(place); flags && instruction.is_noncoherent) {
      if (memchr(flags, 1, count * sizeof(Word)))
        fail(CUDA_ERROR_ILLEGAL_INSTRUCTION, "stale: this launch wrote there");
    }
  });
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
    for (int k = 0; k < count; ++k, place += sizeof(Word)) {
      const Word word = warp.in(instruction, k + 1)[lane];
      if (!memcmp(place, &word, sizeof word)) continue;
      if (char* flag = locator.written(place)) *flag = 1;
      if (warp.races->is_shared(place) && !instruction.is_ordered) warp.races->change_shared(place);
      memcpy(place, &word, sizeof word);
    }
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
    if (char* flag = locator.written(place)) *flag = 1;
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
    if (read) memcpy(copy.data, find_allocation(source, read, false).at(lane, source), read);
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

Handler decode_memory(Opcode& opcode, Instruction& instruction) {
  constexpr Space kSpaces[] = {Space::kGeneric, Space::kShared, Space::kShared,   Space::kGlobal,
                               Space::kGlobal,  Space::kLocal,  Space::kParameter};
  instruction.space = kSpaces[1 + opcode.take_one_of({"shared", "shared::cta", "global", "const", "local", "param"})];
  instruction.is_ordered = opcode.take_one_of({"volatile", "relaxed", "acquire", "release", "acq_rel", "sc"}) >= 0;
  instruction.is_noncoherent = opcode.take("nc");
  // One warp runs at a time and there are no caches, so scopes and hints change nothing.
  opcode.take_one_of({"weak", "cta", "gpu", "gl", "sys"});
  opcode.take_one_of({"L1::no_allocate", "L1::evict_first", "L1::evict_last"});
  opcode.take_one_of({"L2::64B", "L2::128B", "L2::256B"});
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
