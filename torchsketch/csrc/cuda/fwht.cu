// The fast Walsh-Hadamard transform. Each pass reads and writes every element once.
#include <type_traits>

#include "butterflies.cuh"

namespace sketch::cuda {

// The signs of one period, a bit each. Without words, a pass has none at that end.
struct SignBits {
  const uint32_t *before, *after;
  uint32_t period;
};

struct FwhtArgs {
  FwhtPass pass;
  const void* x;
  void* y;  // may be x: a block writes only the tile that it has read
  double scale;
  SignBits signs;
  int64_t first_task;
};

struct SignArgs {
  Key key;
  int64_t count;
  uint32_t* words;
};

static __global__ void __launch_bounds__(kThreads) signs_kernel(SignArgs p) {
  for (int64_t i = grid_thread(); i < p.count; i += grid_threads()) {
    write(p.words + i, sign_word(p.key, i));
  }
}

// Negates x if the highest bit of the word is set.
template <class A>
SKETCH_DEVICE A with_sign_bit(A x, uint32_t word) {
  using Bits = std::conditional_t<sizeof(A) == 4, uint32_t, uint64_t>;
  return bit_cast<A>(bit_cast<Bits>(x) ^ Bits{word & 0x80000000u} << (8 * sizeof(A) - 32));
}

// The entries of a pack are neighbours in memory.
template <class A, int V, int LogChunks>
SKETCH_DEVICE void negate(RegisterTile<A, V, LogChunks>& tile, const Window& w, int64_t cols,
                          const uint32_t* words, uint32_t period) {
  const uint32_t corner = uint32_t(uint64_t(w.row * cols + w.col) % period);
  const Window within{0, 0, w.log_width};
  SKETCH_UNROLL
  for (int c = 0; c < 1 << LogChunks; ++c) {
    const int e = tile.element(c);
    const uint32_t place = (corner + uint32_t(within.row_of(e) * cols + within.col_of(e))) % period;
    const uint32_t bits = read(words + place / 32) >> place % 32;
    SKETCH_UNROLL
    for (int i = 0; i < V; ++i)
      tile.values[c][i] = with_sign_bit(tile.values[c][i], bits << (31 - i));
  }
}

template <class In, class Out, int V, int LogChunks>
__global__ void __launch_bounds__(kWarp << LogChunks, LogChunks == kLogChunks ? 2 : 1)
    fwht_kernel(FwhtArgs p) {
  using A = Acc<In>;
  using Tile = RegisterTile<A, V, LogChunks>;
  const FwhtPass& pass = p.pass;
  const int64_t task = p.first_task + blockIdx.x;
  const Window w{task / pass.panels << (Tile::kBits - pass.log_width),
                 task % pass.panels << pass.log_width, pass.log_width};
  Tile tile(chunk_shift_for(V, LogChunks, pass.log_width + pass.bits));
  tile.template load<In>(dense(p.x, pass.rows, pass.cols), w);
  if (p.signs.before) negate(tile, w, pass.cols, p.signs.before, p.signs.period);
  tile.transform(pass.log_width, pass.bits, reinterpret_cast<A*>(dynamic_shared()));
  if (p.signs.after) negate(tile, w, pass.cols, p.signs.after, p.signs.period);
  tile.template store<Out>(dense(p.y, pass.rows, pass.cols), w, A(p.scale));
}

// A loop over tasks in the kernel would cost registers, so a short grid is launched again.
template <class In, class Out, int V, int LogChunks>
void run_pass(const Context& context, const FwhtPass& pass, const void* x, void* y, double scale,
              const SignBits& signs = {}) {
  for (int64_t first = 0; first < pass.tasks; first += context.device.max_grid) {
    launch(context, "fwht", fwht_kernel<In, Out, V, LogChunks>,
           grid_for(context.device, pass.tasks - first), kWarp << LogChunks,
           exchange_bytes(sizeof(Acc<In>), LogChunks), FwhtArgs{pass, x, y, scale, signs, first});
  }
}

static SignBits draw_signs(const Context& context, const Signs& signs) {
  if (!signs.period) return {};
  const int64_t count = ceil_div(signs.period, 32);
  uint32_t* const words = context.workspace.take<uint32_t>(count);
  launch(context, "signs", signs_kernel, flat_grid(context.device, count), kThreads, 0,
         SignArgs{signs.key, count, words});
  return {signs.before() ? words : nullptr, signs.after() ? words : nullptr,
          uint32_t(signs.period)};
}

template <class T>
void transform(const Context& context, const FwhtParams& p) {
  using A = Acc<T>;
  constexpr int V = kPackBytes / sizeof(A);
  const std::vector<FwhtPass> passes = plan_fwht(context.device, p, sizeof(T));
  const FwhtPass& first = passes.front();
  const SignBits signs = draw_signs(context, p.signs);
  if (first.tile == FwhtTile::kLarge) {
    return run_pass<T, T, V, kLargeLogChunks>(context, first, p.x, p.y, p.scale, signs);
  }
  if (passes.size() == 1) {
    return run_pass<T, T, kPackBytes / sizeof(T), kLogChunks>(context, first, p.x, p.y, p.scale,
                                                              signs);
  }
  // Half types keep what lies between passes in float32.
  void* const middle =
      sizeof(T) == sizeof(A) ? p.y : context.workspace.take<A>(first.rows * first.cols);
  run_pass<T, A, V, kLogChunks>(context, first, p.x, middle, p.scale,
                                {signs.before, nullptr, signs.period});
  for (size_t i = 1; i + 1 < passes.size(); ++i) {
    run_pass<A, A, V, kLogChunks>(context, passes[i], middle, middle, 1);
  }
  run_pass<A, T, V, kLogChunks>(context, passes.back(), middle, p.y, 1,
                                {nullptr, signs.after, signs.period});
}

void fwht(const Context& context, const FwhtParams& p) {
  with_type(p.dtype, [&](auto type) { transform<decltype(type)>(context, p); });
}

}  // namespace sketch::cuda
