// Runs a launch: one block at a time, and in it one warp at a time from barrier to barrier.
#include <cfenv>
#include <climits>

#include "races.h"

namespace standin {
namespace {

// A block that takes this many branches is taken to hang, for instance by waiting on a block that has not started.
constexpr uint64_t kMostBranches = 200'000'000;

class Block {
 public:
  explicit Block(const Launch& launch)
      : launch_(launch),
        kernel_(*launch.kernel),
        threads_(launch.block[0] * launch.block[1] * launch.block[2]),
        warps_((threads_ + kLanes - 1) / kLanes),
        shared_(kernel_.shared_bytes + launch.dynamic_bytes),
        local_(kernel_.local_bytes * kLanes * warps_.size()),
        races_(shared_) {
    // Kept between launches, since fresh pages would cost more than most launches do.
    static std::vector<Register> registers;
    if (registers.size() < warps_.size() * kernel_.registers) registers.resize(warps_.size() * kernel_.registers);
    for (size_t w = 0; w < warps_.size(); ++w) {
      Warp& warp = warps_[w];
      warp.launch = &launch;
      warp.registers = registers.data() + w * kernel_.registers;
      warp.races = &races_;
      warp.shared = shared_.data();
      warp.local = local_.data() + w * kLanes * kernel_.local_bytes;
      set_fixed_registers(warp, w * kLanes);
    }
  }

  void run(uint64_t index, bool backwards) {
    start(index);
    do {
      races_.pass_barrier();
      for (size_t w = 0; w < warps_.size(); ++w) run_to_barrier(warps_[backwards ? warps_.size() - 1 - w : w]);
    } while (release_barrier());
  }

  uint64_t executed = 0;

 private:
  static void fill(Register& target, uint64_t bits) {
    for (uint64_t& lane : target.lanes) lane = bits;
  }

  void set_fixed_registers(Warp& warp, unsigned first_thread) const {
    for (const Constant& constant : kernel_.constants) fill(warp.registers[constant.index], constant.bits);
    fill(warp.registers[kDynamicBytes], launch_.dynamic_bytes);
    for (int lane = 0; lane < kLanes; ++lane) {
      warp.registers[kLane].lanes[lane] = lane;
      unsigned rest = first_thread + lane;
      for (int axis = 0; axis < 3; rest /= launch_.block[axis++]) {
        warp.registers[kThread + axis].lanes[lane] = rest % launch_.block[axis];
        warp.registers[kBlockSize + axis].lanes[lane] = launch_.block[axis];
        warp.registers[kGridSize + axis].lanes[lane] = launch_.grid[axis];
      }
    }
  }

  void start(uint64_t index) {
    // All bits set is a NaN in every floating-point type, and a wild index.
    shared_.assign(shared_.size(), char(0xff));
    local_.assign(local_.size(), char(0xff));
    branches_ = 0;
    for (size_t w = 0; w < warps_.size(); ++w) {
      Warp& warp = warps_[w];
      uint64_t rest = index;
      for (int axis = 0; axis < 3; rest /= launch_.grid[axis++]) {
        fill(warp.registers[kBlock + axis], rest % launch_.grid[axis]);
      }
      const unsigned left = threads_ - w * kLanes;
      warp.alive = left < kLanes ? (Mask{1} << left) - 1 : kWholeWarp;
      warp.groups.assign(1, {kernel_.start, warp.alive, false});
      warp.copies.clear();
      memset(warp.committed, 0, sizeof warp.committed);
    }
  }

  static void park(Warp& warp, Group group) {
    if (!group.lanes) return;
    for (Group& other : warp.groups) {
      if (other.next != group.next) continue;
      other = {group.next, other.lanes | group.lanes, false};
      return;
    }
    warp.groups.push_back(group);
  }

  // The lanes at the lowest instruction go first, which brings divergent lanes together again.
  void run_to_barrier(Warp& warp) {
    races_.start_warp();
    int at = 0;
    try {
      while (true) {
        Group* lowest = nullptr;
        for (Group& group : warp.groups) {
          if (!group.is_waiting && (!lowest || group.next < lowest->next)) lowest = &group;
        }
        if (!lowest) break;
        const Group group = *lowest;
        *lowest = warp.groups.back();
        warp.groups.pop_back();
        warp.lane = first_lane(group.lanes);
        at = group.next;
        run_group(warp, group.lanes, at);
      }
      for (const Group& group : warp.groups) {
        at = group.next;
        warp.lane = first_lane(group.lanes);
        if (group.lanes == warp.alive && kernel_.code[at].flow == Flow::kBarrier) continue;
        fail(CUDA_ERROR_ILLEGAL_INSTRUCTION, "divergence: lanes %08x wait for others that never come", group.lanes);
      }
    } catch (const Fault& fault) {
      const Statement& statement = *kernel_.code[at].statement;
      const auto special = [&](int index) { return unsigned(warp.registers[index].lanes[warp.lane]); };
      fail(fault.code, "%s, at %s on line %d of the PTX, in block (%u, %u, %u), thread (%u, %u, %u)",
           fault.message.c_str(), statement.word.c_str(), statement.line, special(kBlock), special(kBlock + 1),
           special(kBlock + 2), special(kThread), special(kThread + 1), special(kThread + 2));
    }
  }

