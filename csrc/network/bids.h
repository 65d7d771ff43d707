// Spreads the pairs that the rows offer in one round over the columns.
//
// Rows with equal costs would all name the same best column, which can serve only a few of them. A round, and so a
// scan of the whole matrix, would then settle a handful of points. So the rows choose by a copy of the columns'
// potentials, which falls a little with each offer and drops out once a column has had its share. A column is marked
// down only after a violated pair was kept, so a round that keeps none has seen the true potentials throughout.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>
#include <vector>

#include "network/network.h"

namespace torchot::network {

class Bids {
 public:
  // `quotas` says how many offers each column takes in a round.
  explicit Bids(std::vector<Index> quotas) : quotas_(std::move(quotas)) {}

  void begin_round(const double* column_potentials) {
    values_.assign(column_potentials, column_potentials + quotas_.size());
    room_ = quotas_;
  }

  const double* values() const { return values_.data(); }

  // The step is just above rounding, so it decides between tied columns and changes no other choice.
  void mark_down(Index column, double cost) {
    const double step = 1e-14 * (std::abs(cost) + std::abs(values_[column])) + std::numeric_limits<double>::min();
    values_[column] = --room_[column] > 0 ? values_[column] - step : -kInfinity;
  }

 private:
  const std::vector<Index> quotas_;
  std::vector<Index> room_;
  std::vector<double> values_;
};

}  // namespace torchot::network
