// The engine of the Gram kernel that multiplies in float64.
#pragma once

#include "column.cuh"
#include "gram_patch.cuh"
#include "tensor_cores.cuh"

namespace sketch::cuda {

template <class T>
class Doubles {
 public:
  using Entry = T;
  static constexpr int kTile = 32;
  static constexpr int kLeastWarps = kSchedulers;
  static constexpr int kValues = 64 / sizeof(T);  // that a thread has in flight
  static constexpr int kStepRows = 4;
  static constexpr int kSquares = 4;  // in a tile

  // A stage is row-major. Half a warp reads four rows of four columns, each from banks of its own.
  static int pitch_for(int width) { return int(round_up(width - 4, 8)) + 4; }
  static int run_rows(int crews) { return kChainRows * crews; }
  // Two stages, so that a warp can fill one while others still multiply the other.
  static int64_t shared_bytes(const GramPlan& plan) {
    return greater<int64_t>(2 * stage_size(plan) * sizeof(double), kSquaresBytes);
  }

  SKETCH_DEVICE Doubles(const GramPlan& plan, const Tile& tile, const Reader& reader)
      : plan_(plan), tile_(tile), reader_(reader) {}

  // The products of the next `rows` rows.
  SKETCH_DEVICE void sum(Feed<T, kValues>& feed, int rows) {
    int stage = 0;
    SKETCH_ROLLED
    for (; rows > 0; rows -= plan_.height, ++stage) {
      if (stage > 0 && tile_.multiplies_first) multiply(staged(stage - 1));
      if (reader_.exists) store(feed.arrived(), staged(stage));
      feed.load_next();
      if (stage > 0 && !tile_.multiplies_first) multiply(staged(stage - 1));
      __syncthreads();
    }
    multiply(staged(stage - 1));
  }

  // Puts square q of each warp into shared memory, and returns where. A barrier must follow.
  SKETCH_DEVICE const double* square(int q) {
    __syncthreads();
    SKETCH_UNROLL
    for (int e = 0; e < kSquareSums; ++e) {
      staged(0)[e * kGramThreads + threadIdx.x] = sums_[q / 2][q % 2 * 2 + e / 4][e % 4];
    }
    return staged(0);
  }

 private:
  // A thin tile reads up to 8 entries past the end of a row.
  static SKETCH_INLINE int stage_size(const GramPlan& plan) { return plan.height * plan.pitch + 8; }
  SKETCH_DEVICE double* staged(int stage) const {
    return reinterpret_cast<double*>(dynamic_shared()) + (stage & 1) * stage_size(plan_);
  }

  SKETCH_DEVICE void store(const Strand<T, kValues>& strand, double* stage) const {
    double* to = stage + reader_.rank * plan_.pitch + reader_.staged;
    const int step = plan_.readers * plan_.pitch;
    strand.in_float64([&](double entry) {
      *to = entry;
      to += step;
    });
  }

  // The shape of the tile is a constant of the loop, so that it has no product to spare.
  SKETCH_DEVICE void multiply(const double* stage) {
    const int eighths = (tile_.breadth + 7) / 8;
    if (tile_.down == tile_.across) {
      if (eighths == 1) multiply_as<1, true>(stage);
      if (eighths == 2) multiply_as<2, true>(stage);
      if (eighths == 3) multiply_as<3, true>(stage);
      if (eighths == 4) multiply_as<4, true>(stage);
    } else {
      if (eighths == 1) multiply_as<1, false>(stage);
      if (eighths == 2) multiply_as<2, false>(stage);
      if (eighths == 3) multiply_as<3, false>(stage);
      if (eighths == 4) multiply_as<4, false>(stage);
    }
  }

  template <int kAcross, bool kIsDiagonal>
  SKETCH_DEVICE void multiply_as(const double* stage) {
    const int lane = threadIdx.x % kWarp;
    const int stride = plan_.crews * kStepRows;
    const double* from = stage + (tile_.crew * kStepRows + lane % 4) * plan_.pitch + lane / 4;
    SKETCH_ROLLED
    for (int row = tile_.crew * kStepRows; row < plan_.height; row += stride) {
      double a[4], b[4] = {};
      SKETCH_UNROLL
      for (int j = 0; j < kAcross; ++j) b[j] = from[tile_.across + 8 * j];
      SKETCH_UNROLL
      for (int i = 0; i < 4; ++i) a[i] = kIsDiagonal ? b[i] : from[tile_.down + 8 * i];
      SKETCH_UNROLL
      for (int i = 0; i < 4; i += 2) {
        SKETCH_UNROLL
        for (int j = kIsDiagonal ? i : 0; j < kAcross; ++j) {
          multiply_doubles(sums_[i / 2][j], a[i], a[i + 1], b[j], !kIsDiagonal || j > i);
        }
      }
      from += stride * plan_.pitch;
    }
  }

  const GramPlan& plan_;
  const Tile tile_;
  const Reader reader_;
  double sums_[2][4][4] = {};  // by 16 rows, then by 8 columns
};

}  // namespace sketch::cuda
