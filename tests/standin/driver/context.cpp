// The driver's calls for devices and contexts, and its table of entry points. cuda.h gives each its versioned name.
#include "state.h"

using namespace standin;

namespace {

thread_local std::vector<CUcontext> current_contexts;
thread_local CUstreamCaptureMode capture_mode = CU_STREAM_CAPTURE_MODE_GLOBAL;

void require_device(CUdevice device = 0) {
  if (!state.is_initialised) fail(CUDA_ERROR_NOT_INITIALIZED, "cuInit has not been called");
  if (device != 0) fail(CUDA_ERROR_INVALID_DEVICE, "there is no device %d", device);
}

int attribute_value(CUdevice_attribute attribute) {
  switch (attribute) {
    case CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT:
      return state.properties.processors;
    case CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR:
      return state.properties.architecture / 10;
    case CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR:
      return state.properties.architecture % 10;
    case CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_BLOCK:
      return kDefaultSharedMemory;
    case CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_BLOCK_OPTIN:
      return state.properties.shared_memory;
    case CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_MULTIPROCESSOR:
      return state.properties.shared_memory_per_processor;
    default:
      fail(CUDA_ERROR_INVALID_VALUE, "the stand-in does not know attribute %d", attribute);
  }
}

void synchronise() {
  require_context();
  if (state.is_capturing) fail(CUDA_ERROR_STREAM_CAPTURE_UNSUPPORTED, "it synchronises during a capture");
}

}  // namespace

void standin::require_context() {
  require_device();
  if (current_contexts.empty()) fail(CUDA_ERROR_INVALID_CONTEXT, "this thread has no current context");
}

void standin::require_leave_to_synchronise() {
  if (capture_mode != CU_STREAM_CAPTURE_MODE_RELAXED) synchronise();
}

CUresult cuInit(unsigned flags) {
  return guarded(__func__, [&] {
    if (flags) fail(CUDA_ERROR_INVALID_VALUE, "the flags must be zero");
    state.is_initialised = true;
  });
}

CUresult cuDriverGetVersion(int* version) {
  *version = CUDA_VERSION;
  return CUDA_SUCCESS;
}

CUresult cuGetErrorName(CUresult error, const char** name) {
#define NAME(code) \
  if (error == code) *name = #code
  *name = nullptr;
  NAME(CUDA_SUCCESS);
  NAME(CUDA_ERROR_INVALID_VALUE);
  NAME(CUDA_ERROR_OUT_OF_MEMORY);
  NAME(CUDA_ERROR_NOT_INITIALIZED);
  NAME(CUDA_ERROR_INVALID_DEVICE);
  NAME(CUDA_ERROR_INVALID_IMAGE);
  NAME(CUDA_ERROR_INVALID_CONTEXT);
  NAME(CUDA_ERROR_NO_BINARY_FOR_GPU);
  NAME(CUDA_ERROR_INVALID_PTX);
  NAME(CUDA_ERROR_INVALID_HANDLE);
  NAME(CUDA_ERROR_NOT_FOUND);
  NAME(CUDA_ERROR_ILLEGAL_ADDRESS);
  NAME(CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES);
  NAME(CUDA_ERROR_LAUNCH_TIMEOUT);
  NAME(CUDA_ERROR_ILLEGAL_INSTRUCTION);
  NAME(CUDA_ERROR_MISALIGNED_ADDRESS);
  NAME(CUDA_ERROR_INVALID_ADDRESS_SPACE);
  NAME(CUDA_ERROR_LAUNCH_FAILED);
  NAME(CUDA_ERROR_STREAM_CAPTURE_UNSUPPORTED);
  return *name ? CUDA_SUCCESS : CUDA_ERROR_INVALID_VALUE;
}

CUresult cuDeviceGet(CUdevice* device, int ordinal) {
  return guarded(__func__, [&] {
    require_device(ordinal);
    *device = ordinal;
  });
}

