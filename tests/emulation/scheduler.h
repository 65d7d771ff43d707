// What scheduler.cpp offers to a kernel that runs on the host.
#pragma once

struct Extent3 {
  unsigned x;
  unsigned y;
  unsigned z;
};
extern Extent3 threadIdx, blockIdx, blockDim, gridDim;

namespace emulation {

struct Message {
  unsigned words[6];
};

void barrier(const char* file, int line);
void warp_barrier(const char* file, int line);
bool any_in_block(bool vote);
unsigned ballot(bool vote);
// Gives each lane's bytes to the whole warp.
const Message* exchange(const void* bytes, unsigned size);

unsigned short to_half(float value);
float from_half(unsigned short bits);
// The instruction mma.m16n8k16, as csrc/cuda/pairs/tensor_cores.cuh calls it. Unlike a device, it rounds to nearest.
void multiply_add(float* upper, float* lower, const unsigned* upper_x, const unsigned* lower_x, const unsigned* y);

}  // namespace emulation
