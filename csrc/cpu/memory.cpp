#include "cpu/memory.h"

#include <pthread.h>
#include <sys/mman.h>

#include <cstdlib>
#include <deque>
#include <mutex>
#include <new>

namespace torchot::cpu {
namespace {

#ifdef __SANITIZE_ADDRESS__
constexpr std::size_t kMostKept = 0;  // a reused block would hide overruns
#else
constexpr std::size_t kMostKept = 80 << 20;
#endif
constexpr std::size_t kLarge = 256 << 10, kHugePage = 2 << 20;

struct Pool {
  std::mutex lock;
  std::deque<std::pair<void*, std::size_t>> blocks;  // oldest first
  std::size_t bytes = 0;
};

// Never destroyed: other threads may still be solving when the process exits.
Pool& pool = []() -> Pool& {
  pthread_atfork([] { pool.lock.lock(); }, [] { pool.lock.unlock(); }, [] { pool.lock.unlock(); });
  return *new Pool;
}();

Block reuse(std::size_t bytes) {
  const std::lock_guard<std::mutex> guard(pool.lock);
  for (auto block = pool.blocks.begin(); block != pool.blocks.end(); ++block) {
    const auto [memory, size] = *block;
    if (size < bytes || size > 2 * bytes) continue;
    pool.blocks.erase(block);
    pool.bytes -= size;
    return Block(memory, Release{size});
  }
  return Block();
}

}  // namespace

Block acquire(std::size_t bytes) {
  if (Block block = bytes >= kLarge ? reuse(bytes) : Block()) return block;
  void* memory = nullptr;
  if (posix_memalign(&memory, bytes >= kHugePage ? kHugePage : 64, bytes) != 0) throw std::bad_alloc();
#ifdef MADV_HUGEPAGE
  if (bytes >= kHugePage) madvise(memory, bytes, MADV_HUGEPAGE);
#endif
  return Block(memory, Release{bytes});
}

void Release::operator()(void* memory) const {
  if (bytes < kLarge || bytes > kMostKept) return std::free(memory);
  const std::lock_guard<std::mutex> guard(pool.lock);
  pool.blocks.emplace_back(memory, bytes);
  for (pool.bytes += bytes; pool.bytes > kMostKept; pool.blocks.pop_front()) {
    pool.bytes -= pool.blocks.front().second;
    std::free(pool.blocks.front().first);
  }
}

}  // namespace torchot::cpu
