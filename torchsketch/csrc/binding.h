// The ops, written once for every device: check, allocate, call the kernel.
//
// A Session selects the device of a tensor, allocates on it, and holds the `context` whose type
// picks the CPU or the CUDA kernel by argument-dependent lookup.
#pragma once

#include "checks.h"

namespace sketch {

// Memory from torch's allocator, on the device of `like`.
class TensorWorkspace : public Workspace {
 public:
  explicit TensorWorkspace(const Tensor& like) : like_(like) {}

  Tensor empty(const std::vector<int64_t>& shape, ScalarType type) {
    double bytes = item_bytes(type);
    for (int64_t size : shape) bytes *= double(size);
    const int64_t limit = capacity();
    require(bytes <= double(limit), "this needs ", int64_t(lesser(bytes / 0x1p20, 0x1p62)),
            " MiB of memory at once, and the limit is ", limit >> 20, " MiB");
    Tensor t = torch::stable::new_empty(like_, shape, type);
    prepare(t.mutable_data_ptr(), int64_t(bytes));
    return t;
  }

  // `rows` rows with the columns of `like`, in its accumulation type.
  Tensor empty_rows(int64_t rows) {
    if (like_.dim() == 1) return empty({rows}, acc_type(like_));
    return empty({rows, like_.size(1)}, acc_type(like_));
  }

 protected:
  ~TensorWorkspace() = default;
  virtual int64_t capacity() const = 0;
  virtual void prepare(void* /*data*/, int64_t /*bytes*/) const {}

  void* allocate(int64_t bytes) override {
    held_.push_back(empty({bytes}, ScalarType::Byte));
    return held_.back().mutable_data_ptr();
  }

 private:
  static int item_bytes(ScalarType type) {
    if (type == ScalarType::Byte || type == ScalarType::Char) return 1;
    if (type == ScalarType::Half || type == ScalarType::BFloat16) return 2;
    if (type == ScalarType::ComplexDouble) return 16;
    return type == ScalarType::Float || type == ScalarType::Int ? 4 : 8;
  }

