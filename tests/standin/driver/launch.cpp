// The driver's calls for modules and launches, with the limits that the real one enforces.
#include <cinttypes>

#include "cubin.h"
#include "state.h"

using namespace standin;

namespace {

constexpr uint64_t kRegistersPerBlock = 65536;

// A cubin runs on its own major version alone, from its minor version up. PTX runs on anything as new.
void load(CUmod_st& loaded, const void* image) {
  const int device = state.properties.architecture;
  const char* ptx = static_cast<const char*>(image);
  if (Cubin::is_cubin(image)) {
    const Cubin cubin(image);
    if (cubin.architecture() / 10 != device / 10 || cubin.architecture() > device) {
      fail(CUDA_ERROR_NO_BINARY_FOR_GPU, "a cubin for sm_%d cannot run on sm_%d", cubin.architecture(), device);
    }
    const auto found = state.ptx_of_cubin.find(cubin.bytes);
    if (found == state.ptx_of_cubin.end()) fail(CUDA_ERROR_INVALID_IMAGE, "the stand-in has no PTX for this cubin");
    loaded.cubin = cubin.bytes;
    ptx = found->second.c_str();
  }
  loaded.module = parse(ptx);
  if (!loaded.module.architecture) fail(CUDA_ERROR_INVALID_IMAGE, "the image is neither a cubin nor PTX");
  if (loaded.module.architecture > device) {
    fail(CUDA_ERROR_INVALID_PTX, "PTX for sm_%d cannot run on sm_%d", loaded.module.architecture, device);
  }
}

void require_function(CUfunction function) {
  require_context();
  for (const CUmod_st& module : state.modules) {
    for (const auto& known : module.functions) {
      if (&known.second == function) return;
    }
  }
  fail(CUDA_ERROR_INVALID_HANDLE, "that is no function");
}

std::string gather_parameters(const Kernel& kernel, void** pointers, void** extra) {
  if (pointers && extra) fail(CUDA_ERROR_INVALID_VALUE, "both kernelParams and extra are given");
  std::string block(kernel.parameter_bytes, '\0');
  if (pointers) {
    for (const Variable& parameter : kernel.parameters) memcpy(&block[parameter.offset], *pointers++, parameter.bytes);
    return block;
  }
  const char* buffer = nullptr;
  size_t bytes = 0;
  for (; extra && extra[0] != CU_LAUNCH_PARAM_END; extra += 2) {
    if (extra[0] == CU_LAUNCH_PARAM_BUFFER_POINTER) {
      buffer = static_cast<const char*>(extra[1]);
    } else if (extra[0] == CU_LAUNCH_PARAM_BUFFER_SIZE) {
      bytes = *static_cast<const size_t*>(extra[1]);
    } else {
      fail(CUDA_ERROR_INVALID_VALUE, "extra has an unknown key");
    }
  }
  if (bytes != block.size() || (bytes && !buffer)) {
    fail(CUDA_ERROR_INVALID_VALUE, "%s takes %zu bytes of parameters, and is given %zu", kernel.function->name.c_str(),
         block.size(), buffer ? bytes : 0);
  }
  return block.replace(0, bytes, buffer, bytes);
}

void check_limits(const CUfunc_st& function, const Launch& launch) {
  constexpr unsigned kLargestGrid[] = {0x7fffffff, 65535, 65535}, kLargestBlock[] = {1024, 1024, 64};
  const Function& entry = *function.kernel.function;
  const char* name = entry.name.c_str();
  uint64_t threads = 1;
  for (int axis = 0; axis < 3; ++axis) {
    const unsigned blocks = launch.grid[axis], size = launch.block[axis];
    const bool is_as_required = entry.required_block.empty() || entry.required_block[axis] == size;
    if (!blocks || blocks > kLargestGrid[axis] || !size || size > kLargestBlock[axis] || !is_as_required) {
      fail(CUDA_ERROR_INVALID_VALUE, "%s cannot have %u blocks of %u threads on axis %d", name, blocks, size, axis);
    }
    threads *= size;
  }
  if (threads > entry.most_threads) {
    fail(CUDA_ERROR_INVALID_VALUE, "%s allows %" PRIu64 " threads in a block, not %" PRIu64, name, entry.most_threads,
         threads);
  }
  // Registers are handed out to whole warps, eight to a thread at a time.
  if ((threads + kLanes - 1) / kLanes * kLanes * ((function.registers + 7) / 8 * 8) > kRegistersPerBlock) {
    fail(CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES, "%s needs %d registers for each of %" PRIu64 " threads", name,
         function.registers, threads);
  }
  if (launch.dynamic_bytes > unsigned(function.most_dynamic_bytes)) {
    fail(CUDA_ERROR_INVALID_VALUE, "%s may have %d bytes of dynamic shared memory, not %u", name,
         function.most_dynamic_bytes, launch.dynamic_bytes);
  }
}

}  // namespace

