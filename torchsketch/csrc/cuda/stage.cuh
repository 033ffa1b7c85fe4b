// A tile of A on its way to shared memory, by wide loads along whichever axis is contiguous.
#pragma once

#include "memory.cuh"

namespace sketch::cuda {

// The tile is 2^log_packs packs of the accumulation type across, and is stored row by row. It has
// zeros where it reaches past A. `Loads` packs of each thread are in flight at once.
template <class T, int Threads, int Loads>
class Stage {
 public:
  using A = Acc<T>;
  static constexpr int V = kPackBytes / sizeof(A);
  using Stored = Aligned<A, V>;

  SKETCH_DEVICE Stage(const Matrix& a, int64_t col, int log_packs)
      : a_(a),
        log_packs_(log_packs),
        col_(col + (threadIdx.x & ((1 << log_packs) - 1)) * V),
        cols_(int(lesser<int64_t>(V, a.cols - col_))) {}

  SKETCH_DEVICE void fill(Stored* tile, int64_t row, int height) const {
    const int rows = int(lesser<int64_t>(height, a_.rows - row));
    const int lane_row = threadIdx.x >> log_packs_, step = Threads >> log_packs_;
    tile += threadIdx.x & ((1 << log_packs_) - 1);
    const T* const corner = a_.at<T>(row, col_);
    SKETCH_ROLLED
    for (int first = 0; first < rows; first += Loads * step) {
      if (runs_down<T, V>(a_)) {
        by_columns(tile, corner, first + lane_row * V, step * V, rows);
      } else {
        by_rows(tile, corner, first + lane_row, step, rows);
      }
    }
  }

  // For an A that `is_copyable`. Where the tile reaches past A, it keeps what it held.
  SKETCH_DEVICE void start_copies(Stored* tile, int64_t row, int height) const {
    const int rows = cols_ > 0 ? int(lesser<int64_t>(height, a_.rows - row)) : 0;
    const int step = Threads >> log_packs_;
    const T* from = a_.at<T>(row + (threadIdx.x >> log_packs_), col_);
    SKETCH_ROLLED
    for (int first = threadIdx.x; first < rows << log_packs_; first += Loads * Threads) {
      SKETCH_UNROLL
      for (int u = 0; u < Loads; ++u) {
        const int i = first + u * Threads;
        if (i < rows << log_packs_) start_copy(tile + i, reinterpret_cast<const uint4*>(from));
        from += step * a_.row_stride;
      }
    }
  }

  // Asks the L2 cache for a later tile, so that memory stays busy while this one is used.
  SKETCH_DEVICE void announce(int64_t row, int height) const {
    const int rows = int(lesser<int64_t>(height, a_.rows - row));
    if (!runs_down<T, V>(a_)) {  // a row of the tile is at most a cache line
      const int64_t first = col_ & -int64_t{V << log_packs_};
      SKETCH_ROLLED
      for (int r = threadIdx.x; r < rows; r += Threads) prefetch(a_.at<T>(row + r, first));
      return;
    }
    constexpr int kRun = kLineBytes / sizeof(T);
    SKETCH_ROLLED
    for (int i = 0; i < cols_; ++i) {
      SKETCH_ROLLED
      for (int r = (threadIdx.x >> log_packs_) * kRun; r < rows;
           r += (Threads >> log_packs_) * kRun) {
        prefetch(a_.at<T>(row + r, col_ + i));
      }
    }
  }

 private:
  SKETCH_DEVICE void by_rows(Stored* tile, const T* corner, int first, int step, int rows) const {
    const bool packed = runs_across<T, V>(a_);
    Pack<T, V> packs[Loads];
    SKETCH_UNROLL
    for (int u = 0; u < Loads; ++u) {
      const int r = first + u * step;
      packs[u] =
          read_run<T, V>(corner + r * a_.row_stride, a_.col_stride, r < rows ? cols_ : 0, packed);
    }
    SKETCH_UNROLL
    for (int u = 0; u < Loads; ++u) {
      Stored pack;
      SKETCH_UNROLL
      for (int i = 0; i < V; ++i) pack.at[i] = packs[u][i];
      if (first + u * step < rows) tile[(first + u * step) << log_packs_] = pack;
    }
  }

  // A thread transposes V x V squares in its registers.
  SKETCH_DEVICE void by_columns(Stored* tile, const T* corner, int first, int step,
                                int rows) const {
    Pack<T, V> packs[Loads];
    SKETCH_UNROLL
    for (int u = 0; u < Loads; ++u) {
      const int r = first + u / V * step;
      packs[u] =
          read_run<T, V>(corner + r + u % V * a_.col_stride, 1, u % V < cols_ ? rows - r : 0, true);
    }
    SKETCH_UNROLL
    for (int u = 0; u < Loads; ++u) {
      const int r = first + u / V * step + u % V;
      Stored pack;
      SKETCH_UNROLL
      for (int i = 0; i < V; ++i) pack.at[i] = packs[u / V * V + i][u % V];
      if (r < rows) tile[r << log_packs_] = pack;
    }
  }

  const Matrix& a_;
  const int log_packs_;
  const int64_t col_;  // of this thread's packs
  const int cols_;     // that A has in them
};

}  // namespace sketch::cuda
