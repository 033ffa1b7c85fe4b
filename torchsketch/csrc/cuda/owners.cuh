// CountSketch for small k: each sum has one owner, a thread that keeps it in a register.
//
// A block holds a panel of Y and takes tiles of A through shared memory. It hashes each row of a
// tile once, and links the row into a list for each of its buckets, by an integer exchange. The
// owners of a bucket then walk its list. Only the block's totals are added to Y atomically.
#pragma once

#include "codes.cuh"
#include "stage.cuh"
#include "sum_parts.cuh"

namespace sketch::cuda {

struct OwnerArgs {
  CountSketchParams p;
  OwnerPlan plan;
};

// A link is twice an entry's number in the tile, plus one if it subtracts.
using Link = uint16_t;
constexpr uint32_t kEndOfList = 0xffff;

template <class T>
__global__ void __launch_bounds__(kOwnerThreads, 1) owners_kernel(OwnerArgs args) {
  using A = Acc<T>;
  using Tile = Stage<T, kOwnerThreads, 4>;
  using Stored = typename Tile::Stored;
  constexpr int V = Tile::V;
  const OwnerPlan& plan = args.plan;
  const Matrix& a = args.p.a;
  const Buckets& buckets = args.p.buckets;
  const int height = plan.height, copies = 1 << plan.log_copies;
  // A team of lanes owns the lists `team * rounds + u`, and each lane one pack of them.
  const int pack = threadIdx.x & ((1 << plan.log_packs) - 1);
  const int team = threadIdx.x >> plan.log_packs, teams = kOwnerThreads >> plan.log_packs;
  Stored* const tile = reinterpret_cast<Stored*>(dynamic_shared());
  uint32_t* const heads = reinterpret_cast<uint32_t*>(tile + (height << plan.log_packs));
  Link* const links = reinterpret_cast<Link*>(heads + plan.rounds * teams);

  SKETCH_ROLLED
  for (int i = threadIdx.x; i < plan.rounds * teams; i += kOwnerThreads) heads[i] = kEndOfList;
  __syncthreads();

  for (int64_t task = blockIdx.x; task < plan.panels * plan.parts; task += gridDim.x) {
    const int64_t col = task % plan.panels * V << plan.log_packs, step = plan.parts * height;
    A sums[kOwnerRounds][V] = {};
    for (int64_t row = task / plan.panels * height; row < a.rows; row += step) {
      const Tile stage(a, col, plan.log_packs);
      const int rows = int(lesser<int64_t>(height, a.rows - row));
      stage.fill(tile, row, height);
      if (row + step < a.rows) stage.announce(row + step, height);
      for (int first = 0; first < buckets.nnz; first += kCodesADraw) {
        SKETCH_ROLLED
        for (int r = threadIdx.x; r < rows; r += kOwnerThreads) {
          for_codes_of_draw(buckets, row + r, first, [&](int s, Code code) {
            if (code >> 1 >= buckets.key.k) return;
            const uint32_t entry = s * height + r, list = (code >> 1) * copies + (r & (copies - 1));
            links[entry] = Link(atomicExch(heads + list, entry << 1 | (code & 1)));
          });
        }
        __syncthreads();
        SKETCH_UNROLL
        for (int u = 0; u < kOwnerRounds; ++u) {
          if (u >= plan.rounds) break;
          uint32_t link = heads[team * plan.rounds + u];
          __syncwarp();
          if (pack == 0) heads[team * plan.rounds + u] = kEndOfList;
          SKETCH_ROLLED
          while (link != kEndOfList) {
            const Stored x = tile[((link >> 1 & (height - 1)) << plan.log_packs) + pack];
            const A sign = unit_with_sign<A>(link);
            link = links[link >> 1];
            SKETCH_UNROLL
            for (int i = 0; i < V; ++i) sums[u][i] += sign * x.at[i];
          }
        }
        __syncthreads();
      }
    }

    // The totals pass through the tile, so that neighbouring lanes add to neighbouring columns.
    const int width = V << plan.log_packs;
    SKETCH_UNROLL
    for (int u = 0; u < kOwnerRounds; ++u) {
      if (u >= plan.rounds) break;
      Stored total;
      SKETCH_UNROLL
      for (int i = 0; i < V; ++i) total.at[i] = sums[u][i] * A(buckets.scale);
      tile[threadIdx.x] = total;
      __syncthreads();
      SKETCH_ROLLED
      for (int e = threadIdx.x; e < kOwnerThreads * V; e += kOwnerThreads) {
        const int64_t bucket = ((e / V >> plan.log_packs) * plan.rounds + u) >> plan.log_copies;
        const int64_t c = col + (e & (width - 1));
        if (bucket >= buckets.k() || c >= a.cols) continue;
        atomic_add(static_cast<A*>(args.p.y) + bucket * a.cols + c, reinterpret_cast<A*>(tile)[e]);
      }
      __syncthreads();
    }
  }
}

template <class T>
void sum_by_owners(const Context& context, const CountSketchParams& p) {
  const OwnerPlan plan = plan_owners(context.device, p, sizeof(T));
  sum_parts<Acc<T>>(context, {nullptr, 0, p.buckets.k() * p.a.cols, static_cast<Acc<T>*>(p.y)});
  launch(context, "owners", owners_kernel<T>, grid_for(context.device, plan.panels * plan.parts),
         kOwnerThreads, plan.shared_bytes, OwnerArgs{p, plan});
}

}  // namespace sketch::cuda
