// The fast Walsh-Hadamard transform. Each pass reads and writes every element once.
#include "butterflies.cuh"

namespace sketch::cuda {

struct FwhtArgs {
  FwhtPass pass;
  const void* x;
  void* y;  // may be x: a block writes only the tile that it has read
  double scale;
  int64_t first_task;
};

template <class In, class Out, int V, int LogChunks>
__global__ void __launch_bounds__(kWarp << LogChunks) fwht_kernel(FwhtArgs p) {
  using A = Acc<In>;
  using Tile = RegisterTile<A, V, LogChunks>;
  const FwhtPass& pass = p.pass;
  const int64_t task = p.first_task + blockIdx.x;
  const Window w{task / pass.panels << (Tile::kBits - pass.log_width),
                 task % pass.panels << pass.log_width, pass.log_width};
  Tile tile;
  tile.template load<In>(dense(p.x, pass.rows, pass.cols), w);
  tile.transform(pass.log_width, pass.bits, reinterpret_cast<A*>(dynamic_shared()));
  SKETCH_UNROLL
  for (int c = 0; c < Tile::kChunks; ++c) {
    Values<Out, V> pack;
    SKETCH_UNROLL
    for (int i = 0; i < V; ++i) pack.at[i] = narrow<Out>(tile.values[c][i] * A(p.scale));
    write_pack(dense(p.y, pass.rows, pass.cols), w, tile.element(c), pack);
  }
}

// A loop over tasks in the kernel would cost registers, so a short grid is launched again.
template <class In, class Out, int V, int LogChunks>
void run_pass(const Context& context, const FwhtPass& pass, const void* x, void* y, double scale) {
  for (int64_t first = 0; first < pass.tasks; first += context.device.max_grid) {
    launch(context, "fwht", fwht_kernel<In, Out, V, LogChunks>,
           grid_for(context.device, pass.tasks - first), kWarp << LogChunks,
           exchange_bytes(sizeof(Acc<In>), LogChunks), FwhtArgs{pass, x, y, scale, first});
  }
}

template <class T>
void transform(const Context& context, const FwhtParams& p) {
  using A = Acc<T>;
  constexpr int V = kPackBytes / sizeof(A);
  const std::vector<FwhtPass> passes = plan_fwht(context.device, p, sizeof(T));
  const FwhtPass& first = passes.front();
  if (first.tile == FwhtTile::kLarge) {
    return run_pass<T, T, V, kLargeLogChunks>(context, first, p.x, p.y, p.scale);
  }
  if (passes.size() == 1) {
    return run_pass<T, T, kPackBytes / sizeof(T), kLogChunks>(context, first, p.x, p.y, p.scale);
  }
  // Half types keep what lies between passes in float32.
  void* const middle =
      sizeof(T) == sizeof(A) ? p.y : context.workspace.take<A>(first.rows * first.cols);
  run_pass<T, A, V, kLogChunks>(context, first, p.x, middle, p.scale);
  for (size_t i = 1; i + 1 < passes.size(); ++i) {
    run_pass<A, A, V, kLogChunks>(context, passes[i], middle, middle, 1);
  }
  run_pass<A, T, V, kLogChunks>(context, passes.back(), middle, p.y, 1);
}

void fwht(const Context& context, const FwhtParams& p) {
  with_type(p.dtype, [&](auto type) { transform<decltype(type)>(context, p); });
}

}  // namespace sketch::cuda
