// Splits points into cells around centres that lie far apart. The twin of torchot/_audit/partition.py.
#pragma once

#include <vector>

#include "cpu/buffer.h"

namespace torchot::cpu {

constexpr Index kFewestCells = 16;
constexpr Index kMostCells = 64;

template <class T>
class Cells {
 public:
  // `features` is (width, size), and must outlive this object's use. Past kFewestCells, centres are added only while
  // a point is further from its own than `reach` allows. A point lighter than `least_weight` is never a centre.
  void split(const T* features, Index width, Index size, const double* weights, double least_weight, double reach) {
    features_ = features;
    width_ = width;
    size_ = size;
    centres_.clear();
    T* const gaps = gaps_.fill(size, T(kInfinity));
    T* const counts = counts_.reserve(size);
    T* const labels = labels_.fill(size, 0);
    for (Index j = 0; j < size; ++j) counts[j] = weights[j] > least_weight;
    Index centre = std::max_element(weights, weights + size) - weights;
    diameter_ = 0;
    while (true) {
      const T* const distances = distances_to(centre);
      const T label = T(centres_.size());
      centres_.push_back(centre);
      for (Index j = 0; j < size; ++j) labels[j] += T(distances[j] < gaps[j]) * (label - labels[j]);
      for (Index j = 0; j < size; ++j) gaps[j] = distances[j] < gaps[j] ? distances[j] : gaps[j];
      // The second centre is an extreme point, so the point furthest from it is about a diameter away.
      if (count() <= 2) diameter_ = std::max(diameter_, distances[furthest(distances)]);
      centre = furthest(gaps);
      const double radius = gaps[centre] * counts[centre];
      if (!(radius > 0) || count() == kMostCells || (count() >= kFewestCells && radius <= reach * diameter_)) break;
    }
  }

  Index count() const { return Index(centres_.size()); }
  Index of(Index point) const { return Index(labels_[point]); }
  Index size_of(Index cell) const { return std::count(labels_.data(), labels_.data() + size_, T(cell)); }

  // The squared distance between two centres, over that across all the points.
  double distance(Index cell, Index other) const {
    double sum = 0;
    for (Index k = 0; k < width_; ++k) {
      const double step = features_[k * size_ + centres_[cell]] - features_[k * size_ + centres_[other]];
      sum += step * step;
    }
    return std::min(sum / diameter_, 1.0);
  }

 private:
  const T* distances_to(Index centre) {
    T* const distances = distances_.fill(size_, 0);
    for (Index k = 0; k < width_; ++k) {
      const T* const feature = features_ + k * size_;
      const T origin = feature[centre];
      for (Index j = 0; j < size_; ++j) distances[j] += (feature[j] - origin) * (feature[j] - origin);
    }
    return distances;
  }

  Index furthest(const T* distances) const {
    Index best = centres_[0];
    T largest = 0;
    for (Index j = 0; j < size_; ++j) {
      if (distances[j] > largest && counts_[j] != 0) {
        largest = distances[j];
        best = j;
      }
    }
    return best;
  }

  const T* features_ = nullptr;
  Index width_ = 0, size_ = 0;
  T diameter_ = 0;
  std::vector<Index> centres_;
  // Labels are kept as numbers of the features' type, so that the compiler can update them in vectors.
  Buffer<T> gaps_, counts_, labels_, distances_;
};

}  // namespace torchot::cpu
