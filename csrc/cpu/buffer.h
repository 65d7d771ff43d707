// Aligned, padded memory that is reused from one batch item to the next.
#pragma once

#include <sys/mman.h>

#include <algorithm>
#include <cstdlib>
#include <memory>
#include <new>

#include "cpu/kernels.h"

namespace torchot::cpu {

template <class T>
class Buffer {
 public:
  // The contents are undefined. Pages that are never written cost nothing.
  T* reserve(Index count) {
    count = round_up(std::max<Index>(count, 1), kPanel);
    if (count > capacity_) {
      constexpr std::size_t kHugePage = 2 << 20;
      const std::size_t bytes = count * sizeof(T), alignment = bytes >= kHugePage ? kHugePage : 64;
      void* memory = nullptr;
      if (posix_memalign(&memory, alignment, bytes) != 0) throw std::bad_alloc();
#ifdef MADV_HUGEPAGE
      // Faulting in small pages would take longer than the sweep that fills them.
      if (alignment == kHugePage) madvise(memory, bytes, MADV_HUGEPAGE);
#endif
      data_.reset(static_cast<T*>(memory));
      capacity_ = count;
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

  T* data() const { return data_.get(); }
  T& operator[](Index k) const { return data()[k]; }

 private:
  struct Free {
    void operator()(T* memory) const { std::free(memory); }
  };
  std::unique_ptr<T, Free> data_;
  Index capacity_ = 0;
};

}  // namespace torchot::cpu
