// Floating-point instructions and conversions. Directed rounding is the host's, which the executor switches.
#include <math.h>

#include <cfenv>

#include "formats.h"

namespace standin {
namespace {

// A handler whose formula sees the inputs a, b and c as numbers of the Format, and gives one.
#define FLOATING(formula)                                                                                  \
  [](const Instruction& decoded, Warp& warp, Mask active) {                                                \
    const Format format(decoded.flushes);                                                                  \
    lanewise(decoded, warp, active, [=](uint64_t first, uint64_t second, uint64_t third) {                 \
      [[maybe_unused]] const auto a = format.load(first), b = format.load(second), c = format.load(third); \
      return format.store(formula);                                                                        \
    });                                                                                                    \
  }

// A number between -1 and 1 that depends on every bit, so that equal inputs still give equal results.
float noise(float seed) { return float(int32_t(bit_cast<uint32_t>(seed) * 0x9e3779b1u)) * 0x1p-31f; }

// An approximate instruction may be off by one or two units in the last place. This is off by at most one, so that a
// kernel cannot rely on correct rounding. Results that are exact stay so.
float roughly(double exact) {
  const float rounded = exact;
  return rounded == exact ? rounded : float(exact * (1 + 0x1p-25 * noise(rounded)));
}

// Every pair of a sweep takes one, so this is a series that the compiler can vectorise, and no call of the library.
// The host is slow at making a subnormal number, so none is made where it would be flushed.
inline float rough_exp2(float a, bool flushes) {
  const bool vanishes = a < (flushes ? -126 : -160);
  const double clamped = vanishes ? 0 : a < 130 ? a : 130;
  const double whole = rint(clamped), x = (clamped - whole) * M_LN2;
  double series = 1;
#pragma GCC unroll 8
  for (int k = 8; k > 0; --k) series = 1 + series * (x * (1.0 / k));
  const double power = bit_cast<double>(uint64_t(int32_t(whole) + 1023) << 52);
  const float result = power * series * (x == 0 ? 1 : 1 + 0x1p-25 * noise(a));
  return vanishes ? 0 : a == a ? result : a;
}

// The error of lg2.approx is absolute near 1: up to 2^-22.
float rough_log2(float a) {
  const float exact = log2f(a);
  return exact == truncf(exact) ? exact : exact + 0x1p-23f * noise(a);
}

// rcp.approx.ftz.f64 and rsqrt.approx.ftz.f64 read and write the upper word alone.
double upper_word(double a) {
  const uint64_t bits = bit_cast<uint64_t>(a);
  return bit_cast<double>(bits & (bits << 1 >> 53 ? 0xffffffff00000000 : 0x8000000000000000));
}

// min and max pass over a NaN, and put -0 below +0.
template <class Number>
Number least(Number a, Number b) {
  return (a < b) | (b != b) | ((a == b) & (copysign(Number(1), a) < 0)) ? a : b;
}

template <class Format>
void compare(const Instruction& instruction, Warp& warp, Mask active) {
  const Format format(instruction.flushes);
  const int wanted = instruction.variant;
  lanewise(instruction, warp, active, [=](uint64_t first, uint64_t second, uint64_t) {
    const auto a = format.load(first), b = format.load(second);
    const int outcome = (a < b) * kLess + (a == b) * kEqual + (a > b) * kGreater + ((a != a) | (b != b)) * kUnordered;
    return (outcome & wanted) != 0;
  });
}

template <class Format>
void classify(const Instruction& instruction, Warp& warp, Mask active) {
  lanewise(instruction, warp, active, [&](uint64_t bits, uint64_t, uint64_t) {
    const auto a = Format(false).load(bits);
    const bool answers[] = {bool(isfinite(a)), bool(isinf(a)), !isnan(a), bool(isnan(a))};
    return answers[instruction.variant];
  });
}

template <class Format>
Handler decode_arithmetic(Opcode& opcode, Instruction& instruction) {
  if (opcode.is("add")) return FLOATING(a + b);
  if (opcode.is("sub")) return FLOATING(a - b);
  if (opcode.is("mul")) return FLOATING(a * b);
  if (opcode.is("neg")) return FLOATING(-a);
  if (opcode.is("abs")) return FLOATING(fabs(a));
  if constexpr (std::is_same_v<Format, Half>) {
    if (opcode.is("fma")) return FLOATING(double(a) * b + c);
  } else {
    if (opcode.is("fma") || opcode.is("mad")) return FLOATING(fma(a, b, c));
    if (opcode.is("div")) return FLOATING(a / b);
    if (opcode.is("rcp")) return FLOATING(1 / a);
    if (opcode.is("sqrt")) return FLOATING(sqrt(a));
    if (opcode.is("copysign")) return FLOATING(copysign(b, a));
    if (opcode.is("min"))
      return opcode.take("NaN") ? Handler(FLOATING(a != a || b != b ? NAN : least(a, b))) : FLOATING(least(a, b));
    if (opcode.is("max"))
      return opcode.take("NaN") ? Handler(FLOATING(a != a || b != b ? NAN : -least(-a, -b))) : FLOATING(-least(-a, -b));
    if (opcode.is("setp") && instruction.outputs == 1) {
      instruction.variant = take_comparison(opcode);
      return instruction.variant ? compare<Format> : nullptr;
    }
    if (opcode.is("testp")) {
      instruction.variant = opcode.take_one_of({"finite", "infinite", "number", "notanumber"});
      return instruction.variant >= 0 ? classify<Format> : nullptr;
    }
  }
  return nullptr;
}

Handler decode_approximate_single(Opcode& opcode) {
  using Format = Single;
  if (opcode.is("div") && opcode.take("full")) return FLOATING(roughly(double(a) / b));
  if (!opcode.take("approx")) return nullptr;
  if (opcode.is("ex2")) return FLOATING(rough_exp2(a, format.flushes()));
  if (opcode.is("lg2")) return FLOATING(rough_log2(a));
  if (opcode.is("rcp")) return FLOATING(roughly(1.0 / a));
  // It multiplies by a reciprocal, which underflows for the largest divisors.
  if (opcode.is("div")) return FLOATING(fabs(b) > 0x1p126f ? a * copysign(0.0f, b) : roughly(double(a) / b));
  if (opcode.is("sqrt")) return FLOATING(roughly(sqrt(double(a))));
  if (opcode.is("rsqrt")) return FLOATING(roughly(1 / sqrt(double(a))));
  if (opcode.is("sin")) return FLOATING(roughly(sin(double(a))));
  if (opcode.is("cos")) return FLOATING(roughly(cos(double(a))));
  if (opcode.is("tanh")) return FLOATING(roughly(tanh(double(a))));
  return nullptr;
}

Handler decode_approximate_double(Opcode& opcode, bool flushes) {
  using Format = Double;
  if (opcode.is("rcp") && flushes) return FLOATING(upper_word(1 / upper_word(a)));
  if (!opcode.is("rsqrt")) return nullptr;
  return flushes ? Handler(FLOATING(upper_word(1 / sqrt(upper_word(a))))) : FLOATING(1 / sqrt(a));
}

enum Conversion { kToWhole = 1, kSaturates = 2 };

template <class Target, class Source>
void convert(const Instruction& instruction, Warp& warp, Mask active) {
  const Target target(instruction.flushes);
  const Source source(instruction.flushes);
  if (!instruction.variant) {
    return lanewise(instruction, warp, active,
                    [=](uint64_t a, uint64_t, uint64_t) { return target.store(source.load(a)); });
  }
  each_lane(active, [&](int lane) {
    auto number = source.load(warp.in(instruction, 0)[lane]);
    if (instruction.variant & kToWhole) number = rint(number);
    if (instruction.variant & kSaturates) number = number > 1 ? 1 : number > 0 ? number : 0;
    warp.out(instruction, 0)[lane] = target.store(number);
  });
}

// The first input goes to the upper half.
template <class Format>
void convert_pair(const Instruction& instruction, Warp& warp, Mask active) {
  lanewise(instruction, warp, active, [](uint64_t a, uint64_t b, uint64_t) {
    return Format(false).store(Single(false).load(a)) << 16 | Format(false).store(Single(false).load(b));
  });
}

void convert_to_tensor_float(const Instruction& instruction, Warp& warp, Mask active) {
  lanewise(instruction, warp, active,
           [](uint64_t a, uint64_t, uint64_t) { return isfinite(Single(false).load(a)) ? (a + 0x1000) & ~0x1fff : a; });
}

template <class Format>
void convert_from_integer(const Instruction& instruction, Warp& warp, Mask active) {
  using Number = typename Format::Number;
  const Extend extend(instruction.source_type);
  lanewise(instruction, warp, active, [=](uint64_t a, uint64_t, uint64_t) {
    return Format(false).store(extend.sign ? Number(int64_t(extend(a))) : Number(extend(a)));
  });
}

// It saturates. A NaN gives zero from float32 to a narrow type, and otherwise the top bit alone.
template <class Format>
void convert_to_integer(const Instruction& instruction, Warp& warp, Mask active) {
  const Type type = instruction.type;
  const uint64_t highest = type.mask() - type.sign();
  const bool is_wide = type.bits == 64 || instruction.source_type.bits == 64;
  each_lane(active, [&](int lane) {
    const double whole = rint(Format(instruction.flushes).load(warp.in(instruction, 0)[lane]));
    uint64_t& result = warp.out(instruction, 0)[lane];
    if (isnan(whole)) {
      result = uint64_t{is_wide} << (type.bits - 1);
    } else if (whole >= double(highest)) {
      result = highest;
    } else if (whole <= -double(type.sign())) {
      result = -type.sign();
    } else {
      result = whole < 0 ? uint64_t(int64_t(whole)) : uint64_t(whole);
    }
  });
}

template <class Source>
Handler decode_conversion_from(Type target) {
  if (target.is_integer()) return convert_to_integer<Source>;
  if (target.kind == Type::kBrainFloat) return convert<BrainFloat, Source>;
  return target.bits == 16   ? convert<Half, Source>
         : target.bits == 32 ? convert<Single, Source>
                             : convert<Double, Source>;
}

constexpr int kRoundings[] = {FE_TONEAREST, FE_TOWARDZERO, FE_DOWNWARD, FE_UPWARD};
static_assert(FE_TONEAREST == 0, "An instruction's rounding is zero by default.");

Handler decode_conversion(Opcode& opcode, Instruction& instruction) {
  if (opcode.take("f16x2")) return convert_pair<Half>;
  if (opcode.take("bf16x2")) return instruction.rounding ? nullptr : convert_pair<BrainFloat>;
  const Type target = instruction.type, source = instruction.source_type = opcode.take_type();
  if (target.kind == Type::kTensorFloat) return opcode.take("rna") ? convert_to_tensor_float : nullptr;
  if (target.kind == Type::kBrainFloat && instruction.rounding) return nullptr;
  if (source.is_integer()) {
    if (target.kind != Type::kFloat || target.bits == 16) return nullptr;
    return target.bits == 32 ? convert_from_integer<Single> : convert_from_integer<Double>;
  }
  if (const int mode = opcode.take_one_of({"rni", "rzi", "rmi", "rpi"}); mode >= 0) {
    instruction.rounding = kRoundings[mode];
    instruction.variant |= kToWhole;
  }
  if (opcode.take("sat")) instruction.variant |= kSaturates;
  if (source.kind == Type::kBrainFloat) return decode_conversion_from<BrainFloat>(target);
  if (source.bits == 16) return decode_conversion_from<Half>(target);
  return source.bits == 32 ? decode_conversion_from<Single>(target) : decode_conversion_from<Double>(target);
}

}  // namespace

Handler decode_floating(Opcode& opcode, Instruction& instruction) {
  const Type type = instruction.type = opcode.take_type();
  instruction.flushes = opcode.take("ftz");
  if (const int mode = opcode.take_one_of({"rn", "rz", "rm", "rp"}); mode >= 0) instruction.rounding = kRoundings[mode];
  if (opcode.is("cvt")) return decode_conversion(opcode, instruction);
  if (type.kind != Type::kFloat) return nullptr;
  if (type.bits == 16) return instruction.flushes ? nullptr : decode_arithmetic<Half>(opcode, instruction);
  if (type.bits == 64) {
    if (opcode.take("approx")) return decode_approximate_double(opcode, instruction.flushes);
    return decode_arithmetic<Double>(opcode, instruction);
  }
  const Handler approximate = decode_approximate_single(opcode);
  return approximate ? approximate : decode_arithmetic<Single>(opcode, instruction);
}

}  // namespace standin
