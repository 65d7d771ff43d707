// The scheduler behind builtins.h. A warp runs as far ahead of the others as its barriers let it.
#include "scheduler.h"

#include <dlfcn.h>
#include <link.h>
#include <setjmp.h>
#include <ucontext.h>

#include <algorithm>
#include <cstdlib>
#include <cstring>
#include <functional>
#include <numeric>
#include <random>
#include <vector>

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#else
#define ASAN_UNPOISON_MEMORY_REGION(start, bytes)
#endif

Extent3 threadIdx, blockIdx, blockDim, gridDim;

namespace emulation {

enum class Order : int { forward, backward, random };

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
Message messages[2][kMostThreads];  // two sets, as a lane may write the next before another has read the last
std::function<void()> body;
const char* deleted_file;
int deleted_line;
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
  for (arrive();; wait_for(Waiting::done)) body();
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

std::vector<int> ordered(int count, Order order) {
  std::vector<int> indices(count);
  std::iota(indices.begin(), indices.end(), 0);
  if (order == Order::backward) std::reverse(indices.begin(), indices.end());
  if (order == Order::random) std::shuffle(indices.begin(), indices.end(), random);
  return indices;
}

bool all_wait_alike(const Fibre* first, int count) {
  return std::all_of(first, first + count, [&](const Fibre& fibre) {
    return fibre.waiting == first->waiting && (fibre.waiting != Waiting::block || fibre.line == first->line);
  });
}

bool run_block(int threads, Order order) {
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

bool is_deleted(const char* file, int line) { return line == deleted_line && std::strstr(file, deleted_file); }

// A kernel's __shared__ variables are the thread-local ones of its library.
struct SharedMemory {
  void* start = nullptr;
  std::size_t bytes = 0;
  ElfW(Addr) library;

  explicit SharedMemory(void* kernel) {
    Dl_info info;
    dladdr(kernel, &info);
    library = reinterpret_cast<ElfW(Addr)>(info.dli_fbase);
    dl_iterate_phdr(find, this);
  }

  static int find(dl_phdr_info* info, std::size_t, void* data) {
    auto* const self = static_cast<SharedMemory*>(data);
    for (int k = 0; info->dlpi_addr == self->library && k < info->dlpi_phnum; ++k) {
      if (info->dlpi_phdr[k].p_type != PT_TLS) continue;
      self->start = info->dlpi_tls_data;  // null until a block has used them
      self->bytes = info->dlpi_phdr[k].p_memsz;
    }
    return 0;
  }
};

}  // namespace

void barrier(const char* file, int line) {
  if (is_deleted(file, line)) return;
  fibres[threadIdx.x].line = line;
  wait_for(Waiting::block);
}

void warp_barrier(const char* file, int line) {
  if (!is_deleted(file, line)) ballot(true);
}

bool any_in_block(bool vote) {
  static bool any;
  barrier(__FILE__, __LINE__);
  any = false;
  barrier(__FILE__, __LINE__);
  any |= vote;
  barrier(__FILE__, __LINE__);
  return any;
}

const Message* exchange(const void* bytes, unsigned size) {
  Message* const set = messages[fibres[threadIdx.x].exchanges++ % 2];
  std::memcpy(set + threadIdx.x, bytes, size);
  wait_for(Waiting::warp);
  return set + threadIdx.x / kWarp * kWarp;
}

unsigned ballot(bool vote) {
  const unsigned word = vote;
  const Message* const votes = exchange(&word, sizeof word);
  unsigned bits = 0;
  for (int lane = 0; lane < kWarp; ++lane) bits |= votes[lane].words[0] << lane;
  return bits;
}

unsigned short to_half(float value) { return __builtin_bit_cast(unsigned short, _Float16(value)); }
float from_half(unsigned short bits) { return __builtin_bit_cast(_Float16, bits); }

void multiply_add(float* upper, float* lower, const unsigned* upper_x, const unsigned* lower_x, const unsigned* y) {
  const Message own{{upper_x[0], upper_x[1], lower_x[0], lower_x[1], y[0], y[1]}};
  const Message* const lanes = exchange(&own, sizeof own);
  const int lane = threadIdx.x % kWarp;
  for (int entry = 0; entry < 4; ++entry) {
    const Message* const row = lanes + lane / 4 * 4;
    const Message* const column = lanes + (lane % 4 * 2 + entry % 2) * 4;
    float* const sums = entry < 2 ? upper : lower;  // under UBSan, GCC 12 gets it wrong within a subscript
    float& out = sums[entry % 2];
    double sum = out;
    for (int k = 0; k < 16; ++k) {
      const int word = k / 2 % 2;
      const int shift = k % 2 * 16;
      sum += double(from_half(row[k / 4].words[entry / 2 * 2 + word] >> shift)) *
             from_half(column[k / 4].words[4 + word] >> shift);
    }
    out = float(sum);
  }
}

// `caller` unpacks the parameters and calls the kernel. Returns false if threads waited at different barriers.
extern "C" bool emulation_launch(void (*caller)(void*, const char*), void* kernel, const char* parameters, int blocks,
                                 int threads, Order order, const char* file, int line) {
  body = [=] { caller(kernel, parameters); };
  deleted_file = file;
  deleted_line = line;
  gridDim = {unsigned(blocks), 1, 1};
  blockDim = {unsigned(threads), 1, 1};
  random.seed(blocks);  // so that a test does not depend on those that ran before it
  SharedMemory shared(kernel);
  for (const int index : ordered(blocks, order)) {
    blockIdx.x = index;
    if (shared.bytes && !shared.start) shared = SharedMemory(kernel);
    if (shared.start) std::memset(shared.start, 0xff, shared.bytes);  // NaN until it is written
    if (!run_block(threads, order)) return false;
  }
  return true;
}

}  // namespace emulation