  static bool has_members(const Instruction& instruction, Warp& warp, Mask active) {
    if (instruction.members < 0) return active == kWholeWarp;
    const uint64_t* masks = warp.in(instruction, instruction.members);
    Mask named = 0, outsiders = 0;
    each_lane(active, [&](int lane) {
      named |= masks[lane];
      outsiders |= ~masks[lane] & Mask{1} << lane;
    });
    if (outsiders) fail(CUDA_ERROR_ILLEGAL_INSTRUCTION, "lanes %08x are not in their own member mask", outsiders);
    return !(named & warp.alive & ~active);
  }

  // Runs the lanes until they branch apart, meet others, wait or exit, and parks them there.
  void run_group(Warp& warp, Mask lanes, int& at) {
    int meeting = INT_MAX;
    for (const Group& other : warp.groups) {
      if (other.next > at && other.next < meeting) meeting = other.next;
    }
    const int count = __builtin_popcount(lanes);
    for (; at != meeting; ++at) {
      const Instruction& instruction = kernel_.code[at];
      Mask active = lanes;
      if (instruction.guard >= 0) {
        active &= true_lanes(warp.registers[instruction.guard].lanes) ^ (instruction.is_guard_negated ? kWholeWarp : 0);
      }
      executed += count;
      if (!active) continue;
      if (instruction.flow == Flow::kPlain) {
        if (instruction.rounding) fesetround(instruction.rounding);
        instruction.handler(instruction, warp, active);
        if (instruction.rounding) fesetround(FE_TONEAREST);
      } else if (instruction.flow == Flow::kCollective && has_members(instruction, warp, active)) {
        instruction.handler(instruction, warp, active);
      } else {
        park(warp, {at + 1, lanes & ~active, false});
        return transfer(instruction, warp, active, at);
      }
    }
    park(warp, {at, lanes, false});
  }

  void transfer(const Instruction& instruction, Warp& warp, Mask lanes, int at) {
    if (instruction.flow == Flow::kBranch) {
      if (++branches_ > kMostBranches) fail(CUDA_ERROR_LAUNCH_TIMEOUT, "the block does not end");
      park(warp, {instruction.variant, lanes, false});
    } else if (instruction.flow == Flow::kReturn) {
      each_lane(lanes, [&](int lane) { park(warp, {int(warp.in(instruction, 0)[lane]), Mask{1} << lane, false}); });
    } else if (instruction.flow == Flow::kExit) {
      warp.alive &= ~lanes;
      // Nothing waits for a lane that has exited.
      for (Group& group : warp.groups) group.is_waiting = false;
    } else {
      park(warp, {at, lanes, true});
    }
  }

  // Every warp has now exited or reached a barrier. Returns whether any goes on.
  bool release_barrier() {
    int arrived = 0, ayes = 0, barrier = -1;
    for (Warp& warp : warps_) {
      if (!warp.alive) continue;
      if (barrier >= 0 && barrier != warp.groups[0].next) {
        fail(CUDA_ERROR_ILLEGAL_INSTRUCTION, "divergence: warps wait at the barriers on lines %d and %d of the PTX",
             kernel_.code[barrier].statement->line, kernel_.code[warp.groups[0].next].statement->line);
      }
      barrier = warp.groups[0].next;
      arrived += __builtin_popcount(warp.alive);
      ayes += __builtin_popcount(warp.alive & true_lanes(warp.in(kernel_.code[barrier], 1)));
    }
    for (Warp& warp : warps_) {
      if (!warp.alive) continue;
      const Instruction& instruction = kernel_.code[barrier];
      const int results[] = {0, ayes, ayes == arrived, ayes > 0};
      if (instruction.variant != kNoReduction) fill(warp.registers[instruction.out[0]], results[instruction.variant]);
      warp.groups[0] = {barrier + 1, warp.alive, false};
    }
    return arrived > 0;
  }

  const Launch& launch_;
  const Kernel& kernel_;
  const unsigned threads_;
  std::vector<Warp> warps_;
  std::vector<char> shared_, local_;
  RaceDetector races_;
  uint64_t branches_ = 0;
};

}  // namespace

uint64_t execute(const Launch& launch, bool backwards) {
  forget_writes();
  Block block(launch);
  const uint64_t blocks = uint64_t{launch.grid[0]} * launch.grid[1] * launch.grid[2];
  for (uint64_t k = 0; k < blocks; ++k) block.run(backwards ? blocks - 1 - k : k, backwards);
  return block.executed;
}

}  // namespace standin
