// The engine of the Gram kernel for cards that are slow at float64.
//
// Each column is scaled by a power of two, rounded to integers of 32 bits, and cut into four signed
// bytes. Their products sum exactly in int32. So the result is the Gram matrix, to float64's
// rounding, of a matrix near M.
//
// A column takes its scale from the first entries of a run, with some headroom, and changes it only
// when an entry does not fit. That depends on no other column, so all blocks round it alike. The
// rounding is at most 0.29 sqrt(rows in a run) 2^(1 + kHeadroom - kBits) of the norm of a column.
// That is 1.2 eps of float32 where one entry makes all of the norm, and far less for most data.
#pragma once

#include "gram_patch.cuh"
#include "integers.cuh"
#include "tensor_cores.cuh"

namespace sketch::cuda {

class Bytes {
  static constexpr int kDigits = 4, kBits = 31, kHeadroom = 2;
  static constexpr int kOrders = 2 * kDigits - 1;  // the sums of two digits' places
  static constexpr int kCellRows = 4;
  using Cell = Aligned<uint32_t, kDigits>;

 public:
  using Entry = float;
  static constexpr int kTile = kSquareSide;
  static constexpr int kLeastWarps = kGramWarps;  // two blocks would not fit a consumer card
  static constexpr int kValues = 16;
  static constexpr int kStepRows = 4 * kCellRows;
  static constexpr int kSquares = 1;

  // A quarter of a warp reads four cells of two columns, each from banks of its own.
  static int pitch_for(int width) { return int(round_up(greater(width, 2) - 2, 4)) + 2; }
  // A row adds at most 4 * 2^14 to a sum.
  static int run_rows(int) { return 1 << 14; }
  // Two stages, so that a warp can fill one while others multiply the other.
  static int64_t shared_bytes(const GramPlan& plan) {
    return kSquaresBytes + kBoundsBytes + 2 * cells_of_stage(plan) * int64_t{sizeof(Cell)};
  }

  SKETCH_DEVICE Bytes(const GramPlan& plan, const Tile& tile, const Reader& reader)
      : plan_(plan), tile_(tile), reader_(reader) {}

  // The products of the next `rows` rows. A stage takes three turns, with a barrier after each: the
  // readers agree on its bounds, they store it, and the warps multiply it.
  SKETCH_DEVICE void sum(Feed<float, kValues>& feed, int rows) {
    if (threadIdx.x < 2 * kMostStaged) bounds(0)[threadIdx.x] = kNoSize;
    SKETCH_UNROLL
    for (int e = 0; e < kSquareSums; ++e) total(e) = 0;
    __syncthreads();
    int stage = 0;
    SKETCH_ROLLED
    for (; rows > 0; rows -= plan_.height, ++stage) {
      const Entries<kValues> entries(feed.arrived());
      propose_bound(entries.size(), bounds(stage - 1)[reader_.staged], bounds(stage));
      __syncthreads();
      if (stage > 0 && tile_.multiplies_first) multiply(cells(stage - 1));
      if (reader_.exists) store(entries, bounds(stage)[reader_.staged], cells(stage));
      feed.load_next();
      if (stage > 0 && !tile_.multiplies_first) multiply(cells(stage - 1));
      if (tile_.breadth) follow(bounds(stage));
    }
    __syncthreads();
    multiply(cells(stage - 1));
  }

  // Puts the square of each warp into shared memory, and returns where. A barrier must follow.
  SKETCH_DEVICE const double* square(int) {
    if (tile_.breadth) add_to_totals();
    return totals();
  }

 private:
  static constexpr int kMostStaged = 2 * kBandTiles * kTile;
  static constexpr int kBoundsBytes = 2 * kMostStaged * sizeof(int);

  static SKETCH_DEVICE double* totals() { return reinterpret_cast<double*>(dynamic_shared()); }
  static SKETCH_DEVICE double& total(int e) { return totals()[e * kGramThreads + threadIdx.x]; }
  // The entries of a staged column are below 2^bound.
  static SKETCH_DEVICE int* bounds(int stage) {
    return reinterpret_cast<int*>(dynamic_shared() + kSquaresBytes) + (stage & 1) * kMostStaged;
  }
  // A thin tile reads past the end of a line of cells.
  static SKETCH_INLINE int cells_of_stage(const GramPlan& plan) {
    return plan.readers * (kValues / kCellRows) * plan.pitch + kTile;
  }
  SKETCH_DEVICE Cell* cells(int stage) const {
    Cell* const first = reinterpret_cast<Cell*>(dynamic_shared() + kSquaresBytes + kBoundsBytes);
    return first + (stage & 1) * cells_of_stage(plan_);
  }

