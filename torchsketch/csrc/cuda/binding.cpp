// Registers the CUDA kernels with torch.
#include "../binding.h"

#include <cuda_runtime.h>
#include <torch/csrc/stable/accelerator.h>

#include <atomic>

#include "api.h"

namespace sketch::cuda {
namespace {

std::atomic<Kernel> forced_kernel{Kernel::kAuto};

int attribute(cudaDeviceAttr which, int index) {
  int value = 0;
  const cudaError_t error = cudaDeviceGetAttribute(&value, which, index);
  if (error != cudaSuccess) throw std::runtime_error(cudaGetErrorString(error));
  return value;
}

Device limits_of(int index) {
  return {attribute(cudaDevAttrMultiProcessorCount, index),
          attribute(cudaDevAttrMaxSharedMemoryPerBlockOptin, index),
          attribute(cudaDevAttrMaxGridDimX, index)};
}

void* current_stream(int index) {
  void* stream = nullptr;
  TORCH_ERROR_CODE_CHECK(aoti_torch_get_current_cuda_stream(index, &stream));
  return stream;
}

// Workspace is freed while kernels may still run. That is safe: torch's allocator hands it out
// again only to later work on the same stream.
class Session final : public TensorWorkspace {
  const torch::stable::accelerator::DeviceGuard guard_;

 public:
  explicit Session(const Tensor& like, bool deterministic = false)
      : TensorWorkspace(like),
        guard_(like.get_device_index()),
        context{limits_of(like.get_device_index()), current_stream(like.get_device_index()), *this,
                forced_kernel, deterministic} {}

  // The kernels skip a row that is out of range, and the caller in Python reports it.
  void check_rows(const Buckets&, int64_t) const {}

  const Context context;

 private:
  // No device has this much. Below it, torch's allocator reports what does not fit.
  int64_t capacity() const override { return int64_t{1} << 42; }
};

}  // namespace

STABLE_TORCH_LIBRARY_IMPL(sketch, CUDA, m) {
  register_shared_ops<Session>(m);
  m.impl("_countsketch_cuda", TORCH_BOX(&countsketch_op<Session>));
  m.impl("_sparse_sign_cuda", TORCH_BOX(&sparse_sign_op<Session>));
}

SKETCH_EXPORT void torchsketch_force_kernel(int kernel) { forced_kernel = Kernel(kernel); }

}  // namespace sketch::cuda
