// The scheduler behind cuda_runtime.h. A warp runs as far ahead of the others as its barriers let it.
//
// EMULATION_ORDER is forward, backward or random. EMULATION_SKIP=file:line deletes that barrier.
#include <setjmp.h>
#include <ucontext.h>

#include <algorithm>
#include <cstdlib>
#include <mutex>
#include <numeric>
#include <random>
#include <string>
#include <vector>

#include "cuda_runtime.h"

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(start, bytes)
#define ASAN_UNPOISON_MEMORY_REGION(start, bytes)
#endif

constexpr std::size_t kSharedLimit = 48 << 10;
dim3 threadIdx, blockIdx, gridDim;
alignas(64) double shared_memory[kSharedLimit / sizeof(double)];

namespace emulation {
namespace {

constexpr int kWarp = 32, kMostThreads = 1024;
constexpr std::size_t kStackBytes = 128 << 10;

enum class Waiting { nothing, warp, block, done };

struct Fibre {
  ucontext_t context;
  jmp_buf resume;
  bool started = false;
  const void* stack = nullptr;
  std::size_t stack_bytes = 0;
  Waiting waiting = Waiting::done;
  int line = 0, exchanges = 0;
};

Fibre scheduler, fibres[kMostThreads];
std::uint64_t words[2][kMostThreads];  // two sets, as a lane may write the next before another has read the last
const std::function<void()>* body;
std::string skipped_file;
int skipped_line;
std::mt19937 random;

#ifdef __SANITIZE_ADDRESS__
void arrive() {
  const void* stack;
  std::size_t bytes;
  __sanitizer_finish_switch_fiber(nullptr, &stack, &bytes);
  if (!scheduler.stack) scheduler.stack = stack, scheduler.stack_bytes = bytes;
}

void pass(Fibre& from, Fibre& to) {
  void* frames;
  __sanitizer_start_switch_fiber(&frames, to.stack, to.stack_bytes);
  volatile bool returned = false;
  getcontext(&from.context);  // ASan's swapcontext would wipe the stack's red zones
  if (!returned) {
    returned = true;
    setcontext(&to.context);
  }
  __sanitizer_finish_switch_fiber(frames, nullptr, nullptr);
}
#else
void arrive() {}

// swapcontext makes a system call, which would be nearly all of the time.
__attribute__((noinline)) void pass(Fibre& from, Fibre& to) {
  from.started = true;
  if (_setjmp(from.resume)) return;
  if (to.started) _longjmp(to.resume, 1);
  setcontext(&to.context);
}
#endif

void wait_for(Waiting what) {
  Fibre& self = fibres[threadIdx.x];
  self.waiting = what;
  pass(self, scheduler);
}

void fibre_main() {
  for (arrive();; wait_for(Waiting::done)) (*body)();
}

void prepare(Fibre& fibre) {
  if (fibre.waiting != Waiting::done || !fibre.stack) {  // new, or left behind by a failed launch
    if (!fibre.stack) fibre.stack = std::malloc(fibre.stack_bytes = kStackBytes);
    ASAN_UNPOISON_MEMORY_REGION(fibre.stack, kStackBytes);
    getcontext(&fibre.context);
    fibre.context.uc_stack = {const_cast<void*>(fibre.stack), 0, kStackBytes};
    makecontext(&fibre.context, fibre_main, 0);
    fibre.started = false;
  }
  fibre.waiting = Waiting::nothing, fibre.exchanges = 0;
}

std::vector<int> ordered(int count, const std::string& order) {
  std::vector<int> indices(count);
  std::iota(indices.begin(), indices.end(), 0);
  if (order == "backward") std::reverse(indices.begin(), indices.end());
  if (order == "random") std::shuffle(indices.begin(), indices.end(), random);
  return indices;
}

bool all_wait_alike(const Fibre* first, int count) {
  return std::all_of(first, first + count, [&](const Fibre& fibre) {
    return fibre.waiting == first->waiting && (fibre.waiting != Waiting::block || fibre.line == first->line);
  });
}

bool run_block(int threads, const std::string& order) {
  std::for_each(fibres, fibres + threads, prepare);
  do {
    const std::vector<int> lanes = ordered(kWarp, order);
    for (const int warp : ordered(threads / kWarp, order)) {
      do {
        for (const int lane : lanes) pass(scheduler, fibres[threadIdx.x = warp * kWarp + lane]);
        if (!all_wait_alike(fibres + warp * kWarp, kWarp)) return false;
      } while (fibres[warp * kWarp].waiting == Waiting::warp);
    }
    if (!all_wait_alike(fibres, threads)) return false;
  } while (fibres[0].waiting == Waiting::block);
  return true;
}

std::string setting(const char* name) { return std::getenv(name) ? std::getenv(name) : ""; }

}  // namespace

void barrier(const char* file, int line) {
  if (line == skipped_line && std::strstr(file, skipped_file.c_str())) return;
  fibres[threadIdx.x].line = line;
  wait_for(Waiting::block);
}

const std::uint64_t* exchange(std::uint64_t word) {
  std::uint64_t* const set = words[fibres[threadIdx.x].exchanges++ % 2];
  set[threadIdx.x] = word;
  wait_for(Waiting::warp);
  return set + threadIdx.x / kWarp * kWarp;
}

cudaError_t launch(dim3 grid, dim3 block, std::size_t shared_bytes, const std::function<void()>& thread) {
  if (grid.x == 0 || grid.x > 0x7fffffff || block.x == 0 || block.x > kMostThreads || block.x % kWarp || shared_bytes > kSharedLimit)
    return cudaErrorInvalidConfiguration;
  static std::mutex device;
  const std::lock_guard<std::mutex> guard(device);
  const std::string order = setting("EMULATION_ORDER"), skip = setting("EMULATION_SKIP");
  skipped_file = skip.substr(0, skip.find(':'));
  skipped_line = skip.empty() ? 0 : std::stoi(skip.substr(skip.find(':') + 1));
  body = &thread, gridDim = grid;
  random.seed(grid.x);  // so that a test does not depend on those that ran before it
  for (const int index : ordered(int(grid.x), order)) {
    blockIdx.x = index;
    ASAN_UNPOISON_MEMORY_REGION(shared_memory, kSharedLimit);
    std::memset(shared_memory, 0xff, kSharedLimit);  // NaN until it is written
    ASAN_POISON_MEMORY_REGION(reinterpret_cast<char*>(shared_memory) + shared_bytes, kSharedLimit - shared_bytes);
    if (!run_block(int(block.x), order)) return cudaErrorDivergence;
  }
  return cudaSuccess;
}

}  // namespace emulation
