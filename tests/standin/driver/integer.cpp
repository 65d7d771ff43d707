// Integer, logical and moving instructions. They work on 64 bits, and extend their inputs where the width matters.
#include "machine.h"

namespace standin {
namespace {

// A handler whose formula sees the inputs a, b and c, the type's `extend` and `bits`, and the `variant`.
#define INTEGER(formula)                                                                                     \
  [](const Instruction& decoded, Warp& warp, Mask active) {                                                  \
    [[maybe_unused]] const Extend extend(decoded.type);                                                      \
    [[maybe_unused]] const uint64_t bits = decoded.type.bits, variant = decoded.variant;                     \
    lanewise(decoded, warp, active,                                                                          \
             [=](uint64_t a, [[maybe_unused]] uint64_t b, [[maybe_unused]] uint64_t c) { return formula; }); \
  }

__int128 widest(Extend extend, uint64_t bits) {
  return extend.sign ? __int128(int64_t(extend(bits))) : __int128(extend(bits));
}

uint64_t high_product(Extend extend, uint64_t bits, uint64_t a, uint64_t b) {
  using Unsigned = unsigned __int128;
  return Unsigned(widest(extend, a)) * Unsigned(widest(extend, b)) >> bits;
}

// A device does not trap on a division by zero.
uint64_t quotient(Extend extend, uint64_t a, uint64_t b) {
  if (!extend(b)) return ~uint64_t{0};
  if (!extend.sign) return extend(a) / extend(b);
  return int64_t(extend(b)) == -1 ? -a : uint64_t(int64_t(extend(a)) / int64_t(extend(b)));
}

uint64_t shift_right(Extend extend, uint64_t a, uint32_t count) {
  const uint64_t fill = extend.sign & a ? ~uint64_t{0} : 0;
  return count > 63 ? fill : ((extend(a) ^ fill) >> (count & 63)) ^ fill;
}

uint64_t low_bits(uint64_t count) { return count > 63 ? ~uint64_t{0} : (uint64_t{1} << count) - 1; }

uint64_t extract_field(Extend extend, uint64_t a, uint8_t start, uint8_t length) {
  const uint64_t field = shift_right(extend, a, start) & low_bits(length);
  const bool is_negative = extend.sign && length && shift_right(extend, a, start + length - 1) & 1;
  return is_negative ? field | ~low_bits(length) : field;
}

void insert_field(const Instruction& instruction, Warp& warp, Mask active) {
  each_lane(active, [&](int lane) {
    const uint8_t start = warp.in(instruction, 2)[lane], length = warp.in(instruction, 3)[lane];
    const uint64_t field = start > 63 ? 0 : low_bits(length) << start;
    const uint64_t inserted = warp.in(instruction, 0)[lane] << (start & 63);
    warp.out(instruction, 0)[lane] = (inserted & field) | (warp.in(instruction, 1)[lane] & ~field);
  });
}

uint64_t joined(uint64_t low, uint64_t high) { return uint32_t(low) | high << 32; }

uint64_t permute_bytes(uint64_t bytes, uint64_t selectors) {
  uint64_t result = 0;
  for (int k = 0; k < 4; ++k, selectors >>= 4) {
    const uint8_t byte = bytes >> 8 * (selectors & 7);
    result |= uint64_t(selectors & 8 ? (byte >> 7) * 255 : byte) << 8 * k;
  }
  return result;
}

uint64_t reversed(uint64_t a, int bits) {
  uint64_t result = 0;
  for (int k = 0; k < bits; ++k) result = result << 1 | (a >> k & 1);
  return result;
}

uint64_t bit_length(uint64_t a) { return a ? 64 - __builtin_clzll(a) : 0; }

uint64_t outcome(uint64_t a, uint64_t b) { return a < b ? kLess : a == b ? kEqual : kGreater; }

void pack(const Instruction& instruction, Warp& warp, Mask active) {
  const int width = instruction.type.bits / instruction.inputs;
  each_lane(active, [&](int lane) {
    uint64_t whole = 0;
    for (int k = 0; k < instruction.inputs; ++k)
      whole |= (warp.in(instruction, k)[lane] & low_bits(width)) << k * width;
    warp.out(instruction, 0)[lane] = whole;
  });
}

void unpack(const Instruction& instruction, Warp& warp, Mask active) {
  const int width = instruction.type.bits / instruction.outputs;
  each_lane(active, [&](int lane) {
    const uint64_t whole = warp.in(instruction, 0)[lane];
    for (int k = 0; k < instruction.outputs; ++k) warp.out(instruction, k)[lane] = whole >> k * width;
  });
}

void convert(const Instruction& instruction, Warp& warp, Mask active) {
  const Extend target(instruction.type), source(instruction.source_type);
  lanewise(instruction, warp, active, [=](uint64_t a, uint64_t, uint64_t) { return target(source(a)); });
}

enum Carrying { kReadsCarry = 1, kWritesCarry = 2, kSubtracts = 4, kMultiplies = 8, kTakesHigh = 16 };

// One word of a longer sum or difference.
void add_with_carry(const Instruction& instruction, Warp& warp, Mask active) {
  const int variant = instruction.variant, bits = instruction.type.bits;
  const uint64_t mask = instruction.type.mask();
  each_lane(active, [&](int lane) {
    uint64_t a = warp.in(instruction, 0)[lane], b = warp.in(instruction, 1)[lane];
    if (variant & kMultiplies) {
      a = variant & kTakesHigh ? high_product(Extend(instruction.type), bits, a, b) : a * b;
      b = warp.in(instruction, 2)[lane];
    }
    uint64_t& carry = warp.registers[kCarry].lanes[lane];
    const __int128 addend = __int128(b & mask) + (variant & kReadsCarry ? carry : 0);
    const __int128 sum = (a & mask) + (variant & kSubtracts ? -addend : addend);
    warp.out(instruction, 0)[lane] = sum;
    if (variant & kWritesCarry) carry = sum >> bits & 1;
  });
}

Handler decode_carrying(Opcode& opcode, Instruction& instruction) {
  if (opcode.is("addc") || opcode.is("subc") || opcode.is("madc")) instruction.variant |= kReadsCarry;
  if (opcode.take("cc")) instruction.variant |= kWritesCarry;
  if (!instruction.variant) return nullptr;
  if (opcode.is("sub") || opcode.is("subc")) instruction.variant |= kSubtracts;
  if (opcode.take("lo")) instruction.variant |= kMultiplies;
  if (opcode.take("hi")) instruction.variant |= kMultiplies | kTakesHigh;
  return add_with_carry;
}

Handler decode_product(Opcode& opcode) {
  const bool adds = opcode.is("mad");
  if (opcode.take("lo")) return adds ? Handler(INTEGER(a * b + c)) : INTEGER(a * b);
  if (opcode.take("wide")) return adds ? Handler(INTEGER(extend(a) * extend(b) + c)) : INTEGER(extend(a) * extend(b));
  if (!opcode.take("hi")) return nullptr;
  return adds ? Handler(INTEGER(high_product(extend, bits, a, b) + c)) : INTEGER(high_product(extend, bits, a, b));
}

Handler decode_bits(Opcode& opcode, Instruction& instruction) {
  if (opcode.is("and")) return INTEGER(a & b);
  if (opcode.is("or")) return INTEGER(a | b);
  if (opcode.is("xor")) return INTEGER(a ^ b);
  if (opcode.is("not")) return INTEGER(~a);
  if (opcode.is("shl")) return INTEGER(uint32_t(b) > 63 ? 0 : a << (b & 63));
  if (opcode.is("shr")) return INTEGER(shift_right(extend, a, b));
  if (opcode.is("bfe")) return INTEGER(extract_field(extend, a, b, c));
  if (opcode.is("bfi")) return insert_field;
  if (opcode.is("prmt")) return INTEGER(permute_bytes(joined(a, b), c));
  if (opcode.is("popc")) return INTEGER(__builtin_popcountll(extend(a)));
  if (opcode.is("clz")) return INTEGER(bits - bit_length(extend(a)));
  if (opcode.is("brev")) return INTEGER(reversed(a, bits));
  if (opcode.is("bfind") && instruction.type.kind == Type::kUnsigned) {
    if (opcode.take("shiftamt")) return INTEGER(extend(a) ? bits - bit_length(extend(a)) : ~uint64_t{0});
    return INTEGER(bit_length(extend(a)) - 1);
  }
  if (opcode.is("shf") && opcode.take("wrap")) {
    if (opcode.take("l")) return INTEGER(joined(a, b) << (c & 31) >> 32);
    if (opcode.take("r")) return INTEGER(joined(a, b) >> (c & 31));
  }
  return nullptr;
}

}  // namespace

Handler decode_integer(Opcode& opcode, Instruction& instruction) {
  instruction.type = opcode.take_type();
  if (instruction.type.kind == Type::kNone) return nullptr;
  if (opcode.is("mov")) return instruction.inputs > 1 ? pack : instruction.outputs > 1 ? unpack : Handler(INTEGER(a));
  if (opcode.is("selp")) return INTEGER(c & 1 ? a : b);
  if (!instruction.type.is_integer()) return nullptr;
  if (const Handler carrying = decode_carrying(opcode, instruction)) return carrying;
  if (opcode.is("add")) return INTEGER(a + b);
  if (opcode.is("sub")) return INTEGER(a - b);
  if (opcode.is("mul") || opcode.is("mad")) return decode_product(opcode);
  if (opcode.is("div")) return INTEGER(quotient(extend, a, b));
  if (opcode.is("rem")) return INTEGER(a - b * quotient(extend, a, b));
  if (opcode.is("neg")) return INTEGER(-a);
  if (opcode.is("abs")) return INTEGER(a & extend.sign ? -a : a);
  if (opcode.is("min")) return INTEGER(extend.rank(a) < extend.rank(b) ? a : b);
  if (opcode.is("max")) return INTEGER(extend.rank(a) < extend.rank(b) ? b : a);
  if (opcode.is("setp") && instruction.outputs == 1 && (instruction.variant = take_comparison(opcode))) {
    return INTEGER((outcome(extend.rank(a), extend.rank(b)) & variant) != 0);
  }
  if (opcode.is("cvt")) {
    instruction.source_type = opcode.take_type();
    return instruction.source_type.is_integer() ? convert : nullptr;
  }
  if (opcode.is("cvta")) {
    const bool is_to_generic = !opcode.take("to");
    if (opcode.take("global") || opcode.take("const")) return INTEGER(a);
    if (opcode.take_one_of({"shared", "local", "param"}) < 0) return nullptr;
    return is_to_generic ? Handler(INTEGER(uint32_t(a) + kWindowTag)) : INTEGER(a - kWindowTag);
  }
  return decode_bits(opcode, instruction);
}

}  // namespace standin