CUresult cuDeviceGetAttribute(int* value, CUdevice_attribute attribute, CUdevice device) {
  return guarded(__func__, [&] {
    require_device(device);
    *value = attribute_value(attribute);
  });
}

CUresult cuDeviceTotalMem(size_t* bytes, CUdevice device) {
  return guarded(__func__, [&] {
    require_device(device);
    *bytes = state.properties.memory;
  });
}

CUresult cuDevicePrimaryCtxRetain(CUcontext* context, CUdevice device) {
  return guarded(__func__, [&] {
    require_device(device);
    ++state.context.retained;
    *context = &state.context;
  });
}

CUresult cuCtxGetCurrent(CUcontext* context) {
  return guarded(__func__, [&] {
    require_device();
    *context = current_contexts.empty() ? nullptr : current_contexts.back();
  });
}

CUresult cuCtxPushCurrent(CUcontext context) {
  return guarded(__func__, [&] {
    if (context != &state.context || !context->retained) fail(CUDA_ERROR_INVALID_CONTEXT, "that is no context");
    current_contexts.push_back(context);
  });
}

CUresult cuCtxPopCurrent(CUcontext* context) {
  return guarded(__func__, [&] {
    require_context();
    if (context) *context = current_contexts.back();
    current_contexts.pop_back();
  });
}

CUresult cuCtxSynchronize() { return guarded(__func__, synchronise); }

CUresult cuStreamSynchronize(CUstream) { return guarded(__func__, synchronise); }

CUresult cuThreadExchangeStreamCaptureMode(CUstreamCaptureMode* mode) {
  return guarded(__func__, [&] {
    if (*mode > CU_STREAM_CAPTURE_MODE_RELAXED) fail(CUDA_ERROR_INVALID_VALUE, "there is no mode %d", *mode);
    std::swap(*mode, capture_mode);
  });
}

CUresult cuGetProcAddress(const char* symbol, void** function, int version, cuuint64_t,
                          CUdriverProcAddressQueryResult* status) {
  // Each has the version of CUDA that brought its present signature, as in cudaTypedefs.h.
#define ENTRY(name, since)                      \
  {                                             \
    #name, reinterpret_cast<void*>(name), since \
  }
  static const struct {
    const char* name;
    void* function;
    int since;
  } kEntries[] = {
      ENTRY(cuInit, 2000),
      ENTRY(cuDriverGetVersion, 2020),
      ENTRY(cuGetErrorName, 6000),
      ENTRY(cuDeviceGet, 2000),
      ENTRY(cuDeviceGetAttribute, 2000),
      ENTRY(cuDeviceTotalMem, 3020),
      ENTRY(cuDevicePrimaryCtxRetain, 7000),
      ENTRY(cuCtxGetCurrent, 4000),
      ENTRY(cuCtxPushCurrent, 4000),
      ENTRY(cuCtxPopCurrent, 4000),
      ENTRY(cuCtxSynchronize, 2000),
      ENTRY(cuStreamSynchronize, 2000),
      ENTRY(cuThreadExchangeStreamCaptureMode, 10010),
      ENTRY(cuGetProcAddress, 12000),
      ENTRY(cuModuleLoadData, 2000),
      ENTRY(cuModuleGetFunction, 2000),
      ENTRY(cuFuncSetAttribute, 9000),
      ENTRY(cuLaunchKernel, 4000),
  };
  CUdriverProcAddressQueryResult found = CU_GET_PROC_ADDRESS_SYMBOL_NOT_FOUND;
  *function = nullptr;
  for (const auto& entry : kEntries) {
    if (strcmp(entry.name, symbol)) continue;
    found = version < entry.since ? CU_GET_PROC_ADDRESS_VERSION_NOT_SUFFICIENT : CU_GET_PROC_ADDRESS_SUCCESS;
    if (version >= entry.since) *function = entry.function;
  }
  if (status) *status = found;
  return CUDA_SUCCESS;
}
