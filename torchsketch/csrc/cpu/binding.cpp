// Registers the CPU kernels with torch.
#include "../binding.h"

#include <atomic>
#include <optional>
#include <tuple>

#include "machine.h"

namespace sketch::cpu {
namespace {

std::atomic<int> chosen_path{0};
std::atomic<Kernel> forced_kernel{Kernel::kAuto};

void run_tasks(int64_t count, const std::function<void(int64_t)>& task) {
  if (count == 1) return task(0);
  torch::stable::parallel_for(0, count, 1, [&](int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) task(i);
  });
}

// The first of `count` indices that is outside [0, limit), or -1.
int64_t first_outside(Indices indices, int64_t count, int64_t limit) {
  bool any = false;  // The first loop has no exit, and so runs at memory speed.
  for (int64_t i = 0; i < count; ++i) any |= uint64_t(indices[i]) >= uint64_t(limit);
  for (int64_t i = 0; any && i < count; ++i) {
    if (uint64_t(indices[i]) >= uint64_t(limit)) return i;
  }
  return -1;
}

class Session final : public TensorWorkspace {
 public:
  // Every CPU kernel is deterministic.
  explicit Session(const Tensor& like, bool /*deterministic*/ = true)
      : TensorWorkspace(like),
        context{*available_paths()[chosen_path],
                *this,
                int(torch::stable::get_num_threads()),
                level2_bytes(),
                forced_kernel,
                run_tasks} {}

  void check_rows(const Buckets& buckets, int64_t count) const {
    const int64_t at = first_outside(buckets.rows, count, buckets.k());
    if (at < 0) return;
    require(false, "rows[", at, "] = ", buckets.rows[at], " is out of range for k = ", buckets.k());
  }

  const Context context;

 private:
  int64_t capacity() const override { return memory_bytes(); }
  void prepare(void* data, int64_t bytes) const override { ask_for_huge_pages(data, bytes); }
};

Tensor listed_op(Tensor a, Tensor rows, Tensor signs, int64_t k) {
  return countsketch_op<Session>(a, rows, signs, k, true);
}

Tensor hashed_op(Tensor a, int64_t k, int64_t nnz, int64_t seed, int64_t offset) {
  return sparse_sign_op<Session>(a, k, nnz, seed, offset, true);
}

Tensor csr_op(Tensor values, Tensor starts, Tensor columns, int64_t n, int64_t k, int64_t nnz,
              int64_t seed, int64_t offset) {
  require_acc_type(values);
  require(values.dim() == 1 && columns.dim() == 1 && values.numel() == columns.numel() &&
              starts.dim() == 1 && starts.numel() > 0 && n >= 0 &&
              starts.scalar_type() == columns.scalar_type(),
          "the arrays of the CSR matrix do not match in shape or dtype");
  values = packed(values);
  starts = packed(starts);
  columns = packed(columns);
  const int64_t rows = starts.numel() - 1;
  CsrParams p{values.const_data_ptr(),
              float_dtype(values.scalar_type()),
              as_indices(starts, "crow_indices"),
              as_indices(columns, "col_indices"),
              rows,
              n,
              as_buckets(k, nnz, seed, offset, rows),
              nullptr};
  // torch does not check these when it builds a sparse tensor.
  bool rising = p.starts[0] == 0 && p.starts[rows] == values.numel();
  for (int64_t i = 0; i < rows; ++i) rising &= p.starts[i] <= p.starts[i + 1];
  require(rising, "crow_indices must rise from 0 to the number of nonzeros");
  require(first_outside(p.columns, values.numel(), n) < 0, "a column index is out of range for ", n,
          " columns");
  Session session(values);
  Tensor y = session.empty({k, n}, values.scalar_type());
  p.y = y.mutable_data_ptr();
  if (n > 0) session.context.kernels.countsketch_csr(session.context, p);
  return y;
}

std::tuple<Tensor, Tensor, Tensor> normal_sums_op(Tensor a, Tensor b, Tensor x,
                                                  std::optional<Tensor> factor, bool want_gram) {
  require_acc_type(a);
  require(a.dim() == 2 && b.dim() == 2 && a.size(0) == b.size(0) && a.size(1) > 0 &&
              b.scalar_type() == a.scalar_type(),
          "A and b must be matrices of one dtype and height");
  const int64_t n = a.size(1), m = b.size(1);
  require(x.dim() == 2 && x.size(0) == n && x.size(1) == m && x.scalar_type() == ScalarType::Double,
          "x must be float64, of shape (", n, ", ", m, ")");
  if (factor) {
    require(factor->dim() == 2 && factor->size(0) == n && factor->size(1) == n &&
                factor->scalar_type() == a.scalar_type(),
            "P must have the dtype of A and shape (", n, ", ", n, ")");
    factor = packed(*factor);
  }
  x = packed(x);
  Session session(a);
  const int64_t order = want_gram ? n : 0;
  Tensor gram = session.empty({order, order}, ScalarType::Double);
  Tensor gradient = session.empty({n, m}, ScalarType::Double);
  Tensor squares = session.empty({m}, ScalarType::Double);
  const auto doubles = [](const Tensor& t) { return static_cast<double*>(t.mutable_data_ptr()); };
  session.context.kernels.normal_sums(
      session.context, {as_matrix(a), as_matrix(b), static_cast<const double*>(x.const_data_ptr()),
                        factor ? factor->const_data_ptr() : nullptr,
                        want_gram ? doubles(gram) : nullptr, doubles(gradient), doubles(squares)});
  return {gram, gradient, squares};
}

}  // namespace

STABLE_TORCH_LIBRARY_IMPL(sketch, CPU, m) {
  register_shared_ops<Session>(m);
  m.impl("countsketch", TORCH_BOX(&listed_op));
  m.impl("_sparse_sign", TORCH_BOX(&hashed_op));
  m.impl("_sparse_sign_csr", TORCH_BOX(&csr_op));
  m.impl("_normal_sums", TORCH_BOX(&normal_sums_op));
}

// Switches for the tests and the benchmark, reached through ctypes.

SKETCH_EXPORT const char* torchsketch_path_name(int i) {
  return i >= 0 && i < int(available_paths().size()) ? available_paths()[i]->name : nullptr;
}

SKETCH_EXPORT int torchsketch_path() { return chosen_path; }

SKETCH_EXPORT void torchsketch_choose_path(int i) {
  if (torchsketch_path_name(i)) chosen_path = i;
}

SKETCH_EXPORT void torchsketch_force_kernel(int kernel) { forced_kernel = Kernel(kernel); }

}  // namespace sketch::cpu
