// A decoded kernel, and the state of a block that runs it. One instruction acts on all the lanes of a warp at once.
#pragma once

#include <cuda.h>

#include <cstring>

#include "syntax.h"

namespace standin {

constexpr int kLanes = 32;
using Mask = uint32_t;  // One bit for each lane.
constexpr Mask kWholeWarp = ~Mask{0};

// One register in every lane. Bits above a value's width are arbitrary, so each reader truncates.
struct alignas(64) Register {
  uint64_t lanes[kLanes];
};

// The first registers of every warp. Each of the first four has an x, a y and a z.
enum Special { kThread = 0, kBlockSize = 3, kBlock = 6, kGridSize = 9, kLane = 12, kDynamicBytes, kCarry, kSpecials };

// Each shared, local or parameter variable has a window of addresses to itself, so it has bounds of its own.
constexpr int kWindowBits = 19;
// Marks a generic address as one in a window. Any other is global, and is the host's address of the same byte.
constexpr uint64_t kWindowTag = uint64_t{1} << 60;

struct Variable {
  std::string name;
  Space space;
  uint64_t address;
  uint64_t offset;  // Into the block's shared memory, a thread's local memory or the parameters.
  uint64_t bytes;
  bool is_dynamic;
};

struct Type {
  enum Kind : char { kNone, kUnsigned, kSigned, kFloat, kBrainFloat, kTensorFloat } kind = kNone;
  int bits = 0;

  bool is_integer() const { return kind == kUnsigned || kind == kSigned; }
  uint64_t mask() const { return ~uint64_t{0} >> (64 - bits); }
  uint64_t sign() const { return kind == kSigned ? uint64_t{1} << (bits - 1) : 0; }
};

struct Instruction;
struct Warp;
class RaceDetector;
using Handler = void (*)(const Instruction&, Warp&, Mask);

// A collective waits for the lanes that it names, and a barrier for the block.
enum class Flow : char { kPlain, kCollective, kBarrier, kBranch, kReturn, kExit };
enum Reduction { kNoReduction, kCount, kAll, kAny };

struct Instruction {
  Handler handler = nullptr;
  Flow flow = Flow::kPlain;
  bool is_guard_negated = false;
  bool flushes = false;         // .ftz
  int rounding = 0;             // A mode of <cfenv>, if not the default.
  bool is_ordered = false;      // Volatile or atomic, and so in no race.
  bool is_noncoherent = false;  // .nc
  int guard = -1;
  int members = -1;  // The place in `in` of a collective's member mask. Without one it takes the whole warp.
  int variant = 0;   // The handler's own setting, or a branch's target.
  Type type, source_type;
  Space space = Space::kGeneric;
  int outputs = 0, inputs = 0;
  int out[8] = {}, in[12] = {};
  int64_t offsets[2] = {};  // Of the operands that are addresses.
  const Statement* statement = nullptr;
};

struct Constant {
  int index;
  uint64_t bits;
};

struct Kernel {
  const Function* function = nullptr;
  std::vector<Instruction> code;
  int start = 0;
  int registers = kSpecials;
  std::vector<Constant> constants;
  std::vector<Variable> variables, parameters;
  uint64_t parameter_bytes = 0, shared_bytes = 0, local_bytes = 0;
};

struct Launch {
  const Kernel* kernel;
  unsigned grid[3], block[3];
  unsigned dynamic_bytes;
  std::string parameters;
};

// Lanes that are at the same instruction.
struct Group {
  int next;
  Mask lanes;
  bool is_waiting;
};

struct AsyncCopy {
  int lane, batch, bytes;
  char* target;
  char data[16];
};

struct Warp {
  const Launch* launch;
  Register* registers;
  char *shared, *local;
  RaceDetector* races;
  Mask alive;
  std::vector<Group> groups;
  std::vector<AsyncCopy> copies;
  int committed[kLanes];  // Batches of asynchronous copies.
  int lane;               // The one to blame for a fault.

