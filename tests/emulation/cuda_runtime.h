// Stands in for the CUDA runtime, so that the sources in csrc/cuda compile unchanged for the host.
//
// Each thread of a block is a fibre. Barriers, shuffles and votes suspend it until the others arrive.
#pragma once

#include <math.h>

#include <cstddef>
#include <cstdint>
#include <cstring>
#include <functional>

#define __global__
#define __device__
#define __shared__
#define __grid_constant__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __syncthreads() emulation::barrier(__FILE__, __LINE__)

struct dim3 {
  unsigned x;
  explicit dim3(unsigned size = 0) : x(size) {}
};
extern dim3 threadIdx, blockIdx, gridDim;

using cudaStream_t = struct Stream*;
enum cudaError_t { cudaSuccess, cudaErrorInvalidConfiguration, cudaErrorDivergence };

namespace emulation {

void barrier(const char* file, int line);
// Gives each lane's word to the whole warp.
const std::uint64_t* exchange(std::uint64_t word);
cudaError_t launch(dim3 grid, dim3 block, std::size_t shared_bytes, const std::function<void()>& thread);

}  // namespace emulation

template <class T>
T __shfl_xor_sync(unsigned, T value, int distance) {
  std::uint64_t word = 0;
  std::memcpy(&word, &value, sizeof value);
  const std::uint64_t* const words = emulation::exchange(word);
  std::memcpy(&value, words + ((threadIdx.x % 32) ^ distance), sizeof value);
  return value;
}

inline unsigned __ballot_sync(unsigned, bool vote) {
  const std::uint64_t* const votes = emulation::exchange(vote);
  unsigned ballot = 0;
  for (int lane = 0; lane < 32; ++lane) ballot |= unsigned(votes[lane]) << lane;
  return ballot;
}

inline bool __any_sync(unsigned lanes, bool vote) { return __ballot_sync(lanes, vote) != 0; }

inline bool __syncthreads_or(bool vote) {
  static bool any;
  any = false;
  __syncthreads();
  any |= vote;
  __syncthreads();
  const bool result = any;
  __syncthreads();
  return result;
}

template <class Arguments>
cudaError_t cudaLaunchKernel(void (*kernel)(Arguments), dim3 grid, dim3 block, void** arguments, std::size_t shared_bytes, cudaStream_t) {
  static_assert(sizeof(Arguments) <= 4096);
  return emulation::launch(grid, block, shared_bytes, [&] { kernel(*static_cast<Arguments*>(arguments[0])); });
}

inline cudaError_t cudaSetDevice(int) { return cudaSuccess; }
inline cudaError_t cudaGetLastError() { return cudaSuccess; }
inline const char* cudaGetErrorString(cudaError_t status) {
  return status == cudaErrorDivergence ? "threads wait at different barriers" : "invalid configuration";
}
