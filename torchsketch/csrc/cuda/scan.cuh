// Prefix sums over the threads of a block.
#pragma once

#include "memory.cuh"

namespace sketch::cuda {

struct Scan {
  uint32_t before, total;
};

// The sum of `value` over the threads before this one, and over the block. It uses kWarps words.
SKETCH_DEVICE Scan block_scan(uint32_t value, uint32_t* scratch) {
  const int lane = threadIdx.x % kWarp, warp = threadIdx.x / kWarp;
  uint32_t running = value;
  SKETCH_UNROLL
  for (int distance = 1; distance < kWarp; distance *= 2) {
    const uint32_t other = __shfl_up_sync(kWholeWarp, running, distance);
    if (lane >= distance) running += other;
  }
  if (lane == kWarp - 1) scratch[warp] = running;
  __syncthreads();
  Scan scan{running - value, 0};
  for (int w = 0; w < kWarps; ++w) {
    if (w < warp) scan.before += scratch[w];
    scan.total += scratch[w];
  }
  __syncthreads();
  return scan;
}

}  // namespace sketch::cuda
