// What each launch of the fold gets, and which share of it falls to a team.
#pragma once

#include "reflections.cuh"

namespace sketch::cuda {

struct FoldArgs {
  FoldParams p;
  FoldLayout layout;
  FoldStage stage;
  int64_t first_block;  // of this launch, in the stage
  const double* from;   // members x inputs triangles
  double* to;           // members x parts triangles, or null in the launch that finishes
  int32_t only;         // the flag of the members that this round is for, or 0 for all

  // Then b - A x stands for b.
  SKETCH_INLINE bool refines() const { return only == kRefined; }
  // An entry of that x. A member's is overwritten only when all its rows have been read.
  SKETCH_DEVICE double earlier_x(int64_t member, int i, int side) const {
    return read(static_cast<const double*>(p.x) + (member * p.a.cols + i) * p.b.cols + side);
  }
};

struct FoldTask {
  Team team;
  double *of_warp, *scratch;  // its shared memory, and the team's share of the start of that
  Folder folder;
  int place;  // in its group
  int64_t member, output, first;
  bool live;

  SKETCH_DEVICE explicit FoldTask(const FoldLayout& layout)
      : team(layout.width, layout.teams),
        of_warp(reinterpret_cast<double*>(dynamic_shared()) +
                threadIdx.x / kWarp * layout.per_warp),
        scratch(of_warp + team.index * layout.scratch),
        folder(layout, team, of_warp + team.index * kPivotPitch,
               of_warp + layout.teams * layout.scratch + team.index * layout.cols) {}

  SKETCH_DEVICE void take(const FoldArgs& args, int64_t block) {
    const FoldStage& stage = args.stage;
    const int in_block = threadIdx.x / kWarp * args.layout.teams + team.index;
    const int groups = args.layout.teams_in_block() / stage.group;
    output = block * groups + in_block / stage.group;
    place = in_block % stage.group;
    member = output / stage.parts;
    first = ((output - member * stage.parts) * stage.group + place) * stage.share;
    live = team.exists && in_block < groups * stage.group && member < args.p.members;
    if (live && args.only) live = read(args.p.status + member) & args.only;
  }

  SKETCH_DEVICE bool leads() const { return live && place == 0; }

  // Pairwise, into the first team of each group.
  SKETCH_DEVICE void join_group(const FoldArgs& args) {
    const FoldLayout& layout = args.layout;
    SKETCH_ROLLED
    for (int left = args.stage.group, apart; left > 1; left = apart) {
      apart = (left + 1) / 2;
      folder.publish();
      __syncthreads();
      const int warps = (team.index + apart) / layout.teams;
      const int distance = warps * layout.per_warp + (apart - warps * layout.teams) * layout.cols;
      folder.join(live && place + apart < left, folder.beside(distance));
      __syncthreads();
    }
    folder.publish();
    __syncwarp();
  }

  SKETCH_DEVICE void store(const FoldArgs& args) const {
    const int n = args.layout.n, cols = args.layout.cols;
    double* const out = args.to + output * args.layout.stored();
    SKETCH_UNROLL
    for (int h = 0; h < 2; ++h) {
      const int c = folder.column[h];
      SKETCH_UNROLL_4
      for (int i = 0; leads() && c >= 0 && i < n + 2; ++i) {
        if (i <= c || i >= n) write(out + i * cols + c, folder.at(i, c));
      }
    }
  }
};

}  // namespace sketch::cuda
