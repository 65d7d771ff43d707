// Small kernels whose answers are known, and others that go wrong on request, for the tests of the stand-in itself.
#define PROBE extern "C" __global__ void

constexpr unsigned kAll = 0xffffffff;

// NVRTC inlines these as long runs of bit tricks, directed roundings, tables and calls.
template <class Real>
void functions(const Real* x, const Real* y, Real* out) {
  const int i = blockIdx.x * blockDim.x + threadIdx.x;
  const Real a = x[i], b = y[i];
  const Real results[] = {exp(a),     log(b),     log1p(b),   expm1(a),    pow(b, a), sqrt(b),
                          rsqrt(b),   a / b,      sin(a * b), atan2(a, b), floor(a),  rint(a),
                          fmin(a, b), fmax(a, b), exp2(a),    log2(b),     tanh(a),   copysign(b, a)};
  for (Real result : results) out[i] = result, out += gridDim.x * blockDim.x;
}

PROBE single_functions(const float* x, const float* y, float* out) { functions(x, y, out); }

PROBE double_functions(const double* x, const double* y, double* out) { functions(x, y, out); }

PROBE integers(const long long* x, const long long* y, long long* out) {
  const long long a = x[threadIdx.x], b = y[threadIdx.x];
  const int c = a, d = b;
  const long long results[] = {a / b,
                               a % b,
                               c / d,
                               c % d,
                               unsigned(c) / 7,
                               c / 7,
                               __mul64hi(a, b),
                               (long long)c * d,
                               a >> (d & 63),
                               c >> (d & 31),
                               unsigned(c) >> (d & 31),
                               min(c, d),
                               max(unsigned(c), unsigned(d)),
                               __popcll(a),
                               __clz(c),
                               short(c),
                               c < d,
                               __byte_perm(c, d, 0x5410),
                               __funnelshift_r(c, d, 8),
                               (long long)(float(c)),
                               abs(c)};
  for (long long result : results) out[threadIdx.x] = result, out += blockDim.x;
}

PROBE roundings(const float* x, float* out) {
  const float a = x[threadIdx.x];
  unsigned short half;
  float widened, power;
  asm("cvt.rn.f16.f32 %0, %1;" : "=h"(half) : "f"(a));
  asm("{ .reg .f16 twice; add.f16 twice, %1, %1; cvt.f32.f16 %0, twice; }" : "=f"(widened) : "h"(half));
  asm("ex2.approx.ftz.f32 %0, %1;" : "=f"(power) : "f"(a));
  const float results[] = {__fmul_rd(a, a), __fmul_ru(a, a), widened, power, a * 0x1p-120f * 0x1p-20f};
  for (float result : results) out[threadIdx.x] = result, out += blockDim.x;
}

__noinline__ int collatz_steps(int n) {
  int steps = 0;
  for (; n > 1; ++steps) n = n % 2 ? 3 * n + 1 : n / 2;
  return steps;
}

// The lanes part ways before each collective.
PROBE collectives(int* out, int* total) {
  __shared__ int steps[64];
  const int t = threadIdx.x, own = t % 3 ? collatz_steps(t) : -t;
  steps[t] = own;
  const int odd = __syncthreads_count(own & 1);
  const int in_half = t % 32 < 16 ? __shfl_xor_sync(0xffff, own, 5) : 0;
  const int results[] = {own,
                         steps[63 - t],
                         odd,
                         in_half,
                         __shfl_up_sync(kAll, own, 3),
                         __shfl_down_sync(kAll, own, 3, 8),
                         __shfl_sync(kAll, own, 2, 16),
                         int(__ballot_sync(kAll, own > 9)),
                         __any_sync(kAll, own > 110)};
  for (int result : results) out[t] = result, out += 64;
  atomicAdd(total, own);
  atomicMax(total + 1, own);
}

