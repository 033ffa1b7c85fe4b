// CountSketch and sparse sign sketches, and their adjoint.
#include "gather.cuh"
#include "owners.cuh"
#include "scatter.cuh"

namespace sketch::cuda {

void countsketch(const Context& context, const CountSketchParams& p) {
  with_type(p.a.dtype, [&](auto type) {
    using T = decltype(type);
    switch (choose_kernel(context, p, sizeof(T))) {
      case Kernel::kGather: return gather<T>(context, p);
      case Kernel::kShared: return sum_by_owners<T>(context, p);
      default: return scatter<T>(context, p);
    }
  });
}

// A thread makes one pack of a row of x.
template <class A>
__global__ void __launch_bounds__(kThreads) adjoint_kernel(AdjointParams p) {
  constexpr int V = kPackBytes / sizeof(A), kLogV = ceil_log2(V);
  const int64_t packs = ceil_div(p.y.cols, V);
  for (int64_t item = grid_thread(); item < p.rows * packs; item += grid_threads()) {
    const int64_t row = item / packs, col = item % packs * V;
    Values<A, V> sum{};
    for_codes(p.buckets, row, [&](int, Code code) {
      const Pack<A, V> pack = read_pack<A, V>(p.y, {code >> 1, col, kLogV}, 0);
      SKETCH_UNROLL
      for (int i = 0; i < V; ++i) sum.at[i] += with_sign(pack[i], code) * A(p.buckets.scale);
    });
    write_pack(dense(p.x, p.rows, p.y.cols), {row, col, kLogV}, 0, sum);
  }
}

void countsketch_adjoint(const Context& context, const AdjointParams& p) {
  with_acc_type(p.y.dtype, [&](auto type) {
    const int64_t packs = p.rows * ceil_div(p.y.cols * sizeof(type), kPackBytes);
    launch(context, "adjoint", adjoint_kernel<decltype(type)>, flat_grid(context.device, packs),
           kThreads, 0, p);
  });
}

}  // namespace sketch::cuda
