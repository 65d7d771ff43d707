// The floating-point formats. Each loads a register's bits as a host number, and stores one with rounding.
#pragma once

#include "machine.h"

namespace standin {

struct Double {
  using Number = double;
  explicit Double(bool /*flushes*/) {}
  double load(uint64_t bits) const { return bit_cast<double>(bits); }
  uint64_t store(double number) const { return bit_cast<uint64_t>(number); }
};

// Under .ftz, subnormal inputs and results become zeros of the same sign.
struct Single {
  using Number = float;
  explicit Single(bool flushes) : kept(flushes ? 0x80000000 : 0xffffffff) {}
  bool flushes() const { return !(kept & 1); }
  uint32_t flushed(uint32_t bits) const { return bits & 0x7f800000 ? bits : bits & kept; }
  float load(uint64_t bits) const { return bit_cast<float>(flushed(bits)); }
  uint64_t store(float number) const { return flushed(bit_cast<uint32_t>(number)); }
  uint32_t kept;
};

// float has over twice the digits of a half, so rounding a sum or a product twice does no harm.
struct Half {
  using Number = float;
  explicit Half(bool /*flushes*/) {}
  float load(uint64_t bits) const { return bit_cast<_Float16>(uint16_t(bits)); }
  template <class Wider>
  uint64_t store(Wider number) const {
    return bit_cast<uint16_t>(_Float16(number));
  }
};

struct BrainFloat {
  using Number = float;
  explicit BrainFloat(bool /*flushes*/) {}
  float load(uint64_t bits) const { return bit_cast<float>(uint32_t(bits << 16)); }
  uint64_t store(float number) const {
    const uint32_t bits = bit_cast<uint32_t>(number);
    return number != number ? 0x7fff : (bits + 0x7fff + (bits >> 16 & 1)) >> 16;
  }
};

}  // namespace standin
