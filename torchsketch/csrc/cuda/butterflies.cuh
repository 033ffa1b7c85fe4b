// A tile in the registers of a block, and Walsh-Hadamard butterflies over any bits of its index.
#pragma once

#include "memory.cuh"

namespace sketch::cuda {

// From the lowest, the bits of an element's number are: its place in a pack of V, the lane, the
// warp, and the chunk. A thread holds one pack of each chunk.
template <class A, int V, int LogChunks>
class RegisterTile {
 public:
  static constexpr int kChunks = 1 << LogChunks;
  static constexpr int kLaneShift = ceil_log2(V), kWarpShift = kLaneShift + ceil_log2(kWarp);
  static constexpr int kChunkShift = kWarpShift + LogChunks, kBits = kChunkShift + LogChunks;

  A values[kChunks][V];

  // The number of values[chunk][0].
  SKETCH_DEVICE int element(int chunk) const {
    const int lane = threadIdx.x % kWarp, warp = threadIdx.x / kWarp;
    return ((exchanged_ ? warp * kChunks + chunk : chunk * kChunks + warp) * kWarp + lane) * V;
  }

  template <class T>
  SKETCH_DEVICE void load(const Matrix& a, const Window& w) {
    Pack<T, V> packs[kChunks];
    exchanged_ = false;
    // The usual tile lies within A, and a thread's packs are whole rows apart.
    const bool even = w.log_width >= kLaneShift && w.log_width <= kChunkShift;
    if (even && w.holds(a, 0) && w.holds(a, (1 << kBits) - 1)) {
      const T* const first = w.address<T>(a, element(0));
      const int64_t step = w.address<T>(a, 1 << kChunkShift) - w.address<T>(a, 0);
      if (runs_across<T, V>(a)) {
        SKETCH_UNROLL
        for (int c = 0; c < kChunks; ++c) packs[c] = read_run<T, V>(first + c * step, 1, V, true);
      } else {
        SKETCH_UNROLL
        for (int c = 0; c < kChunks; ++c)
          packs[c] = read_run<T, V>(first + c * step, a.col_stride, V, false);
      }
    } else {
      SKETCH_UNROLL
      for (int c = 0; c < kChunks; ++c) packs[c] = read_pack<T, V>(a, w, element(c));
    }
    SKETCH_UNROLL
    for (int c = 0; c < kChunks; ++c) {
      SKETCH_UNROLL
      for (int i = 0; i < V; ++i) values[c][i] = packs[c][i];
    }
  }

  // Transforms `bits` bits, from bit `first` up. `shared` has room for one value of every pack,
  // and is free again on return.
  SKETCH_DEVICE void transform(int first, int bits, A* shared) {
    const unsigned mask = ((1u << bits) - 1) << first;
    within_packs(mask);
    across_chunks(mask >> kChunkShift);
    across_lanes(mask >> kLaneShift);
    if ((mask >> kWarpShift) & (kChunks - 1)) {
      exchange(shared);
      across_chunks(mask >> kWarpShift);
    }
  }

  // The same for every bit from `first` up, which is a bit of the pack or of the lane.
  SKETCH_DEVICE void transform_from(int first, A* shared) {
    // In float64, the straight code below does not fit the registers.
    if constexpr (sizeof(A) == 8) return transform(first, kBits - first, shared);
    if (first < kLaneShift) within_packs(~0u << first);
    across_chunks(~0u);
    SKETCH_UNROLL
    for (int bit = 0; bit < ceil_log2(kWarp); ++bit) {
      if (kLaneShift + bit >= first) across_lanes_at(1 << bit);
    }
    exchange(shared);
    across_chunks(~0u);
  }

 private:
  static SKETCH_DEVICE void butterfly(A& a, A& b) {
    const A difference = a - b;
    a += b;
    b = difference;
  }

  SKETCH_DEVICE void within_packs(unsigned mask) {
    SKETCH_UNROLL
    for (int bit = 0; bit < kLaneShift; ++bit) {
      if (!(mask >> bit & 1)) continue;
      SKETCH_UNROLL
      for (int c = 0; c < kChunks; ++c) {
        SKETCH_UNROLL
        for (int i = 0; i < V; ++i) {
          if (!(i >> bit & 1)) butterfly(values[c][i], values[c][i | 1 << bit]);
        }
      }
    }
  }

  SKETCH_DEVICE void across_chunks(unsigned mask) {
    SKETCH_UNROLL
    for (int bit = 0; bit < LogChunks; ++bit) {
      if (!(mask >> bit & 1)) continue;
      SKETCH_UNROLL
      for (int c = 0; c < kChunks; ++c) {
        SKETCH_UNROLL
        for (int i = 0; i < V; ++i) {
          if (!(c >> bit & 1)) butterfly(values[c][i], values[c | 1 << bit][i]);
        }
      }
    }
  }

  SKETCH_DEVICE void across_lanes(unsigned mask) {
    SKETCH_ROLLED
    for (int distance = 1; distance < kWarp; distance *= 2) {
      if (mask & distance) across_lanes_at(distance);
    }
  }

  SKETCH_DEVICE void across_lanes_at(int distance) {
    const A sign = threadIdx.x & distance ? -1 : 1;
    SKETCH_UNROLL
    for (int c = 0; c < kChunks; ++c) {
      SKETCH_UNROLL
      for (int i = 0; i < V; ++i) {
        values[c][i] = sign * values[c][i] + __shfl_xor_sync(kWholeWarp, values[c][i], distance);
      }
    }
  }

  // Swaps the warp bits with the chunk bits. Packs and lanes stay, so stores remain coalesced.
  SKETCH_DEVICE void exchange(A* shared) {
    const int lane = threadIdx.x % kWarp, warp = threadIdx.x / kWarp;
    SKETCH_UNROLL
    for (int i = 0; i < V; ++i) {
      SKETCH_UNROLL
      for (int c = 0; c < kChunks; ++c) shared[(c * kChunks + warp) * kWarp + lane] = values[c][i];
      __syncthreads();
      SKETCH_UNROLL
      for (int c = 0; c < kChunks; ++c) values[c][i] = shared[(warp * kChunks + c) * kWarp + lane];
      __syncthreads();
    }
    exchanged_ = true;
  }

  bool exchanged_;
};

}  // namespace sketch::cuda
