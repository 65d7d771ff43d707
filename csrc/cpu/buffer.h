// Aligned, padded memory that is reused from one batch item to the next.
#pragma once

#include <algorithm>
#include <memory>

#include "cpu/memory.h"

namespace torchot::cpu {

template <class T>
class Buffer {
 public:
  // The contents are undefined. Pages that are never written cost nothing.
  T* reserve(Index count) {
    const std::size_t bytes = round_up(std::max<Index>(count, 1), kPanel) * sizeof(T);
    if (bytes > block_.get_deleter().bytes) {
      block_ = Block();
      block_ = acquire(bytes);
    }
    return data();
  }

  T* fill(Index count, T value) {
    std::fill_n(reserve(count), round_up(count, kPanel), value);
    return data();
  }

  // Packs `count` rows of `width` numbers into panels, in the given order if there is one.
  T* pack(const T* source, Index count, Index width, const Index* order = nullptr) {
    T* const panels = fill(round_up(count, kPanel) * width, T(0));
    for (Index j = 0; j < count; ++j) {
      const T* const row = source + (order ? order[j] : j) * width;
      for (Index k = 0; k < width; ++k) panels[(j / kPanel * width + k) * kPanel + j % kPanel] = row[k];
    }
    return panels;
  }

  T* data() const { return static_cast<T*>(block_.get()); }
  T& operator[](Index k) const { return data()[k]; }

 private:
  Block block_;
};

}  // namespace torchot::cpu
