// CountSketch by buckets: A is read once, Y is written once, and the order of every sum is fixed.
#pragma once

#include "sort.cuh"
#include "sum_parts.cuh"

namespace sketch::cuda {

struct GatherArgs {
  Matrix a;  // one slab of rows
  BucketLists lists;
  GatherPlan plan;
  int64_t k;
  uint32_t nnz;
  double scale;
  bool adds;  // to what an earlier slab wrote
  void* out;  // parts x k x n
};

template <class T>
__global__ void __launch_bounds__(kThreads) gather_kernel(GatherArgs p) {
  using A = Acc<T>;
  constexpr int V = kPackBytes / sizeof(T), W = kPackBytes / sizeof(A), kLogV = ceil_log2(V);
  const GatherPlan& plan = p.plan;
  const int lane = threadIdx.x % kWarp, lanes = 1 << plan.log_lanes;
  const int team = lane >> plan.log_lanes, teams = kWarp >> plan.log_lanes;
  const int e = (lane & (lanes - 1)) * V, log_width = plan.log_lanes + kLogV;
  const Matrix out = dense(p.out, plan.parts * p.k, p.a.cols);

  for (int64_t task = grid_thread() / kWarp; task < out.rows * plan.panels;
       task += grid_threads() / kWarp) {
    const int64_t col = task % plan.panels << log_width, out_row = task / plan.panels;
    const int64_t bucket = out_row % p.k, part = out_row / p.k;
    const uint32_t bound = read(p.lists.starts + bucket + (lane & 1));
    const int first = __shfl_sync(kWholeWarp, bound, 0);
    const int64_t size = __shfl_sync(kWholeWarp, bound, 1) - first;
    const int begin = first + int(size * part / plan.parts);
    const int end = first + int(size * (part + 1) / plan.parts);

    A sums[V] = {};
    for (int base = begin; base < end; base += kWarp) {
      const int count = lesser(kWarp, end - base);
      const uint32_t entry = lane < count ? read(p.lists.entries + base + lane) : 0;
      const uint32_t signed_row = (entry >> 1) / p.nnz << 1 | (entry & 1);
      for (int next = 0; next < count; next += kGatherLoads * teams) {
        Pack<T, V> packs[kGatherLoads];
        uint32_t rows[kGatherLoads];
        SKETCH_UNROLL
        for (int u = 0; u < kGatherLoads; ++u) {
          const int i = next + u * teams + team;
          rows[u] = __shfl_sync(kWholeWarp, signed_row, i % kWarp);
          packs[u] =
              i < count ? read_pack<T, V>(p.a, {rows[u] >> 1, col, log_width}, e) : Pack<T, V>{};
        }
        SKETCH_UNROLL
        for (int u = 0; u < kGatherLoads; ++u) {
          SKETCH_UNROLL
          for (int i = 0; i < V; ++i) sums[i] += with_sign(packs[u][i], rows[u]);
        }
      }
    }
    for (int distance = lanes; distance < kWarp; distance *= 2) {
      SKETCH_UNROLL
      for (int i = 0; i < V; ++i) sums[i] += __shfl_xor_sync(kWholeWarp, sums[i], distance);
    }

    if (team != 0) continue;
    const Window w{out_row, col, log_width};
    SKETCH_UNROLL
    for (int at = 0; at < V; at += W) {
      const Pack<A, W> earlier = p.adds ? read_pack<A, W>(out, w, e + at) : Pack<A, W>{};
      Values<A, W> pack;
      SKETCH_UNROLL
      for (int i = 0; i < W; ++i) pack.at[i] = earlier[i] + sums[at + i] * A(p.scale);
      write_pack(out, w, e + at, pack);
    }
  }
}

template <class T>
void gather(const Context& context, const CountSketchParams& p) {
  using A = Acc<T>;
  const SortPlan sort_plan = plan_sort(context.device, p);
  const GatherPlan plan = plan_gather(context.device, p, sizeof(T));
  const int64_t k = p.buckets.k(), count = k * p.a.cols;
  const int64_t grid = grid_for(context.device, ceil_div(plan.parts * k * plan.panels, kWarps));
  A* const y = static_cast<A*>(p.y);
  A* const out = plan.parts == 1 ? y : context.workspace.take<A>(plan.parts * count);
  const Sorter sorter(context, p.buckets, sort_plan);
  for (int64_t row = 0; row < p.a.rows; row += sort_plan.slab_rows) {
    Matrix slab = p.a;
    slab.data = p.a.at<T>(row, 0);
    slab.rows = lesser(sort_plan.slab_rows, p.a.rows - row);
    const BucketLists lists = sorter.sort(row, slab.rows);
    launch(
        context, "gather", gather_kernel<T>, grid, kThreads, 0,
        GatherArgs{slab, lists, plan, k, uint32_t(p.buckets.nnz), p.buckets.scale, row > 0, out});
  }
  if (out != y) sum_parts<A>(context, {out, plan.parts, count, y});
}

}  // namespace sketch::cuda