  // The first reader of a column carries its bound over from the stage before.
  SKETCH_DEVICE void propose_bound(int size, int before, int* proposals) const {
    const bool grows = size > before && !is_zero_size(size);
    if (reader_.exists && (grows || reader_.rank == 0)) {
      atomicMax(proposals + reader_.staged, grows ? size + kHeadroom : before);
    }
  }

  SKETCH_DEVICE void store(const Entries<kValues>& entries, int bound, Cell* stage) const {
    float units[kValues];
    entries.scale(kBits - bound, units);
    SKETCH_UNROLL
    for (int cell = 0; cell < kValues / kCellRows; ++cell) {
      int integers[kCellRows];
      SKETCH_UNROLL
      for (int i = 0; i < kCellRows; ++i) integers[i] = __float2int_rn(units[cell * kCellRows + i]);
      const int line = cell * plan_.readers + reader_.rank;
      stage[line * plan_.pitch + reader_.staged] = digits_of<kDigits>(integers);
    }
  }

  SKETCH_DEVICE void multiply(const Cell* stage) {
    if (tile_.breadth > 8) {
      multiply_as<2>(stage);
    } else if (tile_.breadth) {
      multiply_as<1>(stage);
    }
  }

  // Integers of two scales cannot be added. A column that had no scale has added only zeros.
  SKETCH_DEVICE void follow(const int* bounds) {
    const int lane = threadIdx.x % kWarp;
    const int bound = bounds[lane < kTile ? tile_.down + lane : tile_.across + lane - kTile];
    if (__any_sync(kWholeWarp, bound != tile_bound_ && tile_bound_ != kNoSize)) add_to_totals();
    tile_bound_ = bound;
  }

  SKETCH_DEVICE void add_to_totals() {
    const double unit = is_bad_size(tile_bound_) ? NAN : power_of_two(tile_bound_ - kBits);
    SKETCH_UNROLL
    for (int e = 0; e < kSquareSums; ++e) {
      int64_t low = 0, high = 0;  // the second counts 2^32 times
      SKETCH_UNROLL
      for (int order = 0; order < kOrders; ++order) {
        uint32_t& sum = sums_[order][e / 4][e % 4];
        (order < 4 ? low : high) += int32_t(sum) * (int64_t{1} << order % 4 * 8);
        sum = 0;
      }
      const double of_row = __shfl_sync(kWholeWarp, unit, row_in_square(e));
      const double of_col = __shfl_sync(kWholeWarp, unit, kTile + col_in_square(e));
      total(e) = fma(fma(double(high), 0x1p32, double(low)) * of_row, of_col, total(e));
    }
  }

  template <int kAcross>
  SKETCH_DEVICE void multiply_as(const Cell* stage) {
    const int lane = threadIdx.x % kWarp;
    const Cell* from = stage + (tile_.crew * 4 + lane % 4) * plan_.pitch + lane / 4;
    SKETCH_ROLLED
    for (int row = tile_.crew * kStepRows; row < plan_.height; row += plan_.crews * kStepRows) {
      const Cell upper = from[tile_.down], lower = from[tile_.down + 8];
      SKETCH_UNROLL
      for (int j = 0; j < kAcross; ++j) {
        const Cell right = from[tile_.across + 8 * j];
        SKETCH_UNROLL
        for (int s = 0; s < kDigits; ++s) {
          SKETCH_UNROLL
          for (int t = 0; t < kDigits; ++t) {
            multiply_bytes(sums_[s + t][j], upper.at[s], lower.at[s], right.at[t]);
          }
        }
      }
      from += plan_.crews * 4 * plan_.pitch;
    }
  }

  const GramPlan& plan_;
  const Tile tile_;
  const Reader reader_;
  int tile_bound_ = kNoSize;  // that the sums are in: of a row of the tile, or else of a column
  uint32_t sums_[kOrders][2][4] = {};
};

}  // namespace sketch::cuda
