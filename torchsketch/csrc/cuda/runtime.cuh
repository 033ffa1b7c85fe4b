// All that the kernels need from CUDA beyond its built-in names. tests/emulator supplies the same
// three things to a host compiler: launch, dynamic_shared and SKETCH_TOUCH.
#pragma once

#include "api.h"

#ifdef __CUDACC__
#include <cuda_runtime.h>

#include <stdexcept>
#include <string>

// Marks an access to global memory, for the emulator to check.
#define SKETCH_TOUCH(kind, pointer, bytes)

namespace sketch::cuda {

inline void check(cudaError_t error) {
  if (error == cudaSuccess) return;
  throw std::runtime_error(std::string("a sketch kernel failed to launch: ") +
                           cudaGetErrorString(error));
}

template <class Args>
void launch(const Context& context, const char* /*name*/, void (*kernel)(Args), int64_t grid,
            int threads, int64_t shared_bytes, const Args& args) {
  if (shared_bytes > (48 << 10)) {
    // Always the device's maximum: host threads that launch at once must not lower it for another.
    check(cudaFuncSetAttribute(kernel, cudaFuncAttributeMaxDynamicSharedMemorySize,
                               context.device.shared_bytes));
  }
  kernel<<<unsigned(grid), threads, shared_bytes, static_cast<cudaStream_t>(context.stream)>>>(
      args);
  check(cudaGetLastError());
}

__device__ __forceinline__ unsigned char* dynamic_shared() {
  extern __shared__ __align__(16) unsigned char memory[];
  return memory;
}

}  // namespace sketch::cuda
#endif
