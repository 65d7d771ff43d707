// The sweep of a stored cost, with one read and one exponential for each pair.
//
// A block holds a whole row in registers, COLUMNS entries in each thread. Once the row's sum is known, its
// exponentials are scaled to the row's mass and added to the block's column sums, which stay in registers too.
// A second kernel adds up the blocks' column sums in a fixed order.
#include "cuda/pairs/numbers.cuh"

namespace torchot::cuda {

constexpr int kPointThreads = 256;
// A weight too small for a float must not pass for zero: its row needs an f, and a penalty may give it much more mass.
// So one below this is kept as minus its ratio to this.
constexpr double kFaint = 0x1p-120;
constexpr Real kFaintBits = 120;

// The exponentials of a row, relative to its top, add up to `sum`.
struct alignas(2 * sizeof(Real)) RowSum {
  Real top;
  Real sum;
};

struct StoredSweep {
  const Gain* costs;  // with contiguous rows
  Index item_stride;
  Index row_stride;
  const double* a;
  const double* b;
  const double* g;
  const double* reg;
  const double* shift;
  const double* rho;
  const double* running;
  double* f;
  double* columns;
  Real* row_weights;    // a in the working precision, and one more number that is read but not used
  double* log_weights;  // log b
  RowSum* row_sums;     // (batch, n)
  Real* partials;       // (batch, splits, m)
  int n;
  int m;
  int splits;  // of the rows
};

// A plain gain is scaled to an exponent at once. A compensated one is scaled only after the top has been subtracted.
struct Scales {
  Real early;
  Real late;

  TORCHOT_DEVICE explicit Scales(double reg)
      : early(COMPENSATED ? 1 : scale_of(reg)), late(COMPENSATED ? scale_of(reg) : 1) {}

  TORCHOT_DEVICE Gain gain(Gain offset, Gain cost) const {
#if COMPENSATED
    return offset - cost;
#else
    return M::fma(-early, cost, offset);
#endif
  }
};

// From sm_80 on, one instruction finds the largest integer in a warp. Floats order as their bits do, once those of
// the negative ones are reversed.
TORCHOT_DEVICE Real max_over_warp(Real value) {
#if defined(__CUDA_ARCH__) && __CUDA_ARCH__ >= 800
  if constexpr (sizeof(Real) == 4) {
    auto reorder = [](int bits) { return bits ^ (bits >> 31 & 0x7fffffff); };
    return __int_as_float(reorder(__reduce_max_sync(kAllLanes, reorder(__float_as_int(value)))));
  }
#endif
  return max_over_lanes<kWarp>(value);
}

// Runs once for a solve, with a thread for each weight of the longer side.
extern "C" __global__ void __launch_bounds__(kPointThreads) prepare_weights(const StoredSweep sweep, Index batch) {
  const Index place = Index(blockIdx.x) * kPointThreads + threadIdx.x;
  if (place < batch * sweep.n) {
    const double weight = sweep.a[place];
    const bool is_faint = sizeof(Real) == 4 && weight > 0 && weight < kFaint;
    sweep.row_weights[place] = Real(is_faint ? -fmax(weight / kFaint, kFaint) : weight);
  }
  if (place < batch * sweep.m) sweep.log_weights[place] = log(sweep.b[place]);
}

// The formula of `row_mass` for a KL penalty, in the working precision. Without RELAXES it gives the weight.
class RowMasses {
 public:
  TORCHOT_DEVICE RowMasses(const StoredSweep& sweep, Index item, const Scales& scales) {
    const double reg = sweep.reg[item];
    const double shift = sweep.shift[item] * scales.early;
    rate_ = Real(reg / (sweep.rho[item] + reg));
    shift_ = Real(shift);
    shift_rest_ = Real(shift - shift_);
  }

  TORCHOT_DEVICE Real of(Real weight, RowSum row, const Scales& scales) const {
    if (!RELAXES) return weight < 0 ? 0 : weight;
    constexpr Real kMostMass = Real(1e20);
    const Real exponent = (row.top + shift_ + shift_rest_) * scales.late + rough_log2(row.sum);
    const Real mass = M::abs(weight) * M::exp2(exponent * rate_ - (weight < 0 ? kFaintBits : 0));
    return mass > kMostMass ? kMostMass : mass;
  }

 private:
  static TORCHOT_DEVICE Real rough_log2(Real x) { return sizeof(Real) == 4 ? Real(__log2f(float(x))) : M::log2(x); }

