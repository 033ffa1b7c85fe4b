// The SRHT in one read of A, with signs, transform and sampling fused. cpu/srht.h has the identity
// that it rests on. There are no atomics, so results repeat bit for bit.
#include "butterflies.cuh"
#include "codes.cuh"
#include "sum_parts.cuh"

namespace sketch::cuda {

struct SrhtArgs {
  SrhtParams p;
  SrhtPlan plan;
  double scale;
  void* out;  // parts x k x n
};

template <class T>
__global__ void __launch_bounds__(kThreads, 2) srht_kernel(SrhtArgs args) {
  using A = Acc<T>;
  constexpr int V = kPackBytes / sizeof(A);
  using Tile = RegisterTile<A, V, kLogChunks>;
  constexpr int kSlots = Tile::kChunks * V;
  const SrhtParams& p = args.p;
  const SrhtPlan& plan = args.plan;
  const int thread = threadIdx.x, block_rows = 1 << plan.block_bits;
  // Slot u of this thread sums column c of sample `first + u * step`.
  const int c = thread & ((1 << plan.log_width) - 1);
  const int first = thread >> plan.log_width, step = kThreads >> plan.log_width;
  A* const block = reinterpret_cast<A*>(dynamic_shared());
  int64_t* const samples = reinterpret_cast<int64_t*>(block + (1 << Tile::kBits));
  uint32_t* const signs = reinterpret_cast<uint32_t*>(samples + plan.samples);

  for (int64_t task = blockIdx.x; task < plan.panels * plan.slabs * plan.parts; task += gridDim.x) {
    const int64_t col = task % plan.panels << plan.log_width;
    const int64_t slab = task / plan.panels % plan.slabs * plan.samples;
    const int64_t part = task / plan.panels / plan.slabs;
    const int count = int(lesser<int64_t>(plan.samples, p.key.k - slab));
    for (int i = thread; i < count; i += kThreads)
      samples[i] = sampled_row(p.key, p.bits, slab + i);

    A sums[kSlots] = {};
    for (int64_t j = plan.first_block + part; j < plan.first_block + plan.blocks; j += plan.parts) {
      const int64_t base = j << plan.block_bits;
      Tile tile;
      tile.template load<T>(p.a, {base - p.offset, col, plan.log_width});
      if (thread < block_rows / 32) signs[thread] = sign_word(p.key, base / 32 + thread);
      __syncthreads();
      SKETCH_UNROLL
      for (int chunk = 0; chunk < Tile::kChunks; ++chunk) {
        const int row = tile.element(chunk) >> plan.log_width;
        const uint32_t bits = signs[row / 32] >> (row % 32);  // a pack's rows share a word
        SKETCH_UNROLL
        for (int i = 0; i < V; ++i) {
          tile.values[chunk][i] = with_sign(tile.values[chunk][i], bits >> (i >> plan.log_width));
        }
      }
      tile.transform(plan.log_width, plan.block_bits, block);
      SKETCH_UNROLL
      for (int u = 0; u < kSlots; ++u)
        block[tile.element(u / V) + u % V] = tile.values[u / V][u % V];
      __syncthreads();
      SKETCH_UNROLL
      for (int u = 0; u < kSlots; ++u) {
        if (first + u * step >= count) continue;
        const int64_t sample = samples[first + u * step];
        const A x = block[((int(sample & (block_rows - 1))) << plan.log_width) + c];
        sums[u] += with_sign(x, __popcll((sample >> plan.block_bits) & j));
      }
    }

    A* const out = static_cast<A*>(args.out) + (part * p.key.k + slab) * p.a.cols + col + c;
    SKETCH_UNROLL
    for (int u = 0; u < kSlots; ++u) {
      const int i = first + u * step;
      if (i < count && col + c < p.a.cols) write(out + i * p.a.cols, sums[u] * A(args.scale));
    }
    __syncthreads();
  }
}

void srht(const Context& context, const SrhtParams& p) {
  with_type(p.a.dtype, [&](auto type) {
    using T = decltype(type);
    using A = Acc<T>;
    const SrhtPlan plan = plan_srht(context.device, p, sizeof(T));
    const int64_t count = p.key.k * p.a.cols;
    A* const y = static_cast<A*>(p.y);
    A* const out = plan.parts == 1 ? y : context.workspace.take<A>(plan.parts * count);
    launch(context, "srht", srht_kernel<T>,
           grid_for(context.device, plan.panels * plan.slabs * plan.parts), kThreads,
           plan.shared_bytes, SrhtArgs{p, plan, 1 / std::sqrt(double(p.key.k)), out});
    if (out != y) sum_parts<A>(context, {out, plan.parts, count, y});
  });
}

}  // namespace sketch::cuda
