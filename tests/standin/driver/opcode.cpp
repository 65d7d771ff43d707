// Splits an opcode into its name, its types and its other modifiers.
#include <cctype>
#include <cstdlib>

#include "machine.h"

namespace standin {

Opcode::Opcode(const std::string& word) {
  size_t dot = word.find('.');
  name_ = word.substr(0, dot);
  while (dot != std::string::npos) {
    const size_t start = dot + 1;
    dot = word.find('.', start);
    modifiers_.push_back(word.substr(start, dot - start));
  }
}

bool Opcode::take(const char* modifier) {
  for (auto at = modifiers_.begin(); at != modifiers_.end(); ++at) {
    if (*at != modifier) continue;
    modifiers_.erase(at);
    return true;
  }
  return false;
}

int Opcode::take_one_of(std::initializer_list<const char*> modifiers) {
  int place = 0;
  for (const char* modifier : modifiers) {
    if (take(modifier)) return place;
    ++place;
  }
  return -1;
}

Type Opcode::take_type() {
  static const struct {
    const char* name;
    Type type;
  } kTypes[] = {
      {"pred", {Type::kUnsigned, 1}}, {"b8", {Type::kUnsigned, 8}},      {"b16", {Type::kUnsigned, 16}},
      {"b32", {Type::kUnsigned, 32}}, {"b64", {Type::kUnsigned, 64}},    {"u8", {Type::kUnsigned, 8}},
      {"u16", {Type::kUnsigned, 16}}, {"u32", {Type::kUnsigned, 32}},    {"u64", {Type::kUnsigned, 64}},
      {"s8", {Type::kSigned, 8}},     {"s16", {Type::kSigned, 16}},      {"s32", {Type::kSigned, 32}},
      {"s64", {Type::kSigned, 64}},   {"f16", {Type::kFloat, 16}},       {"f32", {Type::kFloat, 32}},
      {"f64", {Type::kFloat, 64}},    {"bf16", {Type::kBrainFloat, 16}}, {"tf32", {Type::kTensorFloat, 32}},
  };
  for (const std::string& modifier : modifiers_) {
    for (const auto& known : kTypes) {
      if (modifier == known.name && take(known.name)) return known.type;
    }
  }
  return {};
}

int take_comparison(Opcode& opcode) {
  // Each name's place in the list, plus one, is its set of outcomes.
  const int place =
      opcode.take_one_of({"lt", "eq", "le", "gt", "ne", "ge", "num", "nan", "ltu", "equ", "leu", "gtu", "neu", "geu"});
  return place >= 0 ? place + 1 : opcode.take_one_of({"lo", "eq", "ls", "hi", "ne", "hs"}) + 1;
}

}  // namespace standin