void standin::run(const Launch& launch) {
  try {
    // A device promises no order of blocks or warps, so every other launch takes them backwards.
    state.instructions += execute(launch, state.launches++ % 2);
  } catch (const Fault& fault) {
    fail(fault.code, "%s: %s", launch.kernel->function->name.c_str(), fault.message.c_str());
  }
}

CUresult cuModuleLoadData(CUmodule* module, const void* image) {
  return guarded(__func__, [&] {
    require_context();
    require_leave_to_synchronise();
    CUmod_st loaded;
    load(loaded, image);
    *module = &state.modules.emplace_back(std::move(loaded));
    for (const Declaration& variable : (*module)->module.variables) {
      if (variable.space == Space::kGlobal) add_allocation(uint64_t(variable.contents.data()), variable.bytes);
    }
  });
}

CUresult cuModuleGetFunction(CUfunction* function, CUmodule module, const char* name) {
  return guarded(__func__, [&] {
    require_context();
    // Under lazy loading, which is the default, this is when the code is loaded.
    require_leave_to_synchronise();
    bool is_loaded = false;
    for (const CUmod_st& known : state.modules) is_loaded |= &known == module;
    if (!is_loaded) fail(CUDA_ERROR_INVALID_HANDLE, "that is no module");
    for (const Function& entry : module->module.functions) {
      if (!entry.is_entry || entry.name != name || module->functions.count(name)) continue;
      CUfunc_st found{decode(module->module, entry)};
      found.registers = module->cubin.empty() ? 0 : Cubin(module->cubin.data()).registers(name);
      found.most_dynamic_bytes = kDefaultSharedMemory - found.kernel.shared_bytes;
      module->functions[name] = std::move(found);
    }
    if (!module->functions.count(name)) fail(CUDA_ERROR_NOT_FOUND, "the module has no entry %s", name);
    *function = &module->functions[name];
  });
}

CUresult cuFuncSetAttribute(CUfunction function, CUfunction_attribute attribute, int value) {
  return guarded(__func__, [&] {
    require_function(function);
    if (attribute != CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES) {
      fail(CUDA_ERROR_INVALID_VALUE, "the stand-in does not know attribute %d", attribute);
    }
    const int room = state.properties.shared_memory - function->kernel.shared_bytes;
    if (value < 0 || value > room) {
      fail(CUDA_ERROR_INVALID_VALUE, "there is room for %d bytes of dynamic shared memory, not %d", room, value);
    }
    function->most_dynamic_bytes = value;
  });
}

CUresult cuLaunchKernel(CUfunction function, unsigned grid_x, unsigned grid_y, unsigned grid_z, unsigned block_x,
                        unsigned block_y, unsigned block_z, unsigned dynamic_bytes, CUstream stream, void** pointers,
                        void** extra) {
  return guarded(__func__, [&] {
    require_function(function);
    const Kernel& kernel = function->kernel;
    const Launch launch{&kernel,
                        {grid_x, grid_y, grid_z},
                        {block_x, block_y, block_z},
                        dynamic_bytes,
                        gather_parameters(kernel, pointers, extra)};
    check_limits(*function, launch);
    // The real driver would take it, and the kernel would race with torch's own.
    if ((stream == CU_STREAM_LEGACY ? nullptr : stream) != state.stream)
      fail(CUDA_ERROR_INVALID_HANDLE, "the launch is not on torch's current stream");
    state.launched += kernel.function->name + "\n";
    if (state.is_capturing) state.captured.push_back(launch);
    run(launch);
  });
}
