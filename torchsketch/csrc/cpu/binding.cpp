// Registers the CPU kernels of the sketches and transforms with torch.
#include "runtime/session.h"

namespace sketch::cpu {
namespace {

Tensor listed_op(Tensor a, Tensor rows, Tensor signs, int64_t k) {
  return countsketch_op<Session>(a, rows, signs, k, true);
}

Tensor hashed_op(Tensor a, int64_t k, int64_t nnz, int64_t seed, int64_t offset) {
  return sparse_sign_op<Session>(a, k, nnz, seed, offset, true);
}

Tensor pieces_op(std::vector<Tensor> pieces, std::vector<int64_t> offsets, int64_t k, int64_t nnz,
                 int64_t seed) {
  require(!pieces.empty() && pieces.size() == offsets.size(), "each piece must have an offset");
  std::vector<Piece> listed;
  Matrix whole = as_matrix(pieces[0]);
  int64_t rows = 0;
  for (size_t i = 0; i < pieces.size(); ++i) {
    const Matrix a = as_matrix(pieces[i]);
    require_same_device(pieces[0], pieces[i], "a piece");
    require(a.dtype == whole.dtype && a.cols == whole.cols,
            "the pieces must have one dtype and one number of columns");
    require_span(offsets[i], a.rows);
    listed.push_back({a, offsets[i]});
    if (a.rows > whole.rows) whole = a;  // whose layout counts most
    rows += a.rows;
  }
  whole.rows = rows;
  const Buckets buckets = as_buckets(k, nnz, seed, 0, 0);
  Session session(pieces[0]);
  return sketched(session, whole, k, [&](void* y) {
    countsketch(session.context, {whole, buckets, y, listed.data()});
  });
}

Tensor csr_op(Tensor values, Tensor starts, Tensor columns, int64_t n, int64_t k, int64_t nnz,
              int64_t seed, int64_t offset) {
  const Csr a = as_csr(values, starts, columns, n);
  CsrParams p{a, as_buckets(k, nnz, seed, offset, a.rows), nullptr};
  Session session(values);
  Tensor y = session.empty({k, n}, values.scalar_type());
  p.y = y.mutable_data_ptr();
  if (n > 0) session.context.kernels.countsketch_csr(session.context, p);
  return y;
}

// Makes the k columns of a sketch of each row of `x`, and calls fill(context, x, y) unless empty.
template <class Fill>
Tensor sketched_rows(Tensor x, int64_t k, Fill fill) {
  require(x.dim() == 2 && x.size(1) > 0, "x must be a matrix with a column");
  if (x.stride(1) != 1) x = packed(x);
  Session session(x);
  Tensor y = session.empty({x.size(0), k}, acc_type(x));
  if (x.size(0) > 0) fill(session.context, as_matrix(x), y.mutable_data_ptr());
  return y;
}

Tensor sparse_sign_of_rows_op(Tensor x, int64_t k, int64_t nnz, int64_t seed) {
  const Buckets buckets = as_buckets(k, nnz, seed, 0, 0);
  return sketched_rows(x, k, [&](const Context& context, const Matrix& a, void* y) {
    context.kernels.countsketch_of_rows(context, {a, buckets, y});
  });
}

Tensor srht_of_rows_op(Tensor x, int64_t k, int64_t bits, int64_t seed) {
  const Key key = as_key(k, seed);
  require(bits >= 0 && bits <= 30 && k <= int64_t{1} << bits && x.dim() == 2 &&
              x.size(1) <= int64_t{1} << bits,
          "k and the length of a row must be at most 2^bits, and that at most 2^30");
  return sketched_rows(x, k, [&](const Context& context, const Matrix& a, void* y) {
    context.kernels.srht_of_rows(context, {a, key, int(bits), 0, y});
  });
}

Tensor kronecker_op(Tensor x, Tensor negative, double scale, int64_t period, int64_t seed,
                    bool signs_come_last) {
  require_acc_type(x);
  require(negative.dim() == 2 && negative.size(0) == negative.size(1) && negative.size(0) > 0 &&
              negative.size(0) % 4 == 0 && negative.scalar_type() == ScalarType::Bool,
          "the signs must be a square of bools, whose order is a multiple of 4");
  const int64_t order = negative.size(0);
  require(order <= kMaxKroneckerOrder, "the order of the signs must be at most ",
          kMaxKroneckerOrder);
  const int64_t length = x.dim() > 0 ? x.size(x.dim() - 1) : 1;
  require(length % (order << kMinKroneckerBits) == 0 && is_power_of_two(length / order),
          "the last axis of x must have ", order,
          " times 2^j entries, with j >= ", kMinKroneckerBits);
  const Signs signs = as_signs(x, period, seed, signs_come_last);
  x = packed(x);
  negative = packed(negative);
  Session session(x);
  Tensor y = session.empty({x.sizes().begin(), x.sizes().end()}, x.scalar_type());
  session.context.kernels.kronecker(
      session.context, {x.const_data_ptr(), y.mutable_data_ptr(), float_dtype(x.scalar_type()),
                        x.numel() / length, order, ceil_log2(length / order),
                        static_cast<const bool*>(negative.const_data_ptr()), scale, signs});
  return y;
}

}  // namespace

STABLE_TORCH_LIBRARY_IMPL(sketch, CPU, m) {
  register_shared_ops<Session>(m, "");
  m.impl("countsketch", TORCH_BOX(&listed_op));
  m.impl("_sparse_sign", TORCH_BOX(&hashed_op));
  m.impl("_sparse_sign_pieces", TORCH_BOX(&pieces_op));
  m.impl("_sparse_sign_csr", TORCH_BOX(&csr_op));
  m.impl("_sparse_sign_of_rows", TORCH_BOX(&sparse_sign_of_rows_op));
  m.impl("_srht_of_rows", TORCH_BOX(&srht_of_rows_op));
  m.impl("_kronecker", TORCH_BOX(&kronecker_op));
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
