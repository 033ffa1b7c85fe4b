// The ops of the Gram route. Each takes a matrix or a batch of them.
#pragma once

#include "../factor_binding.h"
#include "gram_api.h"

namespace sketch::cuda {

// Of any real floating dtype.
inline Batch as_real_batch(const Tensor& t) {
  require(t.dim() == 2 || t.dim() == 3, "A and b must be matrices, or batches of them");
  return t.dim() == 2 ? Batch{as_matrix(t), 0} : Batch{first_member(t), t.stride(0)};
}

inline GramParams gram_params(const Tensor& a, const Tensor& b,
                              const std::optional<Tensor>& sqrt_weights,
                              const std::optional<Tensor>& shift, bool by_bytes) {
  GramParams p{as_real_batch(a), as_real_batch(b)};
  const int64_t d = p.a.rows, n = p.a.cols, m = p.b.cols;
  require(n > 0 && n + m <= kMaxGramColumns, "A must have a column, and A and b at most ",
          kMaxGramColumns);
  require_shape(b, for_each_member(a, {d, m}), "b");
  require_same_device(a, b, "b");
  require(acc_type(a) == acc_type(b), "A and b must both be float64, or neither");
  p.sqrt_weights = as_member_rows(a, sqrt_weights, d, "weights");
  require(!sqrt_weights || d <= 1 || p.sqrt_weights.col_stride == 1,
          "the weights must be contiguous");
  p.shift = as_member_rows(a, shift, n + m, "the shift");
  p.members = a.dim() == 3 ? a.size(0) : 1;
  p.by_bytes = by_bytes;
  return p;
}

template <class Session>
Tensor gram_op(Tensor a, Tensor b, std::optional<Tensor> sqrt_weights, std::optional<Tensor> shift,
               bool by_bytes) {
  GramParams p = gram_params(a, b, sqrt_weights, shift, by_bytes);
  Session session(a);
  const int64_t left = p.a.cols + shift.has_value();  // which an empty shift has no data to say
  Tensor sums = session.empty(for_each_member(a, {left + 1, left + p.b.cols}), ScalarType::Double);
  p.sums = data_of<double>(sums);
  if (p.members > 0) gram(session.context, p);
  return sums;
}

// Of one matrix that is not float64, and has rows.
inline GramParams sliced_params(const Tensor& a, const Tensor& b,
                                const std::optional<Tensor>& sqrt_weights,
                                const std::optional<Tensor>& shift, int64_t run) {
  const GramParams p = gram_params(a, b, sqrt_weights, shift, false);
  require(a.dim() == 2 && p.a.rows > 0 && p.a.dtype != Dtype::kFloat64,
          "A must be a matrix with rows, in float32 or a half type");
  require(run >= 1 && run <= kLongestSliceRun, "a run must have 1 to ", kLongestSliceRun, " rows");
  return p;
}

inline double* sums_for(const GramParams& p, const Tensor& a, const Tensor& sums) {
  return own_data<double>(a, sums, ScalarType::Double, {p.left() + 1, p.columns()}, "the sums");
}

template <class Session>
std::tuple<Tensor, Tensor> gram_survey_op(Tensor a, Tensor b, std::optional<Tensor> sqrt_weights,
                                          std::optional<Tensor> shift, int64_t run,
                                          double most_rounding) {
  const GramParams p = sliced_params(a, b, sqrt_weights, shift, run);
  Session session(a);
  Tensor bounds = session.empty({ceil_div(p.a.rows, run), p.columns()}, ScalarType::Int);
  Tensor is_too_coarse = session.empty({}, ScalarType::Int);
  gram_survey(session.context,
              {p, run, most_rounding, data_of<int32_t>(bounds), data_of<int32_t>(is_too_coarse)});
  return {bounds, is_too_coarse};
}

template <class Session>
Tensor gram_slice_op(Tensor a, Tensor b, std::optional<Tensor> sqrt_weights,
                     std::optional<Tensor> shift, int64_t first, int64_t run, Tensor bounds,
                     Tensor sums) {
  GramParams p = sliced_params(a, b, sqrt_weights, shift, run);
  require(first >= 0 && first < p.a.rows, "the run must begin within A");
  p.sums = sums_for(p, a, sums);
  const int32_t* const own = own_data<int32_t>(a, bounds, ScalarType::Int, {p.columns()}, "bounds");
  const int64_t rows = lesser(run, p.a.rows - first);
  Session session(a);
  Tensor slices = session.empty(
      {kSliceDigits * round_up(p.columns(), kSliceColumns), round_up(rows, kSliceRows)},
      ScalarType::Char);
  gram_slice(session.context, {p, first, rows, own, data_of<int8_t>(slices)});
  return slices;
}

template <class Session>
void gram_join_op(Tensor products, int64_t first, Tensor bounds, Tensor sums) {
  require(products.dim() == 2 && sums.dim() == 2 && first >= 0 && first < sums.size(0) - 1 &&
              sums.size(0) - 1 <= sums.size(1),
          "the products must be a matrix, and begin within the sums");
  const int64_t left = sums.size(0) - 1, columns = sums.size(1);
  const int64_t pitch = kSliceDigits * (round_up(columns, kSliceColumns) - first);
  const JoinParams p{
      own_data<int32_t>(sums, products, ScalarType::Int, {products.size(0), pitch}, "the products"),
      pitch,
      first,
      lesser(products.size(0) / kSliceDigits, left - first),
      columns,
      own_data<int32_t>(sums, bounds, ScalarType::Int, {columns}, "bounds"),
      own_data<double>(products, sums, ScalarType::Double, {left + 1, columns}, "the sums")};
  Session session(sums);
  if (p.rows > 0) gram_join(session.context, p);
}

// Makes the sums anew, if the survey asked for that.
template <class Session>
void gram_again_op(Tensor a, Tensor b, std::optional<Tensor> sqrt_weights,
                   std::optional<Tensor> shift, bool by_bytes, Tensor is_too_coarse, Tensor sums) {
  GramParams p = sliced_params(a, b, sqrt_weights, shift, 1);
  p.by_bytes = by_bytes;
  p.sums = sums_for(p, a, sums);
  p.only_if = own_data<int32_t>(a, is_too_coarse, ScalarType::Int, {}, "the verdict");
  Session session(a);
  gram(session.context, p);
}

// Its results are those of `fold_solve_op`.
template <class Session>
std::tuple<Tensor, Tensor, Tensor, Tensor, Tensor> gram_solve_op(
    Tensor a, Tensor b, std::optional<Tensor> sqrt_weights, std::optional<Tensor> ridge,
    bool by_bytes, double clear_inverse_norm, double most_inverse_norm, double close_fit,
    double least_squares_of_b) {
  GramParams p = gram_params(a, b, sqrt_weights, std::nullopt, by_bytes);
  const int64_t n = p.a.cols, m = p.b.cols;
  Session session(a);
  require(n <= kMaxCholeskyOrder && n + m <= kMaxCholeskyColumns &&
              cholesky_shared_bytes(n, m) <= session.context.device.shared_bytes,
          "A and b have too many columns for a block of this GPU");
  Tensor triangle = session.empty(for_each_member(a, {n + 1, n + m}), ScalarType::Double);
  Tensor roots = session.empty(for_each_member(a, {n + m}), ScalarType::Double);
  Tensor x = session.empty(for_each_member(a, {n, m}), acc_type(a));
  Tensor squares = session.empty(for_each_member(a, {m}), acc_type(a));
  Tensor status = session.empty(for_each_member(a, {}), ScalarType::Int);
  const CholeskyParams solve{as_member_rows(a, ridge, n, "ridge"),
                             p.members,
                             int(n),
                             int(m),
                             float_dtype(acc_type(a)),
                             {clear_inverse_norm, most_inverse_norm, close_fit, least_squares_of_b},
                             data_of<double>(triangle),
                             data_of<double>(roots),
                             x.mutable_data_ptr(),
                             squares.mutable_data_ptr(),
                             data_of<int32_t>(status)};
  if (p.members > 0) {
    p.sums = solve.triangle;
    gram(session.context, p);
    cholesky_solve(session.context, solve);
  }
  return {triangle, roots, x, squares, status};
}

template <class Session, class Library>
void register_gram_ops(Library& m) {
  m.impl("_gram_cuda", TORCH_BOX(&gram_op<Session>));
  m.impl("_gram_survey_cuda", TORCH_BOX(&gram_survey_op<Session>));
  m.impl("_gram_slice_cuda", TORCH_BOX(&gram_slice_op<Session>));
  m.impl("_gram_join_cuda", TORCH_BOX(&gram_join_op<Session>));
  m.impl("_gram_again_cuda", TORCH_BOX(&gram_again_op<Session>));
  m.impl("_gram_solve_cuda", TORCH_BOX(&gram_solve_op<Session>));
}

}  // namespace sketch::cuda
