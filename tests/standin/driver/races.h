// Finds a missing barrier even where the order in which the warps run here happens to give the right answer.
#pragma once

#include "machine.h"

namespace standin {

class RaceDetector {
 public:
  explicit RaceDetector(const std::vector<char>& shared) : shared_(shared), uses_(shared.size()) {}

  void pass_barrier() { phase_start_ = turn_ + 1; }
  void start_warp() { ++turn_; }

  // Two warps may not use the same shared memory between two barriers if either changes it.
  void read_shared(const char* place) {
    Use& use = uses_[place - shared_.data()];
    if (is_rival(use.write)) race(place);
    if (use.first_read < phase_start_) use.first_read = turn_;
  }

  void change_shared(const char* place) {
    Use& use = uses_[place - shared_.data()];
    if (is_rival(use.write) || is_rival(use.first_read)) race(place);
    use.write = turn_;
  }

  bool is_shared(const char* place) const { return uint64_t(place) - uint64_t(shared_.data()) < shared_.size(); }

 private:
  // A warp has one turn between two barriers, and the turns of a launch are numbered in order.
  struct Use {
    uint32_t write = 0, first_read = 0;
  };

  bool is_rival(uint32_t turn) const { return turn >= phase_start_ && turn != turn_; }

  [[noreturn]] void race(const char* place) const {
    fail(CUDA_ERROR_ILLEGAL_INSTRUCTION, "race: another warp has used byte %td of shared memory since the last barrier",
         place - shared_.data());
  }

  const std::vector<char>& shared_;
  std::vector<Use> uses_;
  uint32_t turn_ = 0, phase_start_ = 1;
};

}  // namespace standin
