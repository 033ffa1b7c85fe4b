// Launch plans of the kernels in which a team of lanes holds a small matrix, two columns a lane.
#pragma once

#include "plans.h"

namespace sketch::cuda {

// The fold: a team takes blocks of rows into a triangle of its own, in shared memory.

constexpr int kFoldRows = 16;                   // in a block, which is held in registers
constexpr int kPivotPitch = kFoldRows + 2;      // against bank conflicts
constexpr int kFoldWarps = 4, kFoldBlocks = 3;  // the blocks that a multiprocessor's registers hold
// The blocks that a team folds: the fewest while multiprocessors are idle, then so many that
// joining its triangle costs far less, and the most, since rounding grows along a chain.
constexpr int kShortestChain = 2, kThriftyChain = 4, kLongestChain = 32;
constexpr int kJoinedInTurn = 2;  // triangles that a team takes from an earlier launch

struct FoldLayout {
  int n, cols;
  int width, teams, warps;  // lanes in a team, teams in a warp, and warps in a block
  int scratch;              // doubles of a team, for a column of each side and two more
  int triangles;            // doubles in one triangle for each team of a warp
  int per_warp;             // the scratch of its teams, their triangles, and more for a ridge

  int64_t shared_bytes() const { return int64_t{8} * warps * per_warp; }
  SKETCH_INLINE int teams_in_block() const { return warps * teams; }
  // The most of those that a tree of pairs joins with no level half empty.
  int teams_in_full_tree() const { return 1 << (ceil_log2(teams_in_block() + 1) - 1); }
  // Below R come the squares of what is left of each column, and its level.
  SKETCH_INLINE int stored() const { return (n + 2) * cols; }
};

inline FoldLayout lay_out_fold(const Device& device, const FoldParams& p) {
  FoldLayout layout{int(p.a.cols), int(p.a.cols + p.b.cols)};
  layout.width = int(ceil_div(layout.cols, 2));
  layout.teams = kWarp / layout.width;
  layout.scratch = (int(p.b.cols) + 2) * (greater(layout.n, kFoldRows) + 1) | 1;
  layout.triangles = layout.teams * layout.stored();
  const int slots = p.ridge.data ? 2 : 1;
  layout.per_warp = int(round_up(layout.teams * layout.scratch + slots * layout.triangles, 2));
  layout.warps = lesser(kFoldWarps, device.shared_bytes / (8 * layout.per_warp));
  return layout;
}

// One launch turns the `inputs` of each member, rows or triangles, into `parts` triangles.
struct FoldStage {
  int64_t inputs, parts, blocks;
  int share;  // inputs for each team
  int group;  // teams, all in one block, whose triangles are joined into a part
};

// A level of the tree takes as long however few teams work in it. So smaller groups, on
// multiprocessors that would be idle, end sooner.
inline FoldStage plan_stage(const Device& device, const FoldLayout& layout, int64_t members,
                            int64_t inputs, int share) {
  const int64_t needed = greater<int64_t>(1, ceil_div(inputs, share));
  const int64_t in_block = layout.teams_in_block();
  const int64_t full_trees = ceil_div(needed, layout.teams_in_full_tree());
  const bool spreads = needed > in_block && members * full_trees <= device.multiprocessors;
  const int64_t parts = spreads ? full_trees : ceil_div(needed, in_block);
  const int group = int(ceil_div(needed, parts));
  return {inputs, parts, ceil_div(members * parts, in_block / group), share, group};
}

inline FoldStage plan_rows(const Device& device, const FoldLayout& layout, const FoldParams& p) {
  const auto chain_to_fill = [&](int64_t teams_in_multiprocessor) {
    const int64_t of_member = ceil_div(device.multiprocessors * teams_in_multiprocessor, p.members);
    return int(lesser<int64_t>(ceil_div(ceil_div(p.a.rows, kFoldRows), of_member), kLongestChain));
  };
  const int spread = lesser(chain_to_fill(layout.teams_in_full_tree()), kThriftyChain);
  const int packed = chain_to_fill(kFoldBlocks * kFoldWarps * layout.teams);
  const int chain = greater(kShortestChain, greater(spread, packed));
  return plan_stage(device, layout, p.members, p.a.rows, chain * kFoldRows);
}

inline FoldStage plan_joins(const Device& device, const FoldLayout& layout, int64_t members,
                            int64_t triangles) {
  const int share = int(lesser<int64_t>(triangles, kJoinedInTurn));
  return plan_stage(device, layout, members, triangles, share);
}

// Squared residuals below this share of the squares of their terms show a Gram matrix's rounding.
constexpr double kCloseFit = 1e-9;
// One team multiplies all rows of a member, so it takes only short ones.
constexpr int kMostGramRows = 1024;

inline bool tries_gram(const FoldParams& p) {
  const bool is_asked = p.status && p.b.cols > 0 && p.rule.gram_inverse_norm > 0;
  return is_asked && p.a.dtype == Dtype::kFloat32 && p.a.rows > 0 && p.a.rows <= kMostGramRows;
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
