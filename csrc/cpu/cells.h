// Splits points into cells around centres that lie far apart. The twin of torchot/_audit/partition.py.
#pragma once

#include <vector>

#include "cpu/buffer.h"
#include "cpu/kernels.h"

namespace torchot::cpu {

constexpr Index kFewestCells = 16;

template <class T>
class Cells {
 public:
  // `features` is (width, size padded to a panel), and must outlive this object's use. Past kFewestCells, centres are
  // added only while a point is further from its own than `reach` allows. A point lighter than `least_weight` is never
  // a centre.
  void split(const Kernels& kernels, const T* features, Index width, Index size, const double* weights,
             double least_weight, double reach) {
    features_ = features;
    width_ = width;
    stride_ = round_up(size, kPanel);
    centres_.clear();
    T* const counts = counts_.fill(size, 0);
    for (Index j = 0; j < size; ++j) counts[j] = weights[j] > least_weight;
    const Splitting<T> splitting{
        features, width, stride_, counts, gaps_.fill(size, T(kInfinity)), labels_.fill(size, 0)};
    Index centre = std::max_element(weights, weights + size) - weights;
    diameter_ = 0;
    while (true) {
      const Furthest<T> furthest = kernels.typed<T>().add_centre(splitting, centre, T(count()));
      centres_.push_back(centre);
      // The second centre is an extreme point, so the point furthest from it is about a diameter away.
      if (count() <= 2) diameter_ = std::max(diameter_, furthest.distance);
      centre = furthest.point;
      radius_ = furthest.gap;
      const bool is_fine_enough = count() >= kFewestCells && furthest.gap <= reach * diameter_;
      if (!(furthest.gap > 0) || count() == kMostCells || is_fine_enough) break;
    }
  }

  Index count() const { return Index(centres_.size()); }
  Index of(Index point) const { return Index(labels_[point]); }
  const T* labels() const { return labels_.data(); }

  // The squared distance from a centre to its furthest point, over that across all the points.
  double radius() const { return radius_ > 0 ? double(radius_) / diameter_ : 0; }

  // The squared distance between two centres, over that across all the points.
  double distance(Index cell, Index other) const {
    double sum = 0;
    for (Index k = 0; k < width_; ++k) {
      const double step = features_[k * stride_ + centres_[cell]] - features_[k * stride_ + centres_[other]];
      sum += step * step;
    }
    return std::min(sum / diameter_, 1.0);
  }

 private:
  const T* features_ = nullptr;
  Index width_ = 0;
  Index stride_ = 0;
  T diameter_ = 0;
  T radius_ = 0;
  std::vector<Index> centres_;
  Buffer<T> gaps_, counts_, labels_;
};

}  // namespace torchot::cpu
