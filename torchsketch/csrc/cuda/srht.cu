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

template <class T, int Depth>
__global__ void __launch_bounds__(kThreads, Depth == 1 ? 2 : 1) srht_kernel(SrhtArgs args) {
  using A = Acc<T>;
  constexpr int V = kPackBytes / sizeof(A);
  using Tile = RegisterTile<A, V, kLogChunks>;
  constexpr int kSlots = Depth * Tile::kChunks * V;
  const SrhtParams& p = args.p;
  const SrhtPlan& plan = args.plan;
  const int thread = threadIdx.x, block_rows = 1 << plan.block_bits;
  // Slot u of this thread sums column c of sample `team * plan.slots + u`.
  const int c = thread & ((1 << plan.log_width) - 1);
  const int team = thread >> plan.log_width, pitch = plan.slots | 1;  // odd, for the banks
  A* const block = reinterpret_cast<A*>(dynamic_shared());
  int64_t* const samples = reinterpret_cast<int64_t*>(block + (1 << Tile::kBits));
  const int room = (kThreads >> plan.log_width) * pitch;
  // For the present tile: the byte at which each sample starts in `block`, plus one if it
  // subtracts.
  Code* const codes = reinterpret_cast<Code*>(samples + room);
  uint32_t* const signs = codes + room;

  for (int64_t task = blockIdx.x; task < plan.panels * plan.slabs * plan.parts; task += gridDim.x) {
    const int64_t col = task % plan.panels << plan.log_width;
    const int64_t slab = task / plan.panels % plan.slabs * plan.samples;
    const int64_t part = task / plan.panels / plan.slabs;
    const int count = int(lesser<int64_t>(plan.samples, p.key.k - slab));
    SKETCH_ROLLED
    for (int i = thread; i < room; i += kThreads) {
      const int sample = i / pitch * plan.slots + i % pitch;
      samples[i] = sample < count ? sampled_row(p.key, p.bits, slab + sample) : 0;
    }

    A sums[kSlots] = {};
    for (int64_t j = plan.first_block + part; j < plan.first_block + plan.blocks; j += plan.parts) {
      const int64_t base = j << plan.block_bits;
      Tile tile;
      tile.template load<T>(p.a, {base - p.offset, col, plan.log_width});
      if (thread < block_rows / 32) signs[thread] = sign_word(p.key, base / 32 + thread);
      __syncthreads();
      SKETCH_UNROLL
      for (int chunk = 0; chunk < Tile::kChunks; ++chunk) {
        const unsigned row = tile.element(chunk) >> plan.log_width;
        const uint32_t bits = signs[row / 32] >> (row % 32);  // a pack's rows share a word
        if (plan.log_width >= Tile::kLaneShift) {
          SKETCH_UNROLL
          for (int i = 0; i < V; ++i) tile.values[chunk][i] *= unit_with_sign<A>(bits);
        } else {
          SKETCH_UNROLL
          for (int i = 0; i < V; ++i)
            tile.values[chunk][i] *= unit_with_sign<A>(bits >> (i >> plan.log_width));
        }
      }
      tile.transform_from(plan.log_width, block);
      SKETCH_UNROLL
      for (int chunk = 0; chunk < Tile::kChunks; ++chunk) {
        Aligned<A, V> pack;
        SKETCH_UNROLL
        for (int i = 0; i < V; ++i) pack.at[i] = tile.values[chunk][i];
        *reinterpret_cast<Aligned<A, V>*>(block + tile.element(chunk)) = pack;
      }
      SKETCH_ROLLED
      for (int i = thread; i < room; i += kThreads) {
        const Code place = Code(samples[i] & (block_rows - 1)) << plan.log_width;
        codes[i] = place * Code(sizeof(A)) | (__popcll((samples[i] >> plan.block_bits) & j) & 1);
      }
      __syncthreads();
      SKETCH_UNROLL
      for (int group = 0; group < kSlots; group += kSrhtSlotGroup) {
        if (group >= plan.slots) continue;
        SKETCH_UNROLL
        for (int u = group; u < group + kSrhtSlotGroup; ++u) {
          const Code code = codes[team * pitch + u];
          const unsigned char* const row =
              reinterpret_cast<unsigned char*>(block + c) + (code & ~1u);
          sums[u] += unit_with_sign<A>(code) * *reinterpret_cast<const A*>(row);
        }
      }
    }

    const int first = team * plan.slots;
    const int mine = col + c < p.a.cols ? lesser(plan.slots, count - first) : 0;
    A* out = static_cast<A*>(args.out) + (part * p.key.k + slab + first) * p.a.cols + col + c;
    SKETCH_UNROLL
    for (int u = 0; u < kSlots; ++u) {
      if (u < mine) write(out, sums[u] * A(args.scale));
      out += p.a.cols;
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
    launch(context, "srht", plan.depth == 1 ? srht_kernel<T, 1> : srht_kernel<T, kSrhtDepth>,
           grid_for(context.device, plan.panels * plan.slabs * plan.parts), kThreads,
           plan.shared_bytes, SrhtArgs{p, plan, 1 / std::sqrt(double(p.key.k)), out});
    if (out != y) sum_parts<A>(context, {out, plan.parts, count, y});
  });
}

}  // namespace sketch::cuda
