// Random numbers as tensors: tiles of the Gaussian sketch, and the generator's own words.
#include "memory.cuh"

namespace sketch::cuda {

// One draw gives four rows of a column.
template <class A>
__global__ void __launch_bounds__(kThreads) gaussian_kernel(GaussianParams p) {
  const int64_t k = p.key.k;
  for (int64_t item = grid_thread(); item < ceil_div(k, 4) * p.cols; item += grid_threads()) {
    const int64_t group = item / p.cols, col = item % p.cols;
    const Words w = p.key.draw(p.offset + col, kGaussianStream + uint32_t(group));
    const NormalPair low = normal_pair(w.x, w.y), high = normal_pair(w.z, w.w);
    const float normals[4] = {low.first, low.second, high.first, high.second};
    SKETCH_UNROLL
    for (int i = 0; i < 4; ++i) {
      const int64_t row = 4 * group + i;
      if (row < k) write(static_cast<A*>(p.tile) + row * p.cols + col, A(normals[i]));
    }
  }
}

void gaussian(const Context& context, const GaussianParams& p) {
  with_acc_type(p.dtype, [&](auto type) {
    launch(context, "gaussian", gaussian_kernel<decltype(type)>,
           flat_grid(context.device, ceil_div(p.key.k, 4) * p.cols), kThreads, 0, p);
  });
}

static __global__ void __launch_bounds__(kThreads) draw_kernel(DrawParams p) {
  for (int64_t i = grid_thread(); i < p.count; i += grid_threads()) {
    const Words words = p.key.draw(read(p.indices + i), p.channel);
    SKETCH_UNROLL
    for (int w = 0; w < 4; ++w) write(p.words + 4 * i + w, int64_t{words[w]});
  }
}

void draw(const Context& context, const DrawParams& p) {
  launch(context, "draw", draw_kernel, flat_grid(context.device, p.count), kThreads, 0, p);
}

}  // namespace sketch::cuda
