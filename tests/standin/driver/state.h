// The one simulated device, which the driver's calls and the tests' controls share.
#pragma once

#include <list>
#include <map>
#include <mutex>
#include <utility>

#include "machine.h"

// cuda.h leaves these types incomplete, for the driver to define.
struct CUctx_st {
  int retained = 0;
};

struct CUfunc_st {
  standin::Kernel kernel;
  int registers = 0;
  int most_dynamic_bytes = 0;
};

struct CUmod_st {
  standin::Module module;
  std::string cubin;
  std::map<std::string, CUfunc_st> functions;
};

namespace standin {

// tests/standin/library.py has the same fields.
struct Properties {
  int architecture, processors, shared_memory, shared_memory_per_processor;
  uint64_t memory;
};

constexpr int kDefaultSharedMemory = 48 << 10;

struct State {
  std::mutex mutex;
  Properties properties = {80, 2, 163 << 10, 164 << 10, uint64_t{16} << 30};
  bool is_initialised = false;
  CUctx_st context;
  std::list<CUmod_st> modules;
  std::map<std::string, std::string> ptx_of_cubin;
  CUstream stream = nullptr;  // The one that torch would be using.
  bool is_capturing = false;
  std::vector<Launch> captured;
  uint64_t launches = 0, instructions = 0;
  std::string launched;  // The name of each entry, one on each line.
  std::string failing_call;
  CUresult planted_error = CUDA_SUCCESS;
  std::string faults;  // One on each line.
};

extern State state;

// Runs the body of a call. A fault becomes its result, and is kept so that a caller who carries on cannot hide it.
template <class Body>
CUresult guarded(const char* call, Body body) {
  const std::lock_guard<std::mutex> lock(state.mutex);
  if (state.planted_error && !strncmp(call, state.failing_call.c_str(), state.failing_call.size())) {
    return std::exchange(state.planted_error, CUDA_SUCCESS);
  }
  try {
    body();
    return CUDA_SUCCESS;
  } catch (const Fault& fault) {
    state.faults += std::string(call) + ": " + fault.message + "\n";
    return CUresult(fault.code);
  }
}

void require_context();
// Loading a module may synchronise, which a capture allows only to a thread in the relaxed mode.
void require_leave_to_synchronise();
void run(const Launch& launch);

}  // namespace standin
