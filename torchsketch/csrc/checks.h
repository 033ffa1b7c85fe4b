// Argument checks, and the step from tensors to the plain structs that kernels take.
#pragma once

#include <torch/csrc/stable/library.h>
#include <torch/csrc/stable/ops.h>
#include <torch/csrc/stable/tensor.h>

#include <optional>
#include <stdexcept>
#include <string>
#include <vector>

#include "common/params.h"

#define SKETCH_EXPORT extern "C" __attribute__((visibility("default")))

namespace sketch {

using torch::headeronly::ScalarType;
using torch::stable::Tensor;

inline void describe(std::string& text, const char* part) { text += part; }
inline void describe(std::string& text, int64_t part) { text += std::to_string(part); }
inline void describe(std::string& text, ScalarType part) { text += toString(part); }

// Python sees a ValueError.
template <class... Parts>
void require(bool condition, const Parts&... parts) {
  if (condition) return;
  std::string text;
  (describe(text, parts), ...);
  throw std::invalid_argument(text);
}

inline Dtype float_dtype(ScalarType type) {
  if (type == ScalarType::Double) return Dtype::kFloat64;
  if (type == ScalarType::Float) return Dtype::kFloat32;
  if (type == ScalarType::Half) return Dtype::kFloat16;
  require(type == ScalarType::BFloat16,
          "the dtype must be float64, float32, float16 or bfloat16, not ", type);
  return Dtype::kBFloat16;
}

inline ScalarType acc_type(const Tensor& t) {
  return t.scalar_type() == ScalarType::Double ? ScalarType::Double : ScalarType::Float;
}

inline void require_acc_type(const Tensor& t) {
  require(t.scalar_type() == acc_type(t), "the dtype must be float64 or float32, not ",
          t.scalar_type());
}

inline void require_same_device(const Tensor& a, const Tensor& other, const char* name) {
  require(a.is_cpu() == other.is_cpu() && a.get_device_index() == other.get_device_index(), name,
          " must be on the same device as A");
}

inline Tensor packed(const Tensor& t) {
  return t.is_contiguous() ? t : torch::stable::contiguous(t);
}

// A vector is a matrix of one column.
inline Matrix as_matrix(const Tensor& t) {
  const int64_t dims = t.dim();
  require(dims == 1 || dims == 2, "A must have 1 or 2 dimensions, not ", dims);
  return {t.const_data_ptr(), float_dtype(t.scalar_type()), t.size(0), dims == 2 ? t.size(1) : 1,
          t.stride(0),        dims == 2 ? t.stride(1) : 1};
}

// The first member of a batch of matrices.
inline Matrix first_member(const Tensor& t) {
  return {t.const_data_ptr(), float_dtype(t.scalar_type()), t.size(1), t.size(2), t.stride(1),
          t.stride(2)};
}

inline void require_shape(const Tensor& t, const std::vector<int64_t>& shape, const char* name) {
  bool same = t.dim() == int64_t(shape.size());
  for (size_t i = 0; same && i < shape.size(); ++i) same = t.size(i) == shape[i];
  require(same, name, " does not match A in shape");
}

inline const double* as_doubles(const Tensor& t, const std::vector<int64_t>& shape,
                                const char* name) {
  require_shape(t, shape, name);
  require(t.scalar_type() == ScalarType::Double, name, " must be float64, not ", t.scalar_type());
  return static_cast<const double*>(t.const_data_ptr());
}

inline void require_side(const Tensor& a, const Tensor& b, const std::vector<int64_t>& shape) {
  require_shape(b, shape, "b");
  require_same_device(a, b, "b");
  require(b.scalar_type() == a.scalar_type() || b.scalar_type() == ScalarType::Double,
          "b must be float64 or of the dtype of A");
}

inline Indices as_indices(const Tensor& t, const char* name) {
  const ScalarType type = t.scalar_type();
  require(type == ScalarType::Int || type == ScalarType::Long, name,
          " must have dtype int32 or int64, not ", type);
  return {t.const_data_ptr(), type == ScalarType::Long};
}

inline Key as_key(int64_t k, int64_t seed) {
  require(k >= 1 && k <= kMaxK, "k must be from 1 to ", kMaxK, ", not ", k);
  return {uint64_t(seed), uint32_t(k)};
}

inline void require_span(int64_t offset, int64_t rows, int64_t limit = kMaxRows) {
  require(offset >= 0 && rows >= 0 && rows <= limit - offset, "a block of ", rows,
          " rows at offset ", offset, " does not lie within ", limit, " rows");
}

inline Buckets as_buckets(int64_t k, int64_t nnz, int64_t seed, int64_t offset, int64_t rows) {
  const Key key = as_key(k, seed);
  require(nnz >= 1 && nnz <= lesser(k, kMaxNnz), "nnz must be from 1 to ", lesser(k, kMaxNnz),
          ", not ", nnz);
  require_span(offset, rows);
  return Buckets::hashed(key, int(nnz), offset);
}

}  // namespace sketch
