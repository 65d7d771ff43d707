// Instructions in which the lanes of a warp act together. The executor has gathered those that the member mask names.
#include <math.h>

#include "formats.h"

namespace standin {
namespace {

Mask members(const Instruction& instruction, const Warp& warp, int lane) {
  return Mask(warp.in(instruction, instruction.members)[lane]) & warp.alive;
}

enum Shuffle { kUp, kDown, kButterfly, kIndexed };

// What a lane reads from one that takes no part is undefined, and here has all its bits set.
void shuffle(const Instruction& instruction, Warp& warp, Mask active) {
  Register values;
  memcpy(&values, warp.in(instruction, 0), sizeof values);
  each_lane(active, [&](int lane) {
    const int step = warp.in(instruction, 1)[lane] & 31, control = warp.in(instruction, 2)[lane];
    const int segment = control >> 8 & 31;
    const int bound = (lane & segment) | (control & 31 & ~segment);
    const int sources[] = {lane - step, lane + step, lane ^ step, (lane & segment) | (step & ~segment)};
    const int wanted = sources[instruction.variant];
    const bool is_in_range = instruction.variant == kUp ? wanted >= bound : wanted <= bound;
    const int source = is_in_range ? wanted : lane;
    const bool is_defined = members(instruction, warp, lane) >> source & 1;
    warp.out(instruction, 0)[lane] = is_defined ? values.lanes[source] : ~uint64_t{0};
    if (instruction.outputs > 1) warp.out(instruction, 1)[lane] = is_in_range;
  });
}

void vote(const Instruction& instruction, Warp& warp, Mask active) {
  const Mask ayes = true_lanes(warp.in(instruction, 0));
  each_lane(active, [&](int lane) {
    const Mask voters = members(instruction, warp, lane), ballot = ayes & voters;
    const Mask answers[] = {ballot == voters, ballot != 0, ballot == voters || !ballot, ballot};
    warp.out(instruction, 0)[lane] = answers[instruction.variant];
  });
}

void reduce(const Instruction& instruction, Warp& warp, Mask active) {
  const Extend extend(instruction.type);
  Register values;
  memcpy(&values, warp.in(instruction, 0), sizeof values);
  each_lane(active, [&](int lane) {
    uint64_t a = values.lanes[lane];
    each_lane(members(instruction, warp, lane) & ~(Mask{1} << lane), [&](int other) {
      const uint64_t b = values.lanes[other];
      const bool is_less = extend.rank(a) < extend.rank(b);
      const uint64_t results[] = {a + b, is_less ? a : b, is_less ? b : a, a & b, a | b, a ^ b};
      a = results[instruction.variant];
    });
    warp.out(instruction, 0)[lane] = a;
  });
}

// Each eight lanes give the rows of an 8 x 8 matrix of halves, and each lane gets two neighbours of every matrix.
void load_matrices(const Instruction& instruction, Warp& warp, Mask) {
  uint16_t rows[kLanes][8];
  for (int lane = 0; lane < 8 * instruction.outputs; ++lane) {
    const uint64_t address = warp.in(instruction, 0)[lane] + instruction.offsets[0];
    memcpy(rows[lane], locate(warp, lane, instruction.space, address, 16), 16);
  }
  const bool transposes = instruction.variant;
  for (int k = 0; k < instruction.outputs; ++k) {
    const auto entry = [&](int i, int j) -> uint64_t { return transposes ? rows[8 * k + j][i] : rows[8 * k + i][j]; };
    for (int lane = 0; lane < kLanes; ++lane) {
      warp.out(instruction, k)[lane] = entry(lane / 4, lane % 4 * 2) | entry(lane / 4, lane % 4 * 2 + 1) << 16;
    }
  }
}

// Adds `count` products to each of a row's eight sums, as in Fasi, Higham, Mikaitis and Pranesh, "Numerical behavior
// of NVIDIA tensor cores": the products are exact, all terms are aligned to the largest and cut off one bit below its
// last, and their sum is cut off too.
template <int count>
void accumulate(float* sums, const float* row, const float (*columns)[8]) {
#pragma omp simd
  for (int j = 0; j < 8; ++j) {
    float plain = sums[j];
    uint32_t exponents = bit_cast<uint32_t>(plain) & 0x7f800000;
#pragma GCC unroll 8
    for (int k = 0; k < count; ++k) {
      const uint32_t exponent = bit_cast<uint32_t>(row[k] * columns[k][j]) & 0x7f800000;
      exponents = exponent > exponents ? exponent : exponents;
      plain += row[k] * columns[k][j];
    }
    const float unit = bit_cast<float>(exponents > 25 << 23 ? exponents : 25 << 23) * 0x1p-24f, scale = 1 / unit;
    uint32_t whole = int32_t(sums[j] * scale);
#pragma GCC unroll 8
    for (int k = 0; k < count; ++k) whole += int32_t(row[k] * columns[k][j] * scale);
    const float nearest = int32_t(whole);
    const bool has_grown = __builtin_abs(int32_t(nearest)) > __builtin_abs(int32_t(whole));
    const bool is_finite = exponents != 0x7f800000;
    sums[j] = is_finite ? bit_cast<float>(bit_cast<uint32_t>(nearest) - has_grown) * unit : plain;
  }
}

template <Type::Kind kind>
float fragment_entry(uint64_t bits, int place) {
  if (kind == Type::kTensorFloat) return bit_cast<float>(uint32_t(bits) & ~0x1fffu);
  bits >>= 16 * place;
  return kind == Type::kBrainFloat ? BrainFloat(false).load(bits) : Half(false).load(bits);
}

// D = A B + C for A of 16 x depth and B of depth x 8, with the fragments of the PTX manual. A lane's quad gives its
// row of A and of C, and its column of B. Its place in the quad gives the other index.
template <Type::Kind kind>
void multiply_matrices(const Instruction& instruction, Warp& warp, Mask) {
  constexpr int packed = kind == Type::kTensorFloat ? 1 : 2, span = 4 * packed;
  const int spans = instruction.variant / span;
  float a[16][16], b[16][8], c[16][8];
  for (int lane = 0; lane < kLanes; ++lane) {
    const int quad = lane / 4, place = lane % 4;
    for (int s = 0; s < spans; ++s) {
      for (int e = 0; e < packed; ++e) {
        const int k = s * span + place * packed + e;
        a[quad][k] = fragment_entry<kind>(warp.in(instruction, 2 * s)[lane], e);
        a[quad + 8][k] = fragment_entry<kind>(warp.in(instruction, 2 * s + 1)[lane], e);
        b[k][quad] = fragment_entry<kind>(warp.in(instruction, 2 * spans + s)[lane], e);
      }
    }
    for (int r = 0; r < 4; ++r) {
      c[quad + r / 2 * 8][2 * place + r % 2] = Single(false).load(warp.in(instruction, 3 * spans + r)[lane]);
    }
  }
  for (int k = 0; k < spans * span; k += span) {
    for (int i = 0; i < 16; ++i) accumulate<span>(c[i], a[i] + k, b + k);
  }
  for (int r = 0; r < 4; ++r) {
    for (int lane = 0; lane < kLanes; ++lane) {
      warp.out(instruction, r)[lane] = Single(false).store(c[lane / 4 + r / 2 * 8][lane % 4 * 2 + r % 2]);
    }
  }
}

Handler decode_product(Opcode& opcode, Instruction& instruction) {
  const int shape = opcode.take_one_of({"m16n8k4", "m16n8k8", "m16n8k16"});
  if (shape < 0 || !opcode.take("row") || !opcode.take("col") || !opcode.take("f32") || !opcode.take("f32")) {
    return nullptr;
  }
  instruction.variant = 4 << shape;
  instruction.source_type = opcode.take_type();
  const Type other = opcode.take_type();
  const int spans = instruction.variant * other.bits / 128;
  const bool is_known = !other.is_integer() && other.kind == instruction.source_type.kind && spans <= 2;
  if (!is_known || instruction.inputs != 3 * spans + 4) return nullptr;
  if (other.kind == Type::kTensorFloat) return multiply_matrices<Type::kTensorFloat>;
  return other.kind == Type::kBrainFloat ? multiply_matrices<Type::kBrainFloat> : multiply_matrices<Type::kFloat>;
}

void do_nothing(const Instruction&, Warp&, Mask) {}

// Only barrier 0 for the whole block, which is all that CUDA C++ has without inline PTX.
Handler decode_barrier(Opcode& opcode, Instruction& instruction) {
  instruction.flow = Flow::kBarrier;
  opcode.take("cta");
  opcode.take("aligned");
  opcode.take_type();
  if (opcode.take("red")) instruction.variant = kCount + opcode.take_one_of({"popc", "and", "or"});
  if (!instruction.variant && !opcode.take("sync")) return nullptr;
  const bool is_first = instruction.statement->operands[instruction.outputs].names[0] == "0";
  return is_first && instruction.inputs == 1 + instruction.outputs ? do_nothing : nullptr;
}

}  // namespace

Handler decode_collective(Opcode& opcode, Instruction& instruction) {
  if (opcode.is("nanosleep") && opcode.take("u32")) return do_nothing;
  if (opcode.is("trap")) return [](const Instruction&, Warp&, Mask) { fail(CUDA_ERROR_LAUNCH_FAILED, "a trap"); };
  if (opcode.is("activemask") && opcode.take("b32")) {
    return [](const Instruction& asked, Warp& warp, Mask active) {
      each_lane(active, [&](int lane) { warp.out(asked, 0)[lane] = active; });
    };
  }
  const bool is_barrier = opcode.is("bar") || opcode.is("barrier");
  if (is_barrier && !opcode.take("warp")) return decode_barrier(opcode, instruction);
  if (!opcode.take("sync")) return nullptr;
  instruction.flow = Flow::kCollective;
  if (opcode.is("mma") && opcode.take("aligned")) return decode_product(opcode, instruction);
  instruction.type = opcode.take_type();
  if (opcode.is("ldmatrix") && opcode.take("aligned") && opcode.take("m8n8")) {
    opcode.take_one_of({"x1", "x2", "x4"});
    if (opcode.take_one_of({"shared", "shared::cta"}) >= 0) instruction.space = Space::kShared;
    instruction.variant = opcode.take("trans");
    return load_matrices;
  }
  instruction.members = instruction.inputs - 1;
  const auto with_variant = [&](Handler handler, std::initializer_list<const char*> variants) {
    instruction.variant = opcode.take_one_of(variants);
    return instruction.variant >= 0 ? handler : nullptr;
  };
  if (opcode.is("shfl")) return with_variant(shuffle, {"up", "down", "bfly", "idx"});
  if (opcode.is("vote")) return with_variant(vote, {"all", "any", "uni", "ballot"});
  if (opcode.is("redux") && instruction.type.is_integer()) {
    return with_variant(reduce, {"add", "min", "max", "and", "or", "xor"});
  }
  return is_barrier ? do_nothing : nullptr;
}

}  // namespace standin
