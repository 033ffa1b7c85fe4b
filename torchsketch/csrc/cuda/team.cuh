// Neighbouring lanes of a warp that work on one small matrix. All lanes of the warp call each
// function here, also those that are left over.
#pragma once

#include <cmath>

#include "memory.cuh"
#include "team_plans.h"

namespace sketch::cuda {

struct Team {
  int width, index, rank;  // its lanes, its place in the warp, and this lane's place in it
  bool exists;

  // A lane that is left over reads what the last team does, and writes nothing.
  SKETCH_DEVICE Team(int width, int teams) : width(width) {
    const int lane = threadIdx.x % kWarp;
    exists = lane < teams * width;
    index = lesser(lane / width, teams - 1);
    rank = lane % width;
  }

  template <class T>
  SKETCH_DEVICE T from(int other, T value) const {
    return __shfl_sync(kWholeWarp, value, index * width + other);
  }

  SKETCH_DEVICE double sum(double value) const {
    double total = 0;
    SKETCH_ROLLED
    for (int other = 0; other < width; ++other) total += from(other, value);
    return total;
  }

  SKETCH_DEVICE int bits_of_all(int value) const {
    int all = 0;
    SKETCH_ROLLED
    for (int other = 0; other < width; ++other) all |= from(other, value);
    return all;
  }
};

}  // namespace sketch::cuda
