// Costs that are read from a matrix with any strides.
#pragma once

#include "cuda/pairs/arguments.cuh"

namespace torchot::cuda {

// Neighbouring lanes should read neighbouring numbers. So `lanes` is 8 where the rows are contiguous, and 1 otherwise.
template <int lanes>
class StoredCosts {
 public:
  static constexpr int kLanes = lanes;
  static constexpr int kRows = lanes == 1 ? 2 : 8;
  static constexpr int kColumns = lanes == 1 ? 8 : 4;

  struct Span {
    int column;

    TORCHOT_DEVICE void advance() { column += kLanes * kColumns; }
  };

  TORCHOT_DEVICE Span start_of(int group) const { return {(group - first_group_) * kGroup}; }
  static TORCHOT_DEVICE int column(Span first, int c) { return first.column + lane() % kLanes + c * kLanes; }

  TORCHOT_DEVICE StoredCosts(const Pairs& pairs, Index item, const int (&rows)[kRows], const Gain* offsets)
      : offsets_(offsets + item * padded(pairs.m)),
        first_group_(item * ceil_div(pairs.m, kGroup)),
        column_stride_(pairs.column_stride),
        m_(pairs.m) {
    const Gain* const matrix = static_cast<const Gain*>(pairs.x) + item * pairs.item_stride;
    TORCHOT_EACH(r, kRows) rows_[r] = matrix + rows[r] * pairs.row_stride;
  }

  TORCHOT_DEVICE Gain offset(Span first, int c) const {
    const int j = column(first, c);
    return j < m_ ? offsets_[j] : forbidden_gain();
  }

  // Past the last column they are those of the last column, which the offset there cancels.
  TORCHOT_DEVICE void costs(Span first, Gain (&out)[kRows][kColumns]) const {
    TORCHOT_EACH(c, kColumns) {
      const Index place = lesser(column(first, c), m_ - 1) * column_stride_;
      TORCHOT_EACH(r, kRows) out[r][c] = rows_[r][place];
    }
  }

  TORCHOT_DEVICE void gains(Span first, Gain (&out)[kRows][kColumns]) const {
    costs(first, out);
    TORCHOT_EACH(c, kColumns) {
      const Gain own = offset(first, c);
      TORCHOT_EACH(r, kRows) out[r][c] = own - out[r][c];
    }
  }

 private:
  const Gain* rows_[kRows];
  const Gain* const offsets_;
  const int first_group_;
  const Index column_stride_;
  const int m_;
};

}  // namespace torchot::cuda
