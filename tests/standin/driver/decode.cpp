// Resolves the names of an entry and of the functions that it calls, and chooses each instruction's handler.
#include <cctype>
#include <map>

#include "machine.h"

namespace standin {
namespace {

uint64_t round_up(uint64_t bytes, uint64_t alignment) { return (bytes + alignment - 1) / alignment * alignment; }

void copy_argument(const Instruction& instruction, Warp& warp, Mask active) {
  each_lane(active, [&](int lane) {
    char* local = warp.local + lane * warp.launch->kernel->local_bytes;
    memcpy(local + instruction.offsets[0], local + instruction.offsets[1], instruction.variant);
  });
}

void copy_register(const Instruction& instruction, Warp& warp, Mask active) {
  lanewise(instruction, warp, active, [](uint64_t a, uint64_t, uint64_t) { return a; });
}

class Decoder {
 public:
  explicit Decoder(const Module& module) : module_(module) {}

  Kernel kernel(const Function& entry) {
    kernel_.function = &entry;
    kernel_.start = emit(entry).start;
    kernel_.local_bytes = round_up(kernel_.local_bytes, 16);
    share_registers(kernel_);
    return std::move(kernel_);
  }

 private:
  // Without recursion, each function can have registers and local memory at fixed places.
  struct Callee {
    int start = -1;
    int return_register = 0;
    std::vector<Variable> results, parameters;
  };
  // A name stands for a register, for a range of them, or for the constant that holds a variable's address.
  struct Meaning {
    int index = -1;
    int variable = -1;
  };
  using Scope = std::map<std::string, Meaning>;

  int constant(uint64_t bits) {
    const auto [place, is_new] = constants_.emplace(bits, kernel_.registers);
    if (is_new) kernel_.constants.push_back({kernel_.registers++, bits});
    return place->second;
  }

  Variable declare(Scope& scope, const Declaration& declared, Space space) {
    uint64_t& used = space == Space::kShared  ? kernel_.shared_bytes
                     : space == Space::kLocal ? kernel_.local_bytes
                                              : kernel_.parameter_bytes;
    const int index = kernel_.variables.size();
    // The address is aligned as declared and no better.
    const uint64_t address = (uint64_t(index + 1) << kWindowBits) + declared.alignment;
    if (address >> 32) fail(CUDA_ERROR_INVALID_PTX, "the stand-in has no room for so many variables");
    const uint64_t offset = round_up(used, declared.alignment);
    if (!declared.is_extern) used = offset + declared.bytes;
    kernel_.variables.push_back({declared.name, space, address, offset, declared.bytes, declared.is_extern});
    scope[declared.name] = {constant(address), index};
    return kernel_.variables.back();
  }

  void declare(Scope& scope, const Declaration& declared) {
    if (declared.is_range) {
      scope[declared.name + "<"] = {};
    } else if (declared.space == Space::kRegister) {
      scope[declared.name] = {kernel_.registers++};
    } else if (declared.space == Space::kGlobal) {
      scope[declared.name] = {constant(reinterpret_cast<uint64_t>(declared.contents.data()))};
    } else {
      // The arguments of a call are private to a thread, like its local memory.
      declare(scope, declared, declared.space == Space::kParameter ? Space::kLocal : declared.space);
    }
  }

  Meaning find(const std::string& name) {
    if (isdigit(name[0]) || name[0] == '-') return {constant(literal(name))};
    if (name == "_") return {kernel_.registers++};
    if (name == "WARP_SZ") return {constant(kLanes)};
    const std::string range = name.substr(0, name.find_last_not_of("0123456789") + 1) + "<";
    for (auto scope = scopes_.rbegin(); scope != scopes_.rend(); ++scope) {
      if (const auto found = scope->find(name); found != scope->end()) return found->second;
      if (scope->count(range)) return (*scope)[name] = {kernel_.registers++};
    }
    // A module's shared variables count only against the entries that use them.
    for (const Declaration& declared : module_.variables) {
      if (declared.name == name && !globals_.count(name)) declare(globals_, declared);
    }
    if (globals_.count(name)) return globals_[name];
    int index = 0;
    for (const char* special : {"%tid.x", "%tid.y", "%tid.z", "%ntid.x", "%ntid.y", "%ntid.z", "%ctaid.x", "%ctaid.y",
                                "%ctaid.z", "%nctaid.x", "%nctaid.y", "%nctaid.z", "%laneid", "%dynamic_smem_size"}) {
      if (name == special) return {index};
      ++index;
    }
    fail(CUDA_ERROR_INVALID_PTX, "unknown name '%s'", name.c_str());
  }

