// What a block, a warp and a thread of the Gram kernel each take. gram_plans.h has the scheme.
#pragma once

#include "gram_plans.h"
#include "memory.cuh"

namespace sketch::cuda {

struct GramArgs {
  GramParams p;
  GramPlan plan;
  double* out;  // the sums of each part, of which only those that count are written
  int64_t first_block;

  SKETCH_DEVICE double* sums_of(int64_t part, int64_t member) const {
    return out + (part * p.members + member) * p.sums_of_member();
  }
};

// The columns that a block stages side by side: those of its band, and then those of its square.
template <int kTile>
struct Patch {
  static constexpr int kBand = kBandTiles * kTile;
  int top, left;  // the first column of each. In a triangle, the second follows on the first
  int width;
  bool is_triangle;

  SKETCH_DEVICE Patch(const GramPlan& plan, int columns, int64_t index) {
    int first_tile = 0;
    for (; index >= plan.patches_of_band(first_tile); first_tile += kBandTiles) {
      index -= plan.patches_of_band(first_tile);
    }
    is_triangle = index == 0;
    top = first_tile * kTile;
    left = is_triangle ? top + kBand : top + kTile + int(index) * kBand;
    width = kBand + lesser(columns - left, is_triangle ? kTile : kBand);
  }

  SKETCH_DEVICE int column(int staged) const {
    return staged < kBand ? top + staged : left + staged - kBand;
  }
};

// The sums of a warp: those of the staged columns from `down` with those from `across`.
struct Tile {
  int down, across;
  int breadth;  // the columns across that exist. A warp with none is idle
  int crew;     // the warp's place among those that share the tile
  // Between two barriers a warp stores one stage and multiplies the one before. On each scheduler
  // two warps begin with the second, so that the tensor cores have work while the others store.
  bool multiplies_first;

  template <int kTile>
  SKETCH_DEVICE Tile(const GramPlan& plan, const Patch<kTile>& patch) {
    // By a shuffle the compiler knows that all lanes agree, and keeps all this out of their
    // registers.
    const int warp = __shfl_sync(kWholeWarp, int(threadIdx.x) / kWarp, 0);
    multiplies_first = warp < kGramWarps / 2;
    crew = warp & (plan.crews - 1);
    int row = warp / plan.crews, col = 0;
    if (patch.is_triangle) {
      while (row > col) row -= ++col;
    } else {
      col = kBandTiles + row / kBandTiles;
      row %= kBandTiles;
    }
    down = row * kTile;
    across = col * kTile;
    breadth = greater(lesser(patch.width - across, kTile), 0);
  }
};

// The staged column that a thread reads, and its first row in a stage. Neighbouring threads read
// neighbouring addresses.
struct Reader {
  int staged, rank;
  bool exists;

  SKETCH_DEVICE Reader(const GramPlan& plan, int width, bool is_row_major) {
    const int thread = threadIdx.x;
    staged = is_row_major ? thread % width : thread / plan.readers;
    rank = is_row_major ? thread / width : thread % plan.readers;
    exists = staged < width && rank < plan.readers;
    staged = lesser(staged, width - 1);
  }
};

// Where sum e of a lane lies in a square.
SKETCH_DEVICE int row_in_square(int e) { return threadIdx.x % kWarp / 4 + e / 2 % 2 * 8; }
SKETCH_DEVICE int col_in_square(int e) { return threadIdx.x % 4 * 2 + e % 2 + e / 4 * 8; }

// Where the product of columns i and j goes among the sums of a member, or -1 for nowhere.
SKETCH_DEVICE int64_t place_of_sum(const GramParams& p, int i, int j) {
  const bool counts = j < p.columns() && (i < p.left() ? i <= j : i == j);
  return counts ? int64_t{lesser(i, p.left())} * p.columns() + j : -1;
}

// No other thread adds to this sum. But with an atomic, nothing waits for a load.
SKETCH_DEVICE void add_to_part(double* sum, double of_run, bool is_first) {
  is_first ? write(sum, of_run) : atomic_add(sum, of_run);
}

}  // namespace sketch::cuda
