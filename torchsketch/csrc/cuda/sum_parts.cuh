// Adds up partial results in a fixed order. With no parts, it writes zeros.
#pragma once

#include "memory.cuh"

namespace sketch::cuda {

template <class A>
struct SumPartsArgs {
  const A* partials;
  int64_t parts, count;
  A* y;
};

template <class A>
static __global__ void __launch_bounds__(kThreads) sum_parts_kernel(SumPartsArgs<A> p) {
  for (int64_t i = grid_thread(); i < p.count; i += grid_threads()) {
    A sum = 0;
    for (int64_t part = 0; part < p.parts; ++part) sum += read(p.partials + part * p.count + i);
    write(p.y + i, sum);
  }
}

template <class A>
static void sum_parts(const Context& context, const SumPartsArgs<A>& args) {
  launch(context, "sum_parts", sum_parts_kernel<A>, flat_grid(context.device, args.count), kThreads,
         0, args);
}

}  // namespace sketch::cuda
