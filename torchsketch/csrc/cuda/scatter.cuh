// CountSketch by atomic additions: Algorithm 2 of the paper, and its form in shared memory.
//
// A tile of A is read by 16-byte loads along whichever axis is contiguous, and staged in shared
// memory. So each row is hashed once, and neighbouring lanes add to neighbouring columns of Y.
#pragma once

#include "codes.cuh"
#include "sum_parts.cuh"

namespace sketch::cuda {

struct ScatterArgs {
  CountSketchParams p;
  ScatterPlan plan;
  Matrix stored;  // A, or its transpose if `by_columns`
  bool by_columns;
};

// The short loops stay rolled: unrolled, they push the loads in flight out of the registers.
template <class T, bool Shared>
__global__ void __launch_bounds__(kThreads, kScatterBlocks) scatter_kernel(ScatterArgs args) {
  using A = Acc<T>;
  constexpr int V = kPackBytes / sizeof(T);
  const ScatterPlan& plan = args.plan;
  const Buckets& buckets = args.p.buckets;
  const int width = 1 << plan.log_width, height = 1 << plan.log_rows, size = width * height;
  const int pitch = width | 1, thread = threadIdx.x;
  const int64_t d = args.p.a.rows, n = args.p.a.cols, k = buckets.k();
  const int panel_size = Shared ? int(k) << plan.log_width : 0, copies = 1 << plan.log_copies;
  const A scale = A(buckets.scale);
  A* const y = static_cast<A*>(args.p.y);
  A* const tile = reinterpret_cast<A*>(dynamic_shared());
  A* const sums = reinterpret_cast<A*>(dynamic_shared() + plan.tile_bytes);
  Code* const codes = reinterpret_cast<Code*>(dynamic_shared() + plan.tile_bytes + plan.sum_bytes);

  for (int64_t task = blockIdx.x; task < plan.panels * plan.parts; task += gridDim.x) {
    const int64_t col = task % plan.panels * width, step = plan.parts * height;
    Pack<T, V> packs[kScatterLoads];
    const auto fetch = [&](int64_t row) {
      const Window w =
          args.by_columns ? Window{col, row, plan.log_rows} : Window{row, col, plan.log_width};
      SKETCH_UNROLL
      for (int u = 0; u < kScatterLoads; ++u) {
        const int e = (u * kThreads + thread) * V;
        if (e < size) packs[u] = read_pack<T, V>(args.stored, w, e);
      }
    };
    SKETCH_ROLLED
    for (int i = thread; i < panel_size * copies; i += kThreads) sums[i] = 0;
    int64_t row = task / plan.panels * height;
    fetch(row);

    for (; row < d; row += step) {
      const int rows = int(lesser<int64_t>(height, d - row));
      SKETCH_UNROLL
      for (int u = 0; u < kScatterLoads; ++u) {
        SKETCH_UNROLL
        for (int i = 0; i < V; ++i) {
          const int e = (u * kThreads + thread) * V + i;
          const int r = args.by_columns ? e & (height - 1) : e >> plan.log_width;
          const int c = args.by_columns ? e >> plan.log_rows : e & (width - 1);
          if (e < size) tile[r * pitch + c] = packs[u][i];
        }
      }
      if (row + step < d) fetch(row + step);  // in flight while this tile is added
      SKETCH_ROLLED
      for (int r = thread; r < rows; r += kThreads) {
        for_codes(buckets, row + r, [&](int s, Code code) { codes[s * height + r] = code; });
      }
      __syncthreads();

      const int c = thread & (width - 1);
      for (int r = thread >> plan.log_width; r < rows && col + c < n;
           r += kThreads >> plan.log_width) {
        const A x = tile[r * pitch + c];
        SKETCH_ROLLED
        for (int s = 0; s < buckets.nnz; ++s) {
          const Code code = codes[s * height + r], bucket = code >> 1;
          if (bucket >= k) continue;
          if constexpr (Shared) {
            const int place = (int(bucket) << plan.log_copies) + (r & (copies - 1));
            atomicAdd(sums + (place << plan.log_width) + c, with_sign(x, code));
          } else {
            atomic_add(y + bucket * n + col + c, with_sign(x * scale, code));
          }
        }
      }
      __syncthreads();
    }

    if constexpr (Shared) {
      SKETCH_ROLLED
      for (int i = thread; i < panel_size; i += kThreads) {
        const int bucket = i >> plan.log_width, c = i & (width - 1);
        A sum = 0;
        SKETCH_ROLLED
        for (int copy = 0; copy < copies; ++copy) sum += sums[(bucket * copies + copy) * width + c];
        if (col + c < n) atomic_add(y + bucket * n + col + c, sum * scale);
      }
      __syncthreads();
    }
  }
}

template <class T, bool Shared>
void scatter(const Context& context, const CountSketchParams& p) {
  const Matrix& a = p.a;
  const ScatterPlan plan = plan_scatter(context.device, p, sizeof(T), Shared);
  const bool by_columns = !a.row_major() && a.row_stride == 1;
  const Matrix transposed{a.data, a.dtype, a.cols, a.rows, a.col_stride, a.row_stride};
  sum_parts<Acc<T>>(context, {nullptr, 0, p.buckets.k() * a.cols, static_cast<Acc<T>*>(p.y)});
  launch(context, Shared ? "scatter_shared" : "scatter", scatter_kernel<T, Shared>,
         grid_for(context.device, plan.panels * plan.parts), kThreads, plan.shared_bytes(),
         ScatterArgs{p, plan, by_columns ? transposed : a, by_columns});
}

}  // namespace sketch::cuda