  Real rate_;
  Real shift_;
  Real shift_rest_;
};

extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) sweep_rows(const StoredSweep sweep) {
  // Two sets take turns, so that a row needs only one barrier.
  __shared__ RowSum of_warps[2][kWarp];
  const Index item = blockIdx.x / sweep.splits;
  if (sweep.running[item] == 0) return;
  const int warp = threadIdx.x / kWarp;
  const int warps = blockDim.x / kWarp;
  const double reg = sweep.reg[item];
  const Scales scales(reg);
  const RowMasses masses(sweep, item, scales);

  // The last warp moves back until it ends with the row, so that no load needs a test. It gives no weight to the
  // columns that it then shares with the warp before. Only with one column to a thread may a row be shorter than that.
  const int own_start = warp * kWarp * COLUMNS;
  const int first = sweep.m < kWarp ? lane() : lesser(own_start, sweep.m - kWarp * COLUMNS) + lane();
  auto owns = [&](int c) { return first + c * kWarp >= own_start && first < sweep.m; };
  Gain offsets[COLUMNS];
  Real columns[COLUMNS] = {};
  TORCHOT_EACH(c, COLUMNS) {
    const Index place = item * sweep.m + first + c * kWarp;
    const double v = owns(c) ? sweep.g[place] + reg * sweep.log_weights[place] : -infinity<double>();
    offsets[c] = to_gain(v * scales.early);
  }

  const int share = ceil_div(sweep.n, sweep.splits);
  const int first_row = blockIdx.x % sweep.splits * share;
  const int end_row = lesser(first_row + share, sweep.n);
  const Gain* costs =
      sweep.costs + item * sweep.item_stride + first_row * sweep.row_stride + lesser(first, sweep.m - 1);
  const Real* weights = sweep.row_weights + item * sweep.n + first_row;
  RowSum* row_sum = sweep.row_sums + item * sweep.n + first_row;
  Real next_weight = *weights;
  int turn = 0;
  TORCHOT_ROLLED
  for (int row = first_row; row < end_row; ++row, ++row_sum, costs += sweep.row_stride) {
    // It is read a row ahead, or the loads of the costs would wait for it.
    const Real weight = next_weight;
    next_weight = *++weights;
    if (weight == 0) continue;

    Gain gains[COLUMNS];
    Real top = -M::kLargest;  // finite, so that forbidden pairs do not subtract infinity from itself
    TORCHOT_EACH(c, COLUMNS) {
      gains[c] = scales.gain(offsets[c], costs[c * kWarp]);
      top = M::max(top, leading(gains[c]));
    }
    top = max_over_warp(top);
    Real terms[COLUMNS];
    Real sum = 0;
    TORCHOT_EACH(c, COLUMNS) {
      terms[c] = M::exp2(minus(gains[c], top) * scales.late);
      sum += terms[c];
    }
    sum = sum_over_lanes<kWarp>(sum);

    if (lane() == 0) of_warps[turn][warp] = {top, sum};
    __syncthreads();
    const RowSum other = lane() < warps ? of_warps[turn][lane()] : RowSum{-M::kLargest, 0};
    turn ^= 1;
    RowSum whole;
    whole.top = max_over_warp(other.top);
    whole.sum = sum_over_lanes<kWarp>(other.sum * M::exp2((other.top - whole.top) * scales.late));
    if (threadIdx.x == 0) *row_sum = whole;

    const Real mass = masses.of(weight, whole, scales) * M::exp2((top - whole.top) * scales.late);
    const Real factor = whole.sum == 0 ? 0 : M::divide(mass, whole.sum);
    TORCHOT_EACH(c, COLUMNS) columns[c] = M::fma(factor, terms[c], columns[c]);
  }
  Real* const partials = sweep.partials + Index(blockIdx.x) * sweep.m + first;
  TORCHOT_EACH(c, COLUMNS) {
    if (owns(c)) partials[c * kWarp] = columns[c];
  }
}

// An item has a block for each 32 columns, whose warps share the splits out, and then a block for each 256 rows.
extern "C" __global__ void __launch_bounds__(kPointThreads) finish_sweep(const StoredSweep sweep) {
  constexpr int kWarps = kPointThreads / kWarp;
  __shared__ double of_warps[kWarps][kWarp];
  const int column_blocks = ceil_div(sweep.m, kWarp);
  const unsigned blocks = column_blocks + ceil_div(sweep.n, kPointThreads);
  const Index item = blockIdx.x / blocks;
  const int block = blockIdx.x % blocks;
  if (sweep.running[item] == 0) return;

  if (block >= column_blocks) {
    const int row = (block - column_blocks) * kPointThreads + threadIdx.x;
    if (row >= sweep.n) return;
    const Index place = item * sweep.n + row;
    double softmin = 0;
    if (sweep.row_weights[place] != 0) {
      const Scales scales(sweep.reg[item]);
      const RowSum own = sweep.row_sums[place];
      softmin = -(own.top + log2(double(own.sum)) / scales.late) / scales.early;
    }
    sweep.f[place] = softmin;
    return;
  }

  const int warp = threadIdx.x / kWarp;
  const int column = block * kWarp + lane();
  double sum = 0;
  for (int split = warp; split < sweep.splits && column < sweep.m; split += kWarps) {
    sum += sweep.partials[(item * sweep.splits + split) * sweep.m + column];
  }
  of_warps[warp][lane()] = sum;
  __syncthreads();
  if (warp != 0 || column >= sweep.m) return;
  TORCHOT_EACH(other, kWarps - 1) sum += of_warps[other + 1][lane()];
  sweep.columns[item * sweep.m + column] = sum;
}

}  // namespace torchot::cuda
