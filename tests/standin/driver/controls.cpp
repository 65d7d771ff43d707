// What the tests can ask of the stand-in, beside the driver's calls.
#include "cubin.h"
#include "state.h"

using namespace standin;

State standin::state;

namespace {

const char* hand_over(std::string& lines) {
  static thread_local std::string taken;
  guarded(__func__, [&] {
    taken = lines;
    lines.clear();
  });
  return taken.c_str();
}

}  // namespace

extern "C" {

// Makes it a new device, with nothing loaded.
void standin_configure(const Properties* properties) {
  guarded(__func__, [&] {
    state.properties = *properties;
    state.launches = 0;
    state.captured.clear();
    state.planted_error = CUDA_SUCCESS;
    for (const CUmod_st& loaded : state.modules) {
      for (const Declaration& variable : loaded.module.variables) remove_allocation(uint64_t(variable.contents.data()));
    }
    state.modules.clear();
  });
}

void standin_add_allocation(uint64_t address, uint64_t bytes) {
  guarded(__func__, [&] { add_allocation(address, bytes); });
}

void standin_remove_allocation(uint64_t address) {
  guarded(__func__, [&] { remove_allocation(address); });
}

// The stand-in cannot execute machine code, so it must be told what each cubin was assembled from.
void standin_add_ptx(const void* cubin, const char* ptx) {
  guarded(__func__, [&] { state.ptx_of_cubin[Cubin(cubin).bytes] = ptx; });
}

void standin_fail_once(const char* call, CUresult error) {
  state.failing_call = call;
  state.planted_error = error;
}

void standin_set_stream(CUstream stream) { state.stream = stream; }

void standin_set_capturing(bool is_capturing) { state.is_capturing = is_capturing; }

uint64_t standin_captured_launches() { return state.captured.size(); }

CUresult standin_replay(uint64_t index) {
  return guarded("a replayed launch", [&] { run(state.captured.at(index)); });
}

uint64_t standin_instructions() { return state.instructions; }

const char* standin_take_launches() { return hand_over(state.launched); }

const char* standin_take_faults() { return hand_over(state.faults); }
}
