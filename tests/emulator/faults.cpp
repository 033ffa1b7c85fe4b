// A kernel that reverses 256 floats, with one fault at a time, to show that the emulator can fail.
#include "machine.h"
// After the emulator's names, which it needs.
#include "cuda/memory.cuh"

namespace emulator {
namespace {

using namespace sketch::cuda;

struct FaultArgs {
  const std::string& fault;
  float* data;
};

void reverse_kernel(FaultArgs p) {
  float* const shared = reinterpret_cast<float*>(dynamic_shared());
  const int i = threadIdx.x;
  if (p.fault == "misaligned") read(reinterpret_cast<const uint4*>(p.data + 1));
  const float value = read(p.data + i + (p.fault == "global_overrun"));
  if (p.fault != "uninitialised" || i > 0) shared[i + (p.fault == "shared_overrun")] = value;
  if (p.fault == "divergent_shuffle" && i % 2) __shfl_sync(kWholeWarp, value, 0);
  if (p.fault == "divergent_barrier" && i >= 128) return;
  if (p.fault != "missing_barrier") __syncthreads();
  write(p.data + i, shared[255 - i]);
}

}  // namespace

void run_fault(const Context& context, const std::string& name, float* data) {
  const int64_t grid = name == "large_grid" ? context.device.max_grid + 1 : 1;
  const int shared = name == "large_shared" ? context.device.shared_bytes + 1 : 1024;
  launch(context, "reverse", reverse_kernel, grid, name == "large_block" ? 2048 : 256, shared,
         FaultArgs{name, data});
}

}  // namespace emulator
