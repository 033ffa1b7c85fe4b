// Launch plans of the kernels in which a team of lanes holds a small matrix, two columns a lane.
#pragma once

#include "plans.h"

namespace sketch::cuda {

// The fold: a team takes blocks of rows into a triangle of its own, in shared memory.

constexpr int kFoldRows = 16;              // in a block, which is held in registers
constexpr int kTilePitch = kFoldRows + 1;  // of a column on its way there, against bank conflicts
constexpr int kPivotPitch = kFoldRows + 2;
constexpr int kFoldWarps = 4, kFoldBlocks = 2;  // the blocks that a multiprocessor's registers hold
// A team folds at least so many blocks, or joining its triangle would cost as much, and at most so
// many, since rounding grows along a chain.
constexpr int kShortestChain = 4, kLongestChain = 16;
constexpr int kJoinedInTurn = 4;  // triangles that a team takes from an earlier launch

struct FoldLayout {
  int n, cols;
  int width, teams, warps;  // lanes in a team, teams in a warp, and warps in a block
  int tile, triangles;      // doubles in a warp's tile, and in one triangle for each of its teams
  int per_warp;             // those, once more with a ridge, and three origins for each team

  int64_t shared_bytes() const { return int64_t{8} * warps * per_warp; }
  // Below R come the squares of what is left of each column, and its level.
  SKETCH_INLINE int stored() const { return (n + 2) * cols; }
};

inline FoldLayout lay_out_fold(const Device& device, const FoldParams& p) {
  FoldLayout layout{int(p.a.cols), int(p.a.cols + p.b.cols)};
  layout.width = int(ceil_div(layout.cols, 2));
  layout.teams = kWarp / layout.width;
  layout.tile = int(round_up(layout.teams * (layout.cols + 1) * kTilePitch, 2));
  layout.triangles = layout.teams * layout.stored();
  const int slots = p.ridge.data ? 2 : 1;
  layout.per_warp = int(round_up(layout.tile + slots * layout.triangles + 3 * layout.teams, 2));
  layout.warps = lesser(kFoldWarps, device.shared_bytes / (8 * layout.per_warp));
  return layout;
}

// One launch turns the `inputs` of each member, rows or triangles, into `parts` triangles.
struct FoldStage {
  int64_t inputs, parts, blocks;
  int share;  // inputs for each team
  int group;  // teams, all in one block, whose triangles are joined into a part
};

inline FoldStage plan_stage(const FoldLayout& layout, int64_t members, int64_t inputs, int share) {
  const int64_t needed = greater<int64_t>(1, ceil_div(inputs, share));
  const int64_t in_block = layout.warps * layout.teams, parts = ceil_div(needed, in_block);
  const int group = int(ceil_div(needed, parts));
  return {inputs, parts, ceil_div(members * parts, in_block / group), share, group};
}

inline FoldStage plan_rows(const Device& device, const FoldLayout& layout, const FoldParams& p) {
  const int64_t slots = int64_t{device.multiprocessors} * kFoldBlocks * kFoldWarps * layout.teams;
  const int64_t chain = ceil_div(ceil_div(p.a.rows, kFoldRows), ceil_div(slots, p.members));
  const int blocks = int(greater<int64_t>(kShortestChain, lesser<int64_t>(chain, kLongestChain)));
  return plan_stage(layout, p.members, p.a.rows, blocks * kFoldRows);
}

inline FoldStage plan_joins(const FoldLayout& layout, int64_t members, int64_t triangles) {
  return plan_stage(layout, members, triangles, int(lesser<int64_t>(triangles, kJoinedInTurn)));
}

// Jacobi's method: a block is one warp, and each lane rotates a pair of columns.

struct JacobiPlan {
  int width, teams, per_team;
  int64_t blocks, shared_bytes;
};

// The doubles of a matrix with V below it, and the squares and floors of its columns.
SKETCH_INLINE int jacobi_size(int rows, int cols) { return (((rows + cols) | 1) + 2) * cols; }

inline JacobiPlan plan_jacobi(const Device& device, int64_t members, int cols, int per_team) {
  JacobiPlan plan{int(ceil_div(cols, 2)), 0, per_team | 1};
  plan.teams = lesser(kWarp / plan.width, device.shared_bytes / (8 * plan.per_team));
  plan.blocks = ceil_div(members, plan.teams);
  plan.shared_bytes = 8 * plan.teams * plan.per_team;
  return plan;
}

}  // namespace sketch::cuda