  static const std::string& called_name(const Statement& call) {
    return call.operands[call.operands[0].is_list].names[0];
  }

  const Function* called_function(const Statement& call) const {
    for (const Function& function : module_.functions) {
      if (function.name == called_name(call)) return &function;
    }
    return nullptr;
  }

  // Callees come first. Lanes at the lowest instruction run first, so a call ends before the others move on.
  const Callee& emit(const Function& function) {
    if (callees_.count(function.name)) {
      if (callees_[function.name].start < 0) fail(CUDA_ERROR_INVALID_PTX, "%s is recursive", function.name.c_str());
      return callees_[function.name];
    }
    Callee& callee = callees_[function.name];
    for (const Statement& statement : function.body) {
      if (statement.kind != Statement::kInstruction || !Opcode(statement.word).is("call")) continue;
      if (const Function* called = called_function(statement)) emit(*called);
    }
    callee.start = kernel_.code.size();
    callee.return_register = function.is_entry ? -1 : kernel_.registers++;
    scopes_.assign(1, {});
    const Space space = function.is_entry ? Space::kParameter : Space::kLocal;
    for (const Declaration& result : function.results) callee.results.push_back(declare(scopes_[0], result, space));
    for (const Declaration& given : function.parameters) callee.parameters.push_back(declare(scopes_[0], given, space));
    if (function.is_entry) kernel_.parameters = callee.parameters;
    emit_body(function, callee);
    return callee;
  }

  void emit_body(const Function& function, const Callee& callee) {
    std::map<std::string, int> labels;
    for (const Statement& statement : function.body) {
      if (statement.kind == Statement::kOpenScope) scopes_.emplace_back();
      if (statement.kind == Statement::kCloseScope) scopes_.pop_back();
      if (statement.kind == Statement::kDeclaration) declare(scopes_.back(), statement.declaration);
      if (statement.kind == Statement::kInstruction) emit_instruction(statement, callee);
      if (statement.kind == Statement::kLabel && !labels.emplace(statement.word, kernel_.code.size()).second) {
        fail(CUDA_ERROR_INVALID_PTX, "line %d: the label %s is repeated", statement.line, statement.word.c_str());
      }
    }
    Instruction last;
    last.statement = &function.body.back();
    emit_return(last, callee);
    for (size_t k = callee.start; k < kernel_.code.size(); ++k) {
      Instruction& branch = kernel_.code[k];
      if (branch.flow != Flow::kBranch || branch.variant >= 0) continue;
      const auto label = labels.find(branch.statement->operands[0].names[0]);
      if (label == labels.end()) fail(CUDA_ERROR_INVALID_PTX, "line %d: unknown label", branch.statement->line);
      branch.variant = label->second;
    }
  }

  void emit_return(Instruction instruction, const Callee& callee) {
    instruction.flow = callee.return_register < 0 ? Flow::kExit : Flow::kReturn;
    if (instruction.flow == Flow::kReturn) instruction.in[instruction.inputs++] = callee.return_register;
    kernel_.code.push_back(instruction);
  }

  void emit_copy(Instruction instruction, const Variable& target, const Variable& source) {
    instruction.handler = copy_argument;
    instruction.offsets[0] = target.offset;
    instruction.offsets[1] = source.offset;
    instruction.variant = target.bytes;
    kernel_.code.push_back(instruction);
  }

