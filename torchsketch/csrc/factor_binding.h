// The ops that factorise, written once for every device. Each takes a matrix or a batch of them.
#pragma once

#include <tuple>

#include "binding.h"

namespace sketch {

inline bool is_complex(const Tensor& t) {
  return t.scalar_type() == ScalarType::ComplexDouble ||
         t.scalar_type() == ScalarType::ComplexFloat;
}

inline ScalarType real_type(const Tensor& t) {
  if (!is_complex(t)) return t.scalar_type();
  return t.scalar_type() == ScalarType::ComplexDouble ? ScalarType::Double : ScalarType::Float;
}

inline Batch as_batch(const Tensor& t) {
  const int64_t dims = t.dim(), parts = is_complex(t) ? 2 : 1;
  const ScalarType real = real_type(t);
  require(dims == 2 || dims == 3, "A and b must be matrices, or batches of them");
  require(real == ScalarType::Double || real == ScalarType::Float,
          "the dtype must be float64, float32 or complex, not ", t.scalar_type());
  return {{t.const_data_ptr(), float_dtype(real), t.size(dims - 2), t.size(dims - 1),
           parts * t.stride(dims - 2), parts * t.stride(dims - 1)},
          dims == 3 ? parts * t.stride(0) : 0};
}

// `shape`, behind the batch dimension of `a` if it has one.
inline std::vector<int64_t> for_each_member(const Tensor& a, std::vector<int64_t> shape) {
  if (a.dim() == 3) shape.insert(shape.begin(), a.size(0));
  return shape;
}

// A row of `count` doubles for each member of `a`.
inline Matrix as_member_rows(const Tensor& a, const std::optional<Tensor>& t, int64_t count,
                             const char* name) {
  if (!t) return {};
  require_same_device(a, *t, name);
  const double* const data = as_doubles(*t, for_each_member(a, {count}), name);
  const bool batched = a.dim() == 3;
  return {data,
          Dtype::kFloat64,
          batched ? a.size(0) : 1,
          count,
          batched ? t->stride(0) : 0,
          t->stride(batched)};
}

template <class T>
T* data_of(const Tensor& t) {
  return static_cast<T*>(t.mutable_data_ptr());
}

// The data of a tensor that another of these ops has made.
template <class T>
T* own_data(const Tensor& a, const Tensor& t, ScalarType type, const std::vector<int64_t>& shape,
            const char* name) {
  require_same_device(a, t, name);
  require_shape(t, shape, name);
  require(t.scalar_type() == type && t.is_contiguous(), name, " must be contiguous, and ", type);
  return data_of<T>(t);
}

// Checks the arguments of a fold.
inline FoldParams fold_params(const Tensor& a, const Tensor& b,
                              const std::optional<Tensor>& weights,
                              const std::optional<Tensor>& ridge) {
  FoldParams p{as_batch(a), as_batch(b)};
  const int64_t d = p.a.rows, n = p.a.cols;
  require(n > 0 && a.scalar_type() == b.scalar_type(),
          "A must have a column, and b the dtype of A");
  require_shape(b, for_each_member(a, {d, p.b.cols}), "b");
  require_same_device(a, b, "b");
  p.weights = as_member_rows(a, weights, d, "weights");
  p.ridge = as_member_rows(a, ridge, n, "ridge");
  p.members = a.dim() == 3 ? a.size(0) : 1;
  p.complex = is_complex(a);
  require(!a.is_cuda() || (!p.complex && n + p.b.cols <= kMaxFoldColumns),
          "on CUDA, A and b must be real, with at most ", kMaxFoldColumns, " columns in all");
  return p;
}

// A fold with its first two results.
struct FoldCall {
  FoldParams p;
  Tensor triangle, roots;

