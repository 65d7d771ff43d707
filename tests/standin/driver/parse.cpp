// Reads the PTX that NVRTC writes. It has passed ptxas or will be judged by the decoder, so this checks little.
#include <cuda.h>

#include <cctype>
#include <cstdarg>
#include <cstdio>
#include <cstdlib>
#include <cstring>

#include "syntax.h"

namespace standin {

void fail(int code, const char* format, ...) {
  char message[1024];
  va_list arguments;
  va_start(arguments, format);
  vsnprintf(message, sizeof message, format, arguments);
  va_end(arguments);
  throw Fault{code, message};
}

uint64_t literal(const std::string& word) {
  const bool is_float = word.size() > 2 && word[0] == '0' && strchr("fFdD", word[1]);
  char* end = nullptr;
  const uint64_t value = is_float ? strtoull(word.c_str() + 2, &end, 16) : strtoull(word.c_str(), &end, 0);
  if (word.empty() || (*end && *end != 'U')) fail(CUDA_ERROR_INVALID_PTX, "unknown literal '%s'", word.c_str());
  return value;
}

namespace {

class Parser {
 public:
  explicit Parser(const char* text) : at_(text) { advance(); }

  Module module() {
    Module module;
    while (!token_.empty()) {
      if (accept(".version") || accept(".address_size")) {
        advance();
      } else if (accept(".target")) {
        module.architecture = atoi(take().c_str() + strlen("sm_"));
      } else if (token_ == ".entry" || token_ == ".func") {
        Function found = function();
        if (!found.body.empty()) module.functions.push_back(std::move(found));
      } else if (!accept(".visible") && !accept(".weak") && !accept(".extern")) {
        module.variables.push_back(declaration());
        expect(";");
      }
    }
    return module;
  }

 private:
  static bool is_in_word(char c) { return isalnum(c) || (c && strchr("_$%.", c)); }

  void skip_blanks() {
    while (true) {
      const bool is_source_line = !strncmp(at_, ".loc", 4) && isspace(at_[4]);
      if (!strncmp(at_, "//", 2) || !strncmp(at_, ".file", 5) || is_source_line) {
        at_ += strcspn(at_, "\n");
      } else if (isspace(*at_)) {
        line_ += *at_++ == '\n';
      } else {
        return;
      }
    }
  }

  void advance() {
    skip_blanks();
    const char* start = at_;
    if (is_in_word(*at_) || *at_ == '-' || *at_ == '!') {
      ++at_;
      while (is_in_word(*at_) || !strncmp(at_, "::", 2)) at_ += *at_ == ':' ? 2 : 1;
    } else if (*at_) {
      ++at_;
    }
    token_.assign(start, at_);
  }

  std::string take() {
    if (token_.empty()) fail(CUDA_ERROR_INVALID_PTX, "the PTX ends too soon");
    std::string taken = token_;
    advance();
    return taken;
  }

  bool accept(const char* token) {
    if (token_ != token) return false;
    advance();
    return true;
  }

  void expect(const char* token) {
    if (!accept(token)) fail(CUDA_ERROR_INVALID_PTX, "line %d: expected '%s', got '%s'", line_, token, token_.c_str());
  }

  Space space() {
    if (accept(".reg")) return Space::kRegister;
    if (accept(".param")) return Space::kParameter;
    if (accept(".local")) return Space::kLocal;
    if (accept(".shared")) return Space::kShared;
    if (accept(".global") || accept(".const")) return Space::kGlobal;
    fail(CUDA_ERROR_INVALID_PTX, "line %d: unknown directive '%s'", line_, token_.c_str());
  }

  Declaration declaration() {
    Declaration declared;
    declared.space = space();
    uint64_t element = 0;
    bool is_pointer = false;
    while (token_[0] == '.') {
      const std::string word = take();
      if (word == ".align") {
        // After .ptr, the alignment is that of what the parameter points to.
        const uint64_t alignment = literal(take());
        if (!is_pointer) declared.alignment = alignment;
      } else if (word == ".ptr") {
        is_pointer = true;
      } else if (!is_pointer) {
        element = atoi(word.c_str() + 2) / 8;
      }
    }
    declared.name = take();
    declared.bytes = element;
    if (declared.alignment < element) declared.alignment = element;
    if (accept("<")) {
      declared.is_range = true;
      advance();
      expect(">");
    } else if (accept("[")) {
      declared.is_extern = token_ == "]";
      declared.bytes = declared.is_extern ? 0 : element * literal(take());
      expect("]");
    }
    if (accept("=")) {
      for (const std::string& word : operand().names) {
        const uint64_t bits = literal(word);
        declared.contents.append(reinterpret_cast<const char*>(&bits), element);
      }
    }
    if (declared.space == Space::kGlobal) declared.contents.resize(declared.bytes);
    return declared;
  }

  std::vector<Declaration> parameters() {
    std::vector<Declaration> declared;
    if (!accept("(")) return declared;
    while (!accept(")")) {
      declared.push_back(declaration());
      accept(",");
    }
    return declared;
  }

  Function function() {
    Function function;
    function.is_entry = take() == ".entry";
    function.results = parameters();
    function.name = take();
    function.parameters = parameters();
    while (token_[0] == '.') tuning(function);
    if (accept(";")) return function;
    int depth = 0;
    do {
      depth += (token_ == "{") - (token_ == "}");
      statement(function.body);
    } while (depth > 0);
    return function;
  }

  void tuning(Function& function) {
    const std::string directive = take();
    std::vector<uint64_t> numbers;
    while (isdigit(token_[0])) {
      numbers.push_back(literal(take()));
      accept(",");
    }
    if (directive == ".maxntid") {
      function.most_threads = 1;
      for (uint64_t number : numbers) function.most_threads *= number;
    } else if (directive == ".reqntid") {
      numbers.resize(3, 1);
      function.required_block = numbers;
    } else if (directive != ".minnctapersm" && directive != ".maxnreg" && directive != ".noreturn") {
      fail(CUDA_ERROR_INVALID_PTX, "line %d: unknown directive '%s'", line_, directive.c_str());
    }
  }

  void statement(std::vector<Statement>& body) {
    Statement found;
    found.line = line_;
    if (accept(".pragma")) {
      while (take() != ";") continue;
      return;
    }
    if (token_ == "{" || token_ == "}") {
      found.kind = take() == "{" ? Statement::kOpenScope : Statement::kCloseScope;
    } else if (token_[0] == '.') {
      found.kind = Statement::kDeclaration;
      found.declaration = declaration();
      while (accept(",")) {
        body.push_back(found);
        found.declaration.name = take();
      }
      expect(";");
    } else {
      if (accept("@")) found.guard = take();
      found.word = take();
      if (accept(":")) found.kind = Statement::kLabel;
      while (found.kind == Statement::kInstruction && !accept(";")) {
        found.operands.push_back(operand());
        accept(",");
      }
    }
    body.push_back(std::move(found));
  }

  Operand operand() {
    Operand found;
    found.is_list = token_ == "(";
    if (accept("{") || accept("(")) {
      while (!accept("}") && !accept(")")) {
        found.names.push_back(take());
        accept(",");
      }
      return found;
    }
    found.is_address = accept("[");
    found.names.push_back(take());
    if (accept("|")) found.names.push_back(take());
    if (accept("+")) found.offset = literal(take());
    if (found.is_address) expect("]");
    return found;
  }

  const char* at_;
  int line_ = 1;
  std::string token_;
};

}  // namespace

Module parse(const char* ptx) { return Parser(ptx).module(); }

}  // namespace standin