  void emit_call(const Instruction& call) {
    const Statement& statement = *call.statement;
    if (!called_function(statement)) fail(CUDA_ERROR_INVALID_PTX, "%s has no body", called_name(statement).c_str());
    const Callee& callee = callees_[called_name(statement)];
    for (size_t k = 0; k < callee.parameters.size(); ++k) {
      emit_copy(call, callee.parameters[k], kernel_.variables[find(statement.operands.back().names[k]).variable]);
    }
    Instruction link = call, jump = call;
    link.handler = copy_register;
    link.out[link.outputs++] = callee.return_register;
    link.in[link.inputs++] = constant(kernel_.code.size() + 2);
    jump.flow = Flow::kBranch;
    jump.variant = callee.start;
    kernel_.code.push_back(link);
    kernel_.code.push_back(jump);
    for (size_t k = 0; k < callee.results.size(); ++k) {
      emit_copy(call, kernel_.variables[find(statement.operands[0].names[k]).variable], callee.results[k]);
    }
  }

  void resolve_operands(const Opcode& opcode, Instruction& instruction) {
    const Statement& statement = *instruction.statement;
    const bool is_barrier = opcode.is("bar") || opcode.is("barrier");
    bool is_output = is_barrier ? Opcode(opcode).take("red") : !opcode.is("cp") && !opcode.is("nanosleep");
    int addresses = 0;
    for (const Operand& operand : statement.operands) {
      is_output &= !operand.is_address;
      if (operand.is_address) instruction.offsets[addresses++ % 2] = operand.offset;
      for (const std::string& name : operand.names) {
        if (is_output ? instruction.outputs == 8 : instruction.inputs == 12) {
          fail(CUDA_ERROR_INVALID_PTX, "line %d: %s has too many operands", statement.line, statement.word.c_str());
        }
        int index = find(name).index;
        if (!operand.is_address && operand.offset) index = constant(constant_bits(index) + operand.offset);
        (is_output ? instruction.out[instruction.outputs++] : instruction.in[instruction.inputs++]) = index;
      }
      is_output = false;
    }
  }

  uint64_t constant_bits(int index) const {
    for (const Constant& known : kernel_.constants) {
      if (known.index == index) return known.bits;
    }
    fail(CUDA_ERROR_INVALID_PTX, "an offset is added to a register");
  }

  void emit_instruction(const Statement& statement, const Callee& callee) {
    Instruction instruction;
    instruction.statement = &statement;
    if (!statement.guard.empty()) {
      instruction.is_guard_negated = statement.guard[0] == '!';
      instruction.guard = find(statement.guard.substr(instruction.is_guard_negated)).index;
    }
    const Opcode opcode(statement.word);
    if (opcode.is("call")) return emit_call(instruction);
    if (opcode.is("ret")) return emit_return(instruction, callee);
    if (opcode.is("bra") || opcode.is("exit")) {
      instruction.flow = opcode.is("bra") ? Flow::kBranch : Flow::kExit;
      instruction.variant = -1;
      return kernel_.code.push_back(instruction);
    }
    resolve_operands(opcode, instruction);
    for (auto decode_family : {decode_integer, decode_floating, decode_memory, decode_collective}) {
      Opcode modifiers = opcode;
      Instruction decoded = instruction;
      decoded.handler = decode_family(modifiers, decoded);
      if (decoded.handler && modifiers.is_spent()) return kernel_.code.push_back(decoded);
    }
    fail(CUDA_ERROR_INVALID_PTX, "line %d: unknown instruction %s", statement.line, statement.word.c_str());
  }

  const Module& module_;
  Kernel kernel_;
  std::map<uint64_t, int> constants_;
  std::map<std::string, Callee> callees_;
  std::vector<Scope> scopes_;
  Scope globals_;
};

}  // namespace

Kernel decode(const Module& module, const Function& entry) { return Decoder(module).kernel(entry); }

}  // namespace standin
