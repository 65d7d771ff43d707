#include "cpu/threads.h"

#include <algorithm>
#include <mutex>

#ifdef _OPENMP
#include <dlfcn.h>
#include <omp.h>
#include <pthread.h>
#endif
#ifdef __x86_64__
#include <xmmintrin.h>
#endif

namespace torchot::cpu {
namespace {

// Arithmetic on denormals is a hundred times slower, and a Gibbs kernel is full of them.
class FlushDenormals {
 public:
  FlushDenormals() : saved_(read()) { write(saved_ | kFlush); }
  ~FlushDenormals() { write(saved_); }

 private:
#if defined(__x86_64__)
  static constexpr std::uint64_t kFlush = 0x8040;
  static std::uint64_t read() { return _mm_getcsr(); }
  static void write(std::uint64_t mode) { _mm_setcsr(unsigned(mode)); }
#elif defined(__aarch64__)
  static constexpr std::uint64_t kFlush = 1 << 24;
  static std::uint64_t read() {
    std::uint64_t mode;
    __asm__ volatile("mrs %0, fpcr" : "=r"(mode));
    return mode;
  }
  static void write(std::uint64_t mode) { __asm__ volatile("msr fpcr, %0" : : "r"(mode)); }
#else
  static constexpr std::uint64_t kFlush = 0;
  static std::uint64_t read() { return 0; }
  static void write(std::uint64_t) {}
#endif
  const std::uint64_t saved_;
};

#ifdef _OPENMP
bool pool_is_lost = false;
thread_local bool pool_was_released = false;
int (*pause_pool)(int) = nullptr;

// Only the calling thread can see Ctrl-C, so it keeps looking while the others finish.
void watch_until(Interrupt& interrupt, const std::atomic<int>& busy) {
  for (int turn = 0; busy.load() > 0 && !interrupt.poll(); ++turn) {
    if (turn < 20000) std::this_thread::yield();
    else std::this_thread::sleep_for(std::chrono::microseconds(200));
  }
}
#endif

void run_parts([[maybe_unused]] const Context& context, int parts, [[maybe_unused]] bool may_take_long,
               const std::function<void(int)>& work) {
#ifdef _OPENMP
  if (parts > 1 && context.threads > 1 && !pool_is_lost) {
    std::exception_ptr failure;
    std::mutex failure_lock;
    std::atomic<int> busy{parts};
    // Always the whole team: OpenMP ends the threads that a smaller team leaves out.
#pragma omp parallel num_threads(context.threads)
    {
      const FlushDenormals flush;
      for (int part = omp_get_thread_num(); part < parts; part += omp_get_num_threads(), --busy) {
        try {
          work(part);
        } catch (...) {
          const std::lock_guard<std::mutex> guard(failure_lock);
          failure = std::current_exception();
        }
      }
      if (may_take_long && omp_get_thread_num() == 0) watch_until(context.interrupt, busy);
    }
    if (failure) std::rethrow_exception(failure);
    return;
  }
#endif
  const FlushDenormals flush;
  for (int part = 0; part < parts; ++part) work(part);
}

}  // namespace

bool Interrupt::poll() {
  if (!raised() && std::this_thread::get_id() == owner_ && Clock::now() - last_look_ > std::chrono::milliseconds(100)) {
    if (pending_()) raised_ = true;
    last_look_ = Clock::now();
  }
  return raised();
}

int useful_parts(int threads, Index n, Index row_work) {
  constexpr Index kLeastWork = 1 << 15;
  return int(std::clamp<Index>(std::min(n * row_work / kLeastWork, ceil_div(n, kBlock)), 1, threads));
}

void for_each_part(const Context& context, int parts, const std::function<void(int)>& work) {
  run_parts(context, parts, false, work);
}

int item_workers(int threads, const Cost& cost) {
  const bool many = cost.batch >= 4 * Index(threads) || cost.batch % threads == 0;
  const bool small = cost.n * cost.m < (1 << 18);
  return many || small ? int(std::clamp<Index>(cost.batch, 1, threads)) : 1;
}

void for_each_item(const Context& context, const Cost& cost,
                   const std::function<void(const Context&, const NextItem&)>& work) {
  std::atomic<Index> taken{0};
  const NextItem next = [&] {
    const Index item = taken++;
    return item < cost.batch && !context.interrupt.poll() ? item : -1;
  };
  const int workers = item_workers(context.threads, cost);
  run_parts(context, workers, true, [&](int) { work(workers == 1 ? context : context.serial(), next); });
}

void make_fork_safe() {
#ifdef _OPENMP
  // Ending the pool before the fork lets both sides start a new one, for torch's operations too.
  // Runtimes older than OpenMP 5 cannot, and leave the child with one thread.
  constexpr int kSoftPause = 1;
  pause_pool = reinterpret_cast<int (*)(int)>(dlsym(RTLD_DEFAULT, "omp_pause_resource_all"));
  pthread_atfork([] { pool_was_released = pause_pool && pause_pool(kSoftPause) == 0; }, nullptr,
                 [] { pool_is_lost |= !pool_was_released; });
#endif
}

bool has_threads() {
#ifdef _OPENMP
  return !pool_is_lost;
#else
  return false;
#endif
}

}  // namespace torchot::cpu
