// A tile in the registers of a block, and Walsh-Hadamard butterflies over any bits of its index.
#pragma once

#include "memory.cuh"

namespace sketch::cuda {

// The lowest bits of an element's number are its place in a pack of V. A thread holds one pack of
// each chunk, and the bits of the chunk start at a place that can be chosen. The others are those
// of the thread. A butterfly costs least within a thread, and next within a warp.
template <class A, int V, int LogChunks>
class RegisterTile {
 public:
  static constexpr int kChunks = 1 << LogChunks;
  static constexpr int kLaneShift = ceil_log2(V), kWarpShift = kLaneShift + ceil_log2(kWarp);
  static constexpr int kChunkShift = kWarpShift + LogChunks, kBits = kChunkShift + LogChunks;

  A values[kChunks][V];

  // By default, the bits of the chunk are the highest.
  SKETCH_DEVICE explicit RegisterTile(int chunk_shift = kChunkShift) : chunk_shift_(chunk_shift) {}

  // The number of values[chunk][0].
  SKETCH_DEVICE int element(int chunk) const {
    const int own = threadIdx.x * V, below = own & ((1 << chunk_shift_) - 1);
    return below + ((own - below) << LogChunks) + (chunk << chunk_shift_);
  }

  // How far apart a thread's packs are in memory, if the tile lies within A and that is the same
  // for all. Otherwise 0.
  template <class T>
  SKETCH_DEVICE int64_t chunk_step(const Matrix& a, const Window& w) const {
    if (!w.holds(a, 0) || !w.holds(a, (1 << kBits) - 1)) return 0;
    if (is_contiguous<T>(a, w)) return 1 << chunk_shift_;
    const bool even = w.log_width >= kLaneShift && w.log_width <= chunk_shift_;
    return even ? a.row_stride << (chunk_shift_ - w.log_width) : 0;
  }

  template <class T>
  SKETCH_DEVICE void load(const Matrix& a, const Window& w) {
    Pack<T, V> packs[kChunks];
    if (const int64_t step = chunk_step<T>(a, w)) {
      const T* const first = w.address<T>(a, element(0));
      if (is_contiguous<T>(a, w) || runs_across<T, V>(a)) {
        SKETCH_UNROLL
        for (int c = 0; c < kChunks; ++c) packs[c] = read_run<T, V>(first + c * step, 1, V, true);
      } else {
        SKETCH_UNROLL
        for (int c = 0; c < kChunks; ++c)
          packs[c] = read_run<T, V>(first + c * step, a.col_stride, V, false);
      }
    } else {
      SKETCH_UNROLL
      for (int c = 0; c < kChunks; ++c) {
        packs[c] = read_pack<T, V>(a, w, element(c));
        __syncwarp();  // or the addresses of all packs are made at once, and registers spill
      }
    }
    SKETCH_UNROLL
    for (int c = 0; c < kChunks; ++c) {
      SKETCH_UNROLL
      for (int i = 0; i < V; ++i) values[c][i] = packs[c][i];
    }
  }

  template <class T>
  SKETCH_DEVICE void store(const Matrix& a, const Window& w, A scale) const {
    using Raw = typename Wire<V * sizeof(T)>::type;
    const auto pack = [&](int chunk) {
      Values<T, V> narrowed;
      SKETCH_UNROLL
      for (int i = 0; i < V; ++i) narrowed.at[i] = narrow<T>(values[chunk][i] * scale);
      return narrowed;
    };
    const int64_t step = chunk_step<T>(a, w);
    if (step && (is_contiguous<T>(a, w) || runs_across<T, V>(a))) {
      T* const first = w.address<T>(a, element(0));
      SKETCH_UNROLL
      for (int c = 0; c < kChunks; ++c) {
        write(reinterpret_cast<Raw*>(first + c * step), bit_cast<Raw>(pack(c)));
      }
      return;
    }
    SKETCH_UNROLL
    for (int c = 0; c < kChunks; ++c) write_pack(a, w, element(c), pack(c));
  }

  // Transforms `bits` bits, from bit `first` up, of which none is above those of the chunk.
  // `shared` has `exchange_bytes`, and is free again on return.
  SKETCH_DEVICE void transform(int first, int bits, A* shared) {
    const unsigned mask = ((1u << bits) - 1) << first;
    within_packs(mask);
    across_chunks(mask >> chunk_shift_);
    if (needs_exchange(V, chunk_shift_, mask)) {
      exchange(shared);
      across_chunks(mask >> chunk_shift_);
    }
    across_lanes((mask & ((1u << chunk_shift_) - 1)) >> kLaneShift);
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
  template <class T>
  static SKETCH_DEVICE bool is_contiguous(const Matrix& a, const Window& w) {
    return a.row_major() && a.row_stride == 1 << w.log_width && a.cols == a.row_stride &&
           w.row * a.cols % V == 0 && is_aligned<V * sizeof(T)>(a.data);
  }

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

  // Moves the bits of the chunk down, past as many of the thread's. Packs stay, and so do the lanes
  // that share a cache line.
  SKETCH_DEVICE void exchange(A* shared) {
    constexpr int kWidth = exchange_width(sizeof(A), LogChunks);
    struct alignas(kWidth * sizeof(A)) Piece {
      A at[kWidth];
    };
    Piece* const from = reinterpret_cast<Piece*>(shared) + element(0) / V;
    const int from_step = 1 << (chunk_shift_ - kLaneShift), to_step = from_step >> LogChunks;
    chunk_shift_ -= LogChunks;
    const Piece* const to = reinterpret_cast<Piece*>(shared) + element(0) / V;
    SKETCH_UNROLL
    for (int first = 0; first < V; first += kWidth) {
      SKETCH_UNROLL
      for (int c = 0; c < kChunks; ++c) {
        Piece piece;
        SKETCH_UNROLL
        for (int i = 0; i < kWidth; ++i) piece.at[i] = values[c][first + i];
        from[c * from_step] = piece;
      }
      __syncthreads();
      SKETCH_UNROLL
      for (int c = 0; c < kChunks; ++c) {
        const Piece piece = to[c * to_step];
        SKETCH_UNROLL
        for (int i = 0; i < kWidth; ++i) values[c][first + i] = piece.at[i];
      }
      __syncthreads();
    }
  }

  int chunk_shift_;
};

}  // namespace sketch::cuda
