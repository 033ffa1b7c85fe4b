// Registers the CPU kernels of the solvers with torch.
#include <tuple>

#include "../factor_binding.h"
#include "runtime/session.h"

namespace sketch::cpu {
namespace {

using Optional = std::optional<Tensor>;

double* doubles(const Tensor& t) { return static_cast<double*>(t.mutable_data_ptr()); }

// What the dense and the sparse sums share.
struct Sides {
  Matrix b;
  Weights weights{};
  const double* x;
  Tensor gram, sums;

  Sides(Session& session, const Tensor& a, int64_t d, int64_t n, const Optional& given_b,
        Tensor& given_x, const Optional& given_weights, bool want_gram) {
    require(given_x.dim() == 2 && n > 0, "x must be a matrix, and A must have a column");
    const int64_t m = given_x.size(1), order = want_gram ? n : 0;
    given_x = packed(given_x);
    x = as_doubles(given_x, {n, m}, "x");
    if (given_b) require_side(a, *given_b, {d, m});
    b = given_b ? as_matrix(*given_b) : Matrix{nullptr, Dtype{}, d, m, 0, 0};
    if (given_weights)
      weights = {as_doubles(*given_weights, {d}, "weights"), given_weights->stride(0)};
    gram = session.empty({order, order}, ScalarType::Double);
    sums = session.empty({n + 1, m}, ScalarType::Double);
  }
};

std::tuple<Tensor, Tensor> normal_sums_op(Tensor a, Optional b, Tensor x, Optional weights,
                                          Optional factor, bool gram, bool widen) {
  require_acc_type(a);
  require(a.dim() == 2, "A must be a matrix");
  const int64_t n = a.size(1);
  if (factor) {
    require_shape(*factor, {n, n}, "P");
    require(factor->scalar_type() == (widen ? ScalarType::Double : a.scalar_type()),
            "P must have the dtype of the products");
    factor = packed(*factor);
  }
  Session session(a);
  const Sides s(session, a, a.size(0), n, b, x, weights, gram);
  session.context.kernels.normal_sums(
      session.context,
      {as_matrix(a), s.b, s.weights, s.x, factor ? factor->const_data_ptr() : nullptr, widen,
       gram ? doubles(s.gram) : nullptr, doubles(s.sums)});
  return {s.gram, s.sums};
}

// With [c e] = [a b] - shift: c^T W c; c^T W [1 e] above a row with the squares of [1 e]; and e^T
// W 1.
std::tuple<Tensor, Tensor, Tensor> shifted_gram_op(Tensor a, Tensor b, Optional weights,
                                                   Tensor shift, bool widen) {
  require_acc_type(a);
  require(a.dim() == 2 && a.numel() > 0 && b.dim() == 2,
          "A and b must be matrices, and A must not be empty");
  const int64_t d = a.size(0), n = a.size(1), m = b.size(1);
  require_side(a, b, {d, m});
  require_shape(shift, {n + m}, "the shift");
  require(shift.scalar_type() == a.scalar_type(), "the shift must have the dtype of A");
  shift = packed(shift);
  Weights by_row{};
  if (weights) by_row = {as_doubles(*weights, {d}, "weights"), weights->stride(0)};
  Session session(a);
  const Tensor gram = session.empty({n, n}, ScalarType::Double);
  const Tensor sums = session.empty({n + 1, m + 1}, ScalarType::Double);
  const Tensor sums_of_b = session.empty({m}, ScalarType::Double);
  session.context.kernels.normal_sums(
      session.context, {as_matrix(a), as_matrix(b), by_row, nullptr, nullptr, widen, doubles(gram),
                        doubles(sums), shift.const_data_ptr(), doubles(sums_of_b)});
  return {gram, sums, sums_of_b};
}

std::tuple<Tensor, Tensor> sparse_sums_op(Tensor values, Tensor starts, Tensor columns, Optional b,
                                          Tensor x, Optional weights, bool gram) {
  require(x.dim() == 2, "x must be a matrix");
  const Csr a = as_csr(values, starts, columns, x.size(0));
  Session session(values);
  const Sides s(session, values, a.rows, a.cols, b, x, weights, gram);
  session.context.kernels.sparse_sums(
      session.context, {a, s.b, s.weights, s.x, gram ? doubles(s.gram) : nullptr, doubles(s.sums)});
  return {s.gram, s.sums};
}

std::tuple<Tensor, Tensor> grouped_gram_op(Tensor a, Tensor b, Optional weights, Tensor groups,
                                           int64_t count) {
  require(a.dim() == 2 && b.dim() == 2, "A and b must be matrices");
  require(a.scalar_type() == ScalarType::Float && b.scalar_type() == ScalarType::Float,
          "A and b must be float32");
  const int64_t d = a.size(0), columns = a.size(1) + b.size(1);
  require_side(a, b, {d, b.size(1)});
  require(columns <= kMostGroupedColumns, "A and b have over ", kMostGroupedColumns, " columns");
  require_shape(groups, {d}, "groups");
  groups = packed(groups);
  const Indices labels = as_indices(groups, "groups");
  require(count >= 0 && first_outside(labels, d, count) < 0, "a group is out of range");
  Weights by_row{};
  if (weights) by_row = {as_doubles(*weights, {d}, "weights"), weights->stride(0)};
  Session session(a);
  const Tensor shift = session.empty({count, columns}, ScalarType::Double);
  const Tensor sums = session.empty({count, columns + 1, columns + 1}, ScalarType::Double);
  session.context.kernels.grouped_gram(session.context, {as_matrix(a), as_matrix(b), by_row, labels,
                                                         count, doubles(shift), doubles(sums)});
  return {shift, sums};
}

// Without A, Q itself is the source.
template <auto Kernel>
void right_factor_op(Tensor q, Optional a, Tensor r) {
  require_acc_type(q);
  require(q.dim() == 2 && q.is_contiguous(), "Q must be a contiguous matrix");
  const Tensor& source = a ? *a : q;
  require_shape(source, {q.size(0), q.size(1)}, "Q");
  require_shape(r, {q.size(1), q.size(1)}, "R");
  require(source.scalar_type() == q.scalar_type() && r.scalar_type() == q.scalar_type(),
          "A, Q and R must have one dtype");
  if (q.numel() == 0) return;
  r = packed(r);
  Session session(q);
  ask_for_huge_pages(q.mutable_data_ptr(), q.numel() * q.element_size());
  (session.context.kernels.*Kernel)(session.context,
                                    {as_matrix(source), r.const_data_ptr(), q.mutable_data_ptr()});
}

// The last is false, and the others unset, if A is not finite or too near the ends of the range.
std::tuple<Tensor, Tensor, Tensor, bool> small_qr_op(Tensor a, bool pivoting) {
  require_acc_type(a);
  const Batch batch = as_batch(a);
  require(a.numel() > 0, "A must not be empty");
  const int64_t k = lesser(batch.rows, batch.cols);
  Session session(a);
  Tensor q = session.empty(for_each_member(a, {batch.rows, k}), a.scalar_type());
  Tensor r = session.empty(for_each_member(a, {k, batch.cols}), a.scalar_type());
  Tensor order = session.empty(for_each_member(a, {batch.cols}), ScalarType::Long);
  const bool in_range = session.context.kernels.small_qr(
      session.context, {batch, a.dim() == 3 ? a.size(0) : 1, pivoting, q.mutable_data_ptr(),
                        r.mutable_data_ptr(), data_of<int64_t>(order)});
  return {q, r, order, in_range};
}

}  // namespace

STABLE_TORCH_LIBRARY_IMPL(sketch, CPU, m) {
  m.impl("_normal_sums", TORCH_BOX(&normal_sums_op));
  m.impl("_shifted_gram", TORCH_BOX(&shifted_gram_op));
  m.impl("_sparse_sums", TORCH_BOX(&sparse_sums_op));
  m.impl("_grouped_gram", TORCH_BOX(&grouped_gram_op));
  register_factor_ops<Session>(m, "");
  m.impl("_divide", TORCH_BOX(&right_factor_op<&Kernels::divide>));
  m.impl("_multiply", TORCH_BOX(&right_factor_op<&Kernels::multiply>));
  m.impl("_small_qr", TORCH_BOX(&small_qr_op));
}

}  // namespace sketch::cpu
