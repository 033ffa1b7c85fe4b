// How the Gram kernel deals its sums to blocks and warps.
//
// The upper triangle is cut into square tiles, one for a warp. Four rows of tiles make a band. A
// block takes a patch of a band: first the triangle of five tiles a side that starts on the
// diagonal, and then squares of four. So the blocks have about the same work, and those that read
// the same rows stay in step and find them in the L2 cache.
#pragma once

#include "gram_api.h"
#include "plans.h"

namespace sketch::cuda {

constexpr int kGramWarps = 16;
constexpr int kGramThreads = kGramWarps * kWarp;
constexpr int kSchedulers = 4;
constexpr int kBandTiles = 4;
constexpr int kTriangleTiles = kBandTiles + 1;
// A warp hands over a square of 16 x 16 sums at a time, so many for each lane.
constexpr int kSquareSide = 16;
constexpr int kSquareSums = kSquareSide * kSquareSide / kWarp;
constexpr int64_t kSquaresBytes = int64_t{8} * kSquareSums * kGramThreads;
// A part has at least so many rows for each column, or its sums would outweigh what it reads.
constexpr int kPartRowsAColumn = 8;
constexpr int64_t kMostPartRows = 1 << 30;  // so that an int counts them

// In float64 a warp adds up so many rows. Repeated values round alike, so a longer chain of
// additions could lose three digits.
constexpr int kChainRows = 2048;

struct GramPlan {
  int tiles;        // across all columns
  int left_tiles;   // across those of a
  int64_t patches;  // for each part of each member
  int threads;      // in a block
  int width;        // the most columns that a block stages
  int readers;      // threads that share a column, and take its rows in turn
  int height;       // rows in a stage
  int pitch;        // of a stage, in the engine's cells
  int crews;        // warps that share a tile, and take the steps of a stage in turn
  int run;          // rows that are summed in registers
  int part_rows;
  int64_t parts, shared_bytes;

  SKETCH_INLINE int rows_of_part(int64_t rows, int64_t part) const {
    return int(lesser<int64_t>(rows - part * part_rows, part_rows));
  }

  // Below the columns of a, only the diagonal is wanted.
  SKETCH_INLINE int patches_of_band(int first_tile) const {
    const int beyond_triangle = greater(tiles - first_tile - kTriangleTiles, 0);
    return first_tile < left_tiles ? 1 + (beyond_triangle + kBandTiles - 1) / kBandTiles : 1;
  }
};

// Into parts, and those into runs of at most `run` rows. Without rows there are no parts.
inline void cut_rows(const Device& device, const GramParams& p, int run, GramPlan& plan) {
  plan.run = greater(run / plan.height, 1) * plan.height;
  const int64_t least_rows = greater<int64_t>(plan.height, kPartRowsAColumn * int64_t{p.columns()});
  const int64_t parts = parts_to_fill(device.multiprocessors * (kGramThreads / plan.threads),
                                      plan.patches * p.members, p.a.rows / least_rows);
  const int64_t share = greater<int64_t>(ceil_div(p.a.rows, parts), 1);
  plan.part_rows = int(round_up(lesser(share, kMostPartRows), plan.height));
  plan.parts = ceil_div(p.a.rows, plan.part_rows);
}

template <class Engine>
GramPlan plan_gram(const Device& device, const GramParams& p) {
  GramPlan plan{};
  plan.tiles = int(ceil_div(p.columns(), Engine::kTile));
  plan.left_tiles = int(ceil_div(p.left(), Engine::kTile));
  // A last band of one tile would only repeat the corner of the triangle before it.
  for (int first = 0; first < greater(plan.tiles - 1, 1); first += kBandTiles) {
    plan.patches += plan.patches_of_band(first);
  }
  plan.width = lesser(p.columns(), 2 * kBandTiles * Engine::kTile);
  plan.pitch = Engine::pitch_for(plan.width);

  // Each tile has a warp on each of the four schedulers, if it can. One tile thus takes small
  // blocks, of which some load while others multiply.
  const int64_t busy_warps = int64_t{plan.tiles} * (plan.tiles + 1) / 2;
  int warps = Engine::kLeastWarps;
  while (warps < lesser<int64_t>(kSchedulers * busy_warps, kGramWarps)) warps *= 2;
  plan.threads = warps * kWarp;
  plan.crews = 1;
  while (2 * plan.crews * busy_warps <= warps) plan.crews *= 2;

  // As many readers as give whole steps, and a stage that fits.
  plan.readers = plan.threads / plan.width + 1;
  do {
    plan.height = --plan.readers * Engine::kValues;
    plan.shared_bytes = Engine::shared_bytes(plan);
  } while (plan.height % Engine::kStepRows || plan.shared_bytes > device.shared_bytes);

  cut_rows(device, p, Engine::run_rows(plan.crews), plan);
  return plan;
}

}  // namespace sketch::cuda