  const Tensor& like_;
  std::vector<Tensor> held_;
};

// Makes the k rows of a sketch of `a`, and calls fill(y) unless there is nothing to add up.
template <class Fill>
Tensor sketched(TensorWorkspace& session, const Matrix& a, int64_t k, Fill fill) {
  Tensor y = session.empty_rows(k);
  if (a.rows == 0 || a.cols == 0) return torch::stable::zero_(y);
  fill(y.mutable_data_ptr());
  return y;
}

template <class Session>
Tensor countsketch_op(Tensor a, Tensor rows, Tensor signs, int64_t k, bool deterministic) {
  const Matrix matrix = as_matrix(a);
  const Key key = as_key(k, 0);
  require_same_device(a, rows, "rows");
  require_same_device(a, signs, "signs");
  require(rows.dim() == 1 && rows.size(0) == matrix.rows, "rows must have shape (", matrix.rows,
          ",), one entry for each row of A");
  require(signs.dim() == 1 && signs.size(0) == matrix.rows, "signs must have shape (", matrix.rows,
          ",), one entry for each row of A");
  require(signs.scalar_type() == ScalarType::Bool, "signs must have dtype bool, not ",
          signs.scalar_type());
  Session session(a, deterministic);
  rows = packed(rows);
  signs = packed(signs);
  const Buckets buckets = Buckets::listed(key.k, as_indices(rows, "rows"),
                                          static_cast<const bool*>(signs.const_data_ptr()));
  session.check_rows(buckets, matrix.rows);
  Tensor y = sketched(session, matrix, k, [&](void* out) {
    countsketch(session.context, CountSketchParams{matrix, buckets, out});
  });
  return y.scalar_type() == a.scalar_type() ? y : torch::stable::to(y, a.scalar_type());
}

template <class Session>
Tensor sparse_sign_op(Tensor a, int64_t k, int64_t nnz, int64_t seed, int64_t offset,
                      bool deterministic) {
  const Matrix matrix = as_matrix(a);
  const Buckets buckets = as_buckets(k, nnz, seed, offset, matrix.rows);
  Session session(a, deterministic);
  return sketched(session, matrix, k, [&](void* out) {
    countsketch(session.context, CountSketchParams{matrix, buckets, out});
  });
}

template <class Session>
Tensor sparse_sign_adjoint_op(Tensor y, int64_t rows, int64_t nnz, int64_t seed, int64_t offset) {
  require_acc_type(y);
  Session session(y);
  const Tensor dense = packed(y);
  const Matrix matrix = as_matrix(dense);
  const Buckets buckets = as_buckets(matrix.rows, nnz, seed, offset, rows);
  Tensor x = session.empty_rows(rows);
  if (x.numel() > 0) {
    countsketch_adjoint(session.context,
                        AdjointParams{matrix, buckets, rows, x.mutable_data_ptr()});
  }
  return x;
}

// Those of a RandomHadamard, whose key has no k.
inline Signs as_signs(const Tensor& x, int64_t period, int64_t seed, bool come_last) {
  if (period == 0) return {};
  require(period > 0 && period % kLeastSignPeriod == 0 && period <= kMostSignPeriod,
          "the signs must have a period that is a multiple of ", kLeastSignPeriod, ", up to ",
          kMostSignPeriod);
  require(x.dim() > 0 && x.size(x.dim() - 1) > 0 && period % x.size(x.dim() - 1) == 0,
          "the period of the signs must be a multiple of the last size of x");
  return {{uint64_t(seed), 0}, period, come_last};
}

template <class Session>
Tensor transformed(const Tensor& x, int64_t dim, double scale, const Signs& signs) {
  const Dtype dtype = float_dtype(x.scalar_type());
  const int64_t dims = x.dim();
  require(dim >= -dims && dim < dims, "dim ", dim, " is out of range for a tensor of ", dims,
          " dimensions");
  if (dim < 0) dim += dims;
  const int64_t length = x.size(dim);
  require(is_power_of_two(length), "fwht needs a power-of-two length, not ", length);
  const std::vector<int64_t> shape(x.sizes().begin(), x.sizes().end());
  Session session(x);
  Tensor y = session.empty(shape, x.scalar_type());
  if (y.numel() == 0) return y;
  int64_t inner = 1;
  for (int64_t axis = dim + 1; axis < dims; ++axis) inner *= shape[axis];
  const Tensor dense = packed(x);
  fwht(session.context, FwhtParams{dense.const_data_ptr(), y.mutable_data_ptr(), dtype,
                                   y.numel() / (length * inner), length, inner, scale, signs});
  return y;
}

template <class Session>
Tensor fwht_op(Tensor x, int64_t dim, double scale) {
  return transformed<Session>(x, dim, scale, {});
}

template <class Session>
Tensor signed_fwht_op(Tensor x, double scale, int64_t period, int64_t seed, bool signs_come_last) {
  return transformed<Session>(x, -1, scale, as_signs(x, period, seed, signs_come_last));
}

template <class Session>
Tensor srht_op(Tensor a, int64_t k, int64_t bits, int64_t seed, int64_t offset) {
  const Matrix matrix = as_matrix(a);
  const Key key = as_key(k, seed);
  require(bits >= 0 && bits <= 62, "bits must be from 0 to 62, not ", bits);
  require(k <= int64_t{1} << bits, "cannot sample ", k, " of ", int64_t{1} << bits, " rows");
  require_span(offset, matrix.rows, int64_t{1} << bits);
  Session session(a);
  return sketched(session, matrix, k, [&](void* out) {
    srht(session.context, SrhtParams{matrix, key, int(bits), offset, out});
  });
}

template <class Session>
Tensor gaussian_tile_op(Tensor like, int64_t k, int64_t cols, int64_t seed, int64_t offset) {
  require_acc_type(like);
  const Key key = as_key(k, seed);
  require_span(offset, cols);
  Session session(like);
  Tensor tile = session.empty({k, cols}, like.scalar_type());
  if (cols > 0) {
    gaussian(session.context, GaussianParams{key, offset, cols, float_dtype(like.scalar_type()),
                                             tile.mutable_data_ptr()});
  }
  return tile;
}

template <class Session>
Tensor draw_op(Tensor indices, int64_t channel, int64_t k, int64_t seed) {
  require(indices.dim() == 1 && indices.scalar_type() == ScalarType::Long,
          "indices must be a vector of int64");
  Session session(indices);
  const Tensor dense = packed(indices);
  const int64_t count = dense.numel();
  Tensor words = session.empty({count, 4}, ScalarType::Long);
  if (count > 0) {
    draw(session.context, DrawParams{{uint64_t(seed), uint32_t(k)},
                                     uint32_t(channel),
                                     static_cast<const int64_t*>(dense.const_data_ptr()),
                                     count,
                                     static_cast<int64_t*>(words.mutable_data_ptr())});
  }
  return words;
}

// Registers the ops that have one signature on every device, with `suffix` after their names.
template <class Session, class Library>
void register_shared_ops(Library& m, const std::string& suffix) {
  const std::string fwht = suffix.empty() ? "fwht" : "_fwht" + suffix;
  m.impl(fwht.c_str(), TORCH_BOX(&fwht_op<Session>));
  m.impl(("_signed_fwht" + suffix).c_str(), TORCH_BOX(&signed_fwht_op<Session>));
  m.impl(("_sparse_sign_adjoint" + suffix).c_str(), TORCH_BOX(&sparse_sign_adjoint_op<Session>));
  m.impl(("_srht" + suffix).c_str(), TORCH_BOX(&srht_op<Session>));
  m.impl(("_gaussian_tile" + suffix).c_str(), TORCH_BOX(&gaussian_tile_op<Session>));
  m.impl(("_draw" + suffix).c_str(), TORCH_BOX(&draw_op<Session>));
}

}  // namespace sketch