  const uint64_t* in(const Instruction& instruction, int k) const { return registers[instruction.in[k]].lanes; }
  uint64_t* out(const Instruction& instruction, int k) const { return registers[instruction.out[k]].lanes; }
};

// An opcode's modifiers. A decoder takes those that it honours, and any that are left make the instruction unknown.
class Opcode {
 public:
  explicit Opcode(const std::string& word);
  bool is(const char* name) const { return name_ == name; }
  bool take(const char* modifier);
  // The place, among these modifiers, of the one that was there, or -1.
  int take_one_of(std::initializer_list<const char*> modifiers);
  Type take_type();
  bool is_spent() const { return modifiers_.empty(); }

 private:
  std::string name_;
  std::vector<std::string> modifiers_;
};

// Each returns the handler and fills in its settings, or returns null for an instruction that it does not know.
Handler decode_integer(Opcode& opcode, Instruction& instruction);
Handler decode_floating(Opcode& opcode, Instruction& instruction);
Handler decode_memory(Opcode& opcode, Instruction& instruction);
Handler decode_collective(Opcode& opcode, Instruction& instruction);

Kernel decode(const Module& module, const Function& entry);
void share_registers(Kernel& kernel);
// Returns the instructions executed, summed over threads. `backwards` reverses the order of blocks and of warps.
uint64_t execute(const Launch& launch, bool backwards);

void add_allocation(uint64_t address, uint64_t bytes);
void remove_allocation(uint64_t address);
// Between launches, the cache behind ld.global.nc is emptied.
void forget_writes();
// The host's address of a lane's access, after checking its space, its bounds and its alignment.
char* locate(Warp& warp, int lane, Space space, uint64_t address, uint64_t bytes);

template <class To, class From>
inline To bit_cast(From from) {
  return __builtin_bit_cast(To, from);
}

inline int first_lane(Mask lanes) { return __builtin_ctz(lanes); }

template <class Body>
inline void each_lane(Mask lanes, Body body) {
  for (; lanes; lanes &= lanes - 1) body(first_lane(lanes));
}

inline Mask true_lanes(const uint64_t* predicate) {
  uint64_t lanes = 0;
#pragma omp simd reduction(| : lanes)
  for (uint64_t lane = 0; lane < kLanes; ++lane) lanes |= (predicate[lane] & 1) << lane;
  return Mask(lanes);
}

// Sets the output to formula(a, b, c) of the inputs. Idle lanes may be computed too, so that the loop is vectorised.
template <class Formula>
inline void lanewise(const Instruction& instruction, Warp& warp, Mask active, Formula formula) {
  const uint64_t *a = warp.in(instruction, 0), *b = warp.in(instruction, 1), *c = warp.in(instruction, 2);
  uint64_t* out = warp.out(instruction, 0);
  for (uint64_t first = 0; first < kLanes && active >> first; first += 8) {
#pragma omp simd
    for (uint64_t lane = first; lane < first + 8; ++lane) {
      const uint64_t written = -(uint64_t{active} >> lane & 1);
      out[lane] = (uint64_t(formula(a[lane], b[lane], c[lane])) & written) | (out[lane] & ~written);
    }
  }
}

// Extends a value of an integer type to 64 bits.
struct Extend {
  explicit Extend(Type type) : mask(type.mask()), sign(type.sign()) {}
  uint64_t operator()(uint64_t bits) const { return ((bits & mask) ^ sign) - sign; }
  // A number whose unsigned order is the type's order.
  uint64_t rank(uint64_t bits) const { return (bits & mask) ^ sign; }
  uint64_t mask, sign;
};

// A comparison is the set of outcomes for which it holds.
enum Outcome { kLess = 1, kEqual = 2, kGreater = 4, kUnordered = 8 };
int take_comparison(Opcode& opcode);

}  // namespace standin
