// A module of PTX as text gives it, before any name is resolved.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

namespace standin {

// Anything that a real device or driver would refuse or leave undefined. `code` is a CUresult.
struct Fault {
  int code;
  std::string message;
};

[[noreturn]] void fail(int code, const char* format, ...) __attribute__((format(printf, 2, 3)));

enum class Space { kGeneric, kGlobal, kShared, kLocal, kParameter, kRegister };

struct Declaration {
  Space space = Space::kRegister;
  std::string name;
  uint64_t bytes = 0;
  uint64_t alignment = 1;
  bool is_range = false;   // %r<9> declares %r0 to %r8.
  bool is_extern = false;  // Dynamic shared memory takes its size from the launch.
  std::string contents;
};

struct Operand {
  std::vector<std::string> names;  // A vector, a list of arguments or a pair `p|q` has several.
  bool is_address = false;
  bool is_list = false;
  int64_t offset = 0;
};

struct Statement {
  enum Kind { kInstruction, kDeclaration, kLabel, kOpenScope, kCloseScope } kind = kInstruction;
  int line = 0;
  std::string word;  // The opcode with its modifiers, or the label.
  std::string guard;
  std::vector<Operand> operands;
  Declaration declaration;
};

struct Function {
  std::string name;
  bool is_entry = false;
  std::vector<Declaration> results, parameters;
  uint64_t most_threads = 1024;
  std::vector<uint64_t> required_block;
  std::vector<Statement> body;
};

struct Module {
  int architecture = 0;
  std::vector<Declaration> variables;
  std::vector<Function> functions;
};

Module parse(const char* ptx);

// The bits of an integer, or of a floating-point number in PTX's hexadecimal form.
uint64_t literal(const std::string& word);

}  // namespace standin