  FoldCall(TensorWorkspace& session, const Tensor& a, const Tensor& b,
           const std::optional<Tensor>& weights, const std::optional<Tensor>& ridge)
      : p(fold_params(a, b, weights, ridge)) {
    const int64_t n = p.a.cols, cols = n + p.b.cols;
    triangle = session.empty(for_each_member(a, {n + 1, cols}),
                             p.complex ? ScalarType::ComplexDouble : ScalarType::Double);
    roots = session.empty(for_each_member(a, {cols}), ScalarType::Double);
    p.triangle = data_of<double>(triangle);
    p.roots = data_of<double>(roots);
  }
};

template <class Session>
std::tuple<Tensor, Tensor> fold_op(Tensor a, Tensor b, std::optional<Tensor> weights,
                                   std::optional<Tensor> ridge) {
  Session session(a);
  const FoldCall call(session, a, b, weights, ridge);
  if (call.p.members > 0) fold(session.context, call.p);
  return {call.triangle, call.roots};
}

template <class Session>
std::tuple<Tensor, Tensor, Tensor, Tensor, Tensor> fold_solve_op(
    Tensor a, Tensor b, std::optional<Tensor> weights, std::optional<Tensor> ridge,
    double clear_inverse_norm, double benign_inverse_norm, double consistent_residual,
    double residual_error_share, double gram_inverse_norm) {
  Session session(a);
  FoldCall call(session, a, b, weights, ridge);
  FoldParams& p = call.p;
  Tensor x = session.empty(for_each_member(a, {p.a.cols, p.b.cols}), a.scalar_type());
  Tensor squares = session.empty(for_each_member(a, {p.b.cols}), real_type(a));
  Tensor status = session.empty(for_each_member(a, {}), ScalarType::Int);
  p.x = x.mutable_data_ptr();
  p.squares = squares.mutable_data_ptr();
  p.status = data_of<int32_t>(status);
  p.rule = {clear_inverse_norm, benign_inverse_norm, consistent_residual, residual_error_share,
            gram_inverse_norm};
  if (p.members > 0) fold(session.context, p);
  return {call.triangle, call.roots, x, squares, status};
}

template <class Session>
std::tuple<Tensor, Tensor, Tensor> small_svd_op(Tensor a) {
  const Batch batch = as_batch(a);
  require(a.scalar_type() == ScalarType::Double && batch.rows >= batch.cols && batch.cols > 0,
          "A must be float64, and have a column and no fewer rows");
  require(!a.is_cuda() || (batch.rows <= kMaxJacobiRows && batch.cols <= kMaxJacobiColumns),
          "on CUDA, A must be at most ", kMaxJacobiRows, " x ", kMaxJacobiColumns);
  Session session(a);
  Tensor u = session.empty(for_each_member(a, {batch.rows, batch.cols}), ScalarType::Double);
  Tensor sigma = session.empty(for_each_member(a, {batch.cols}), ScalarType::Double);
  Tensor v = session.empty(for_each_member(a, {batch.cols, batch.cols}), ScalarType::Double);
  const SvdParams p{batch, a.dim() == 3 ? a.size(0) : 1, data_of<double>(u), data_of<double>(sigma),
                    data_of<double>(v)};
  if (p.members > 0) small_svd(session.context, p);
  return {u, sigma, v};
}

template <class Session>
Tensor least_norm_op(Tensor triangle, Tensor status, Tensor x, double cutoff, double rcond,
                     double even_spread, double negligible, double alike, double misfit_rounding) {
  require(!x.is_cuda() || rcond == 0, "on CUDA, rcond must be 0");
  require(x.dim() == 3 && x.is_contiguous() && x.size(1) >= 1 &&
              x.size(1) <= kMaxLeastNormColumns && (!x.is_cuda() || x.size(2) <= kMaxFoldColumns),
          "x must be a contiguous batch of small matrices");
  require(!is_complex(x), "x must be real");
  const Dtype dtype = as_batch(x).dtype;
  const int64_t members = x.size(0), n = x.size(1), m = x.size(2);
  require_same_device(x, triangle, "the triangle");
  require_same_device(x, status, "the flags");
  require_shape(status, {members}, "the flags");
  require(status.scalar_type() == ScalarType::Int, "the flags must be int32");
  require_shape(triangle, {members, n + 1, n + m}, "the triangle");
  require(triangle.scalar_type() == ScalarType::Double, "the triangle must be float64");
  triangle = packed(triangle);
  status = packed(status);
  Session session(x);
  Tensor rank = session.empty({members}, ScalarType::Long);
  const LeastNormParams p{static_cast<const double*>(triangle.const_data_ptr()),
                          static_cast<const int32_t*>(status.const_data_ptr()),
                          members,
                          int(n),
                          int(m),
                          {cutoff, rcond, even_spread, negligible, alike, misfit_rounding},
                          dtype,
                          x.mutable_data_ptr(),
                          data_of<int64_t>(rank)};
  if (members > 0) least_norm(session.context, p);
  return rank;
}

template <class Session, class Library>
void register_factor_ops(Library& m, const std::string& suffix) {
  m.impl(("_fold" + suffix).c_str(), TORCH_BOX(&fold_op<Session>));
  m.impl(("_fold_solve" + suffix).c_str(), TORCH_BOX(&fold_solve_op<Session>));
  m.impl(("_small_svd" + suffix).c_str(), TORCH_BOX(&small_svd_op<Session>));
  m.impl(("_least_norm" + suffix).c_str(), TORCH_BOX(&least_norm_op<Session>));
}

}  // namespace sketch
