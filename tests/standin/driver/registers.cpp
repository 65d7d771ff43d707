// PTX gives every value a register of its own, and thousands of them for each warp would not fit the host's caches.
// So values that live within one basic block share registers.
#include "machine.h"

namespace standin {
namespace {

struct Lifetime {
  int basic_block = -1;
  int last_use = -1;
  bool is_brief = false;
  int index = -1;
};

template <class Visit>
void each_input(Instruction& instruction, Visit visit) {
  if (instruction.guard >= 0) visit(instruction.guard);
  for (int k = 0; k < instruction.inputs; ++k) visit(instruction.in[k]);
}

std::vector<Lifetime> lifetimes(Kernel& kernel) {
  std::vector<char> starts_block(kernel.code.size() + 1);
  for (size_t at = 0; at < kernel.code.size(); ++at) {
    const Instruction& instruction = kernel.code[at];
    if (instruction.flow == Flow::kBranch) starts_block[instruction.variant] = true;
    if (instruction.flow >= Flow::kBranch) starts_block[at + 1] = true;
  }
  std::vector<Lifetime> found(kernel.registers);
  int basic_block = 0;
  for (size_t at = 0; at < kernel.code.size(); ++at) {
    Instruction& instruction = kernel.code[at];
    basic_block += starts_block[at];
    const auto note = [&](int index, bool is_overwritten) {
      Lifetime& life = found[index];
      life.is_brief = life.basic_block < 0 ? is_overwritten : life.is_brief && life.basic_block == basic_block;
      life.basic_block = basic_block;
      life.last_use = at;
    };
    each_input(instruction, [&](int index) { note(index, false); });
    for (int k = 0; k < instruction.outputs; ++k) note(instruction.out[k], instruction.guard < 0);
  }
  return found;
}

}  // namespace

void share_registers(Kernel& kernel) {
  std::vector<Lifetime> lives = lifetimes(kernel);
  int used = 0;
  for (; used < kSpecials; ++used) lives[used].index = used;
  for (Constant& constant : kernel.constants) constant.index = lives[constant.index].index = used++;
  std::vector<int> spare, ended;
  for (size_t at = 0; at < kernel.code.size(); ++at) {
    const auto rename = [&](int& index) {
      Lifetime& life = lives[index];
      if (life.index < 0 && life.is_brief && !spare.empty()) {
        life.index = spare.back();
        spare.pop_back();
      }
      if (life.index < 0) life.index = used++;
      if (life.is_brief && life.last_use == int(at)) {
        ended.push_back(life.index);
        life.last_use = -1;
      }
      index = life.index;
    };
    Instruction& instruction = kernel.code[at];
    each_input(instruction, rename);
    for (int k = 0; k < instruction.outputs; ++k) rename(instruction.out[k]);
    spare.insert(spare.end(), ended.begin(), ended.end());
    ended.clear();
  }
  kernel.registers = used;
}

}  // namespace standin
