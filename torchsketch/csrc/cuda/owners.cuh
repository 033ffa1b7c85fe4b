// CountSketch for small k: each sum has one owner, a thread that keeps it in a register.
//
// A first kernel orders the entries of each tile of rows by bucket, once for all panels of columns.
// Then a block holds a panel of Y, and takes each tile through shared memory with its order. The
// owners of a bucket add up its rows. Only the block's totals are added to Y atomically.
#pragma once

#include "stage.cuh"
#include "sum_parts.cuh"
#include "tile_order.cuh"

namespace sketch::cuda {

struct OwnerArgs {
  CountSketchParams p;  // with one slab of the rows
  OwnerPlan plan;
  int64_t parts;
  const uint4* orders;
};

// A team of lanes owns the lists `team * rounds + u`, and each lane one pack of them.
template <class A, int V>
SKETCH_DEVICE void add_lists(const OwnerPlan& plan, const Aligned<A, V>* tile,
                             A (&sums)[kOwnerRounds][V]) {
  const uint16_t* starts =
      reinterpret_cast<const uint16_t*>(tile + (plan.height << plan.log_packs));
  const uint16_t* const entries = starts + plan.lists() + 1;
  starts += (threadIdx.x >> plan.log_packs) * plan.rounds;
  tile += threadIdx.x & ((1 << plan.log_packs) - 1);
  int at = starts[0], next_end = starts[1];
  uint32_t entry = entries[at];
  SKETCH_UNROLL
  for (int u = 0; u < kOwnerRounds; ++u) {
    if (u >= plan.rounds) break;
    const int end = next_end;
    next_end = starts[u + 2];
    SKETCH_ROLLED
    while (at < end) {
      const Aligned<A, V> x = tile[entry >> 1];
      const A sign = unit_with_sign<A>(entry);
      entry = entries[++at];
      SKETCH_UNROLL
      for (int i = 0; i < V; ++i) sums[u][i] += sign * x.at[i];
    }
  }
}

template <class T>
__global__ void __launch_bounds__(kOwnerThreads, 1) owners_kernel(OwnerArgs args) {
  using A = Acc<T>;
  using Tile = Stage<T, kOwnerThreads, 4>;
  using Stored = typename Tile::Stored;
  constexpr int V = Tile::V;
  const OwnerPlan& plan = args.plan;
  const Matrix& a = args.p.a;
  const Buckets& buckets = args.p.buckets;
  const int height = plan.height;
  Stored* const tile = reinterpret_cast<Stored*>(dynamic_shared());

  for (int64_t task = blockIdx.x; task < plan.panels * args.parts; task += gridDim.x) {
    const int64_t col = task % plan.panels * V << plan.log_packs;
    const auto exists = [&](int64_t index) { return index * height < a.rows; };
    const auto fetch = [&](int64_t index, Stored* buffer) {
      const uint4* const order = args.orders + index * plan.order_packs();
      SKETCH_ROLLED
      for (int i = threadIdx.x; i < plan.order_packs(); i += kOwnerThreads) {
        start_copy(buffer + (height << plan.log_packs) + i, order + i);
      }
      const Tile stage(a, col, plan.log_packs);
      if (plan.copies_ahead) return stage.start_copies(buffer, index * height, height);
      stage.fill(buffer, index * height, height);
      if (exists(index + args.parts)) stage.announce((index + args.parts) * height, height);
    };

    // Each turn fetches one tile. With two buffers, it then sums the one before.
    A sums[kOwnerRounds][V] = {};
    const int64_t first = task / plan.panels, lag = plan.copies_ahead ? args.parts : 0;
    const int other = plan.copies_ahead ? plan.buffer_packs() : 0;
    int buffer = 0;
    for (int64_t index = first; exists(index - lag); index += args.parts) {
      if (exists(index)) fetch(index, tile + buffer);
      buffer = other - buffer;
      if (!plan.copies_ahead) finish_copies();
      if (index - lag >= first) add_lists(plan, tile + buffer, sums);
      finish_copies();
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
  uint4* const orders =
      context.workspace.take<uint4>(plan.slab_rows / plan.height * plan.order_packs());
  for (int64_t row = 0; row < p.a.rows; row += plan.slab_rows) {
    CountSketchParams slab = p;
    slab.a.data = p.a.at<T>(row, 0);
    slab.a.rows = lesser(plan.slab_rows, p.a.rows - row);
    launch(context, "order", order_kernel,
           grid_for(context.device, ceil_div(slab.a.rows, plan.height)), kThreads,
           plan.ordering_bytes(), OrderArgs{p.buckets, plan, row, slab.a.rows, orders});
    const int64_t parts = owner_parts(context.device, plan, slab.a.rows, p.buckets.k());
    launch(context, "owners", owners_kernel<T>, grid_for(context.device, plan.panels * parts),
           kOwnerThreads, plan.shared_bytes(), OwnerArgs{slab, plan, parts, orders});
  }
}

}  // namespace sketch::cuda
