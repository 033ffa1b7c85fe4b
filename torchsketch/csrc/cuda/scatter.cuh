// CountSketch by atomic additions to Y: Algorithm 2 of the paper.
//
// A tile of A is staged in shared memory. So each row of it is hashed once, and neighbouring lanes
// add to neighbouring columns of Y, whatever the layout of A.
#pragma once

#include "codes.cuh"
#include "stage.cuh"
#include "sum_parts.cuh"

namespace sketch::cuda {

struct ScatterArgs {
  CountSketchParams p;
  ScatterPlan plan;
};

template <class T>
__global__ void __launch_bounds__(kThreads, kScatterBlocks) scatter_kernel(ScatterArgs args) {
  using A = Acc<T>;
  using Tile = Stage<T, kThreads, kScatterLoads>;
  const ScatterPlan& plan = args.plan;
  const Matrix& a = args.p.a;
  const Buckets& buckets = args.p.buckets;
  const int height = plan.height, pitch = Tile::V << plan.log_packs;
  const int c = threadIdx.x & ((1 << plan.log_width) - 1);
  const A scale = A(buckets.scale);
  A* const tile = reinterpret_cast<A*>(dynamic_shared());
  Code* const codes = reinterpret_cast<Code*>(tile + height * pitch);

  for (int64_t task = blockIdx.x; task < plan.panels * plan.parts; task += gridDim.x) {
    const int64_t col = task % plan.panels * pitch;
    const Tile stage(a, col, plan.log_packs);
    A* const y = static_cast<A*>(args.p.y) + col + c;
    for (int64_t row = task / plan.panels * height; row < a.rows; row += plan.parts * height) {
      const int rows = int(lesser<int64_t>(height, a.rows - row));
      stage.fill(reinterpret_cast<typename Tile::Stored*>(tile), row, height);
      for (int first = 0; first < buckets.nnz; first += kCodesADraw) {
        SKETCH_ROLLED
        for (int r = threadIdx.x; r < rows; r += kThreads) {
          for_codes_of_draw(buckets, row + r, first,
                            [&](int s, Code code) { codes[s * height + r] = code; });
        }
        __syncthreads();
        SKETCH_ROLLED
        for (int s = 0; s < lesser(kCodesADraw, buckets.nnz - first) && col + c < a.cols; ++s) {
          SKETCH_ROLLED
          for (int r = threadIdx.x >> plan.log_width; r < rows; r += kThreads >> plan.log_width) {
            const Code code = codes[s * height + r], bucket = code >> 1;
            if (bucket >= buckets.key.k) continue;
            atomic_add(y + bucket * a.cols, with_sign(tile[r * pitch + c] * scale, code));
          }
        }
        __syncthreads();
      }
    }
  }
}

template <class T>
void scatter(const Context& context, const CountSketchParams& p) {
  const ScatterPlan plan = plan_scatter(context.device, p, sizeof(T));
  sum_parts<Acc<T>>(context, {nullptr, 0, p.buckets.k() * p.a.cols, static_cast<Acc<T>*>(p.y)});
  launch(context, "scatter", scatter_kernel<T>, grid_for(context.device, plan.panels * plan.parts),
         kThreads, plan.shared_bytes, ScatterArgs{p, plan});
}

}  // namespace sketch::cuda
