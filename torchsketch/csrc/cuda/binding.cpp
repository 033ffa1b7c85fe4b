// Registers the CUDA kernels with torch.
#include <cuda_runtime.h>
#include <torch/csrc/stable/accelerator.h>

#include <atomic>

#include "gram_binding.h"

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

Tensor residual_sums_op(Tensor a, std::optional<Tensor> b, Tensor x,
                        std::optional<Tensor> weights) {
  require_acc_type(a);
  require(a.dim() == 3 && x.dim() == 3 && a.size(2) >= 1 && a.size(2) <= kMaxResidualColumns,
          "A and x must be batches of matrices, and A must have 1 to ", kMaxResidualColumns,
          " columns");
  const int64_t members = a.size(0), d = a.size(1), n = a.size(2), m = x.size(2);
  require(m <= kMaxK / (n + 1), "there are too many right-hand sides");
  require_same_device(a, x, "x");
  x = packed(x);
  ResidualParams p{first_member(a),
                   {nullptr, Dtype{}, d, m, 0, 0},
                   {},
                   members,
                   a.stride(0),
                   0,
                   as_doubles(x, {members, n, m}, "x"),
                   nullptr};
  if (b) {
    require_side(a, *b, {members, d, m});
    p.b = first_member(*b);
    p.b_step = b->stride(0);
  }
  if (weights) {
    require_same_device(a, *weights, "weights");
    as_doubles(*weights, {members, d}, "weights");
    p.weights = as_matrix(*weights);
  }
  Session session(a);
  Tensor sums = session.empty({members, n + 1, m}, ScalarType::Double);
  p.sums = static_cast<double*>(sums.mutable_data_ptr());
  if (sums.numel() > 0) residual_sums(session.context, p);
  return sums;
}

// The last three are what `fold_solve_op` has returned for the same data.
void fold_refine_op(Tensor a, Tensor b, std::optional<Tensor> weights, std::optional<Tensor> ridge,
                    Tensor x, Tensor squares, Tensor status) {
  FoldParams p = fold_params(a, b, weights, ridge);
  require(p.a.dtype == Dtype::kFloat64, "only float64 data is refined");
  p.x = own_data<double>(a, x, ScalarType::Double, for_each_member(a, {p.a.cols, p.b.cols}), "x");
  p.squares = own_data<double>(a, squares, ScalarType::Double, for_each_member(a, {p.b.cols}),
                               "the squares");
  p.status = own_data<int32_t>(a, status, ScalarType::Int, for_each_member(a, {}), "the flags");
  Session session(a);
  if (p.members > 0) fold_refine(session.context, p);
}

std::tuple<Tensor, Tensor, Tensor> batched_qr_op(Tensor a, bool makes_diagonal_positive) {
  require_acc_type(a);
  require(a.dim() == 3 && a.size(1) >= 1 && a.size(1) <= kMaxQrRows && a.size(2) >= 1 &&
              a.size(2) <= kMaxQrColumns,
          "A must be a batch of matrices with 1 to ", kMaxQrRows, " rows and 1 to ", kMaxQrColumns,
          " columns");
  const int64_t members = a.size(0), d = a.size(1), n = a.size(2), k = lesser(d, n);
  Session session(a);
  Tensor q = session.empty({members, d, k}, a.scalar_type());
  Tensor r = session.empty({members, k, n}, a.scalar_type());
  Tensor is_finite = session.empty({members}, ScalarType::Int);
  if (members > 0) {
    batched_qr(session.context,
               {as_batch(a), members, makes_diagonal_positive, q.mutable_data_ptr(),
                r.mutable_data_ptr(), data_of<int32_t>(is_finite)});
  }
  return {q, r, is_finite};
}

}  // namespace

// torchsketch/ops/cuda.py calls these from the ops that have no suffix.
STABLE_TORCH_LIBRARY_IMPL(sketch, CUDA, m) {
  register_shared_ops<Session>(m, "_cuda");
  register_factor_ops<Session>(m, "_cuda");
  register_gram_ops<Session>(m);
  m.impl("_residual_sums_cuda", TORCH_BOX(&residual_sums_op));
  m.impl("_fold_refine_cuda", TORCH_BOX(&fold_refine_op));
  m.impl("_batched_qr_cuda", TORCH_BOX(&batched_qr_op));
  m.impl("_countsketch_cuda", TORCH_BOX(&countsketch_op<Session>));
  m.impl("_sparse_sign_cuda", TORCH_BOX(&sparse_sign_op<Session>));
}

SKETCH_EXPORT void torchsketch_force_kernel(int kernel) { forced_kernel = Kernel(kernel); }

}  // namespace sketch::cuda