// c += a bᵀ, for a of 16 x 16 and b of 8 x 16 halves. ldmatrix makes the fragments, so the two layouts must agree.
PROBE product(const uint4* halves, float2* c, bool waits) {
  __shared__ uint4 tiles[48];
  const int t = threadIdx.x;
  const unsigned base = __cvta_generic_to_shared(tiles);
  for (int k = t; k < 48; k += 32) {
#if __CUDA_ARCH__ >= 800
    asm volatile("cp.async.cg.shared.global [%0], [%1], 16;" ::"r"(base + 16 * k), "l"(halves + k) : "memory");
    asm volatile("cp.async.commit_group;");
    if (waits) asm volatile("cp.async.wait_group 0;" ::: "memory");
#else
    tiles[k] = halves[k];
#endif
  }
  __syncwarp();
  unsigned a[4], b[2];
  asm volatile("ldmatrix.sync.aligned.m8n8.x4.shared.b16 {%0, %1, %2, %3}, [%4];"
               : "=r"(a[0]), "=r"(a[1]), "=r"(a[2]), "=r"(a[3])
               : "r"(base + t % 16 * 32 + t / 16 * 16)
               : "memory");
  asm volatile("ldmatrix.sync.aligned.m8n8.x2.shared.b16 {%0, %1}, [%2];"
               : "=r"(b[0]), "=r"(b[1])
               : "r"(base + 512 + t % 8 * 32 + t / 8 % 2 * 16)
               : "memory");
  float2 &upper = c[t], &lower = c[32 + t];
#if __CUDA_ARCH__ >= 800
  asm("mma.sync.aligned.m16n8k16.row.col.f32.f16.f16.f32 {%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, {%0, %1, %2, "
      "%3};"
      : "+f"(upper.x), "+f"(upper.y), "+f"(lower.x), "+f"(lower.y)
      : "r"(a[0]), "r"(a[1]), "r"(a[2]), "r"(a[3]), "r"(b[0]), "r"(b[1]));
#else
  for (int k = 0; k < 2; ++k) {
    asm("mma.sync.aligned.m16n8k8.row.col.f32.f16.f16.f32 {%0, %1, %2, %3}, {%4, %5}, {%6}, {%0, %1, %2, %3};"
        : "+f"(upper.x), "+f"(upper.y), "+f"(lower.x), "+f"(lower.y)
        : "r"(a[2 * k]), "r"(a[2 * k + 1]), "r"(b[k]));
  }
#endif
}

struct Table {
  float entries[4];
};

// Reads entry `index` of four floats in one of five spaces.
PROBE read_entry(const float* global, const __grid_constant__ Table table, int space, int index, float* out) {
  __shared__ float shared[4], neighbour[4];
  extern __shared__ float dynamic[];
  float local[4];
  for (int k = 0; k < 3; ++k) shared[k] = neighbour[k] = dynamic[k] = local[k] = table.entries[k];
  const float* volatile spaces[] = {global, shared, dynamic, local, table.entries, neighbour};
  *out = spaces[space][index];
}

extern "C" __global__ void __launch_bounds__(64) doubled(const float2* x, float2* out) {
  out[threadIdx.x] = {2 * x[threadIdx.x].x, 2 * x[threadIdx.x].y};
}

PROBE divergent_barrier(int* out, int split) {
  if (threadIdx.x < split) __syncthreads();
  out[threadIdx.x] = __shfl_xor_sync(kAll, out[threadIdx.x], 1);
}

// With one warp after another, the second finds what the first left, barrier or none.
PROBE pass_on(int* out, bool waits) {
  __shared__ int passed[32];
  if (threadIdx.x < 32) passed[threadIdx.x] = threadIdx.x;
  if (waits) __syncthreads();
  if (threadIdx.x >= 32) out[threadIdx.x - 32] = passed[63 - threadIdx.x];
}

PROBE shift_along(const int* __restrict__ in, int* __restrict__ out) { out[blockIdx.x + 1] = in[blockIdx.x] + 1; }

// It holds a hundred values at once.
PROBE many_registers(volatile float* x) {
  float held[100];
#pragma unroll
  for (int k = 0; k < 100; ++k) held[k] = x[k];
#pragma unroll
  for (int k = 0; k < 100; ++k) x[k] = held[99 - k];
}
