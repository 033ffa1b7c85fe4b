// A column of [a, 1, b] as one thread reads it: in any layout, and of any alignment.
#pragma once

#include <type_traits>

#include "gram_api.h"
#include "memory.cuh"

namespace sketch::cuda {

// Entries are float64, or else float32 or of a half type, which only `widened` tells apart.
// The thread takes the rows first, first + step, and so on, V at a time.
template <class T>
class Column {
 public:
  // An entry as it was loaded. Nothing waits for a load until it is widened.
  using Raw = std::conditional_t<std::is_same_v<T, double>, double, uint32_t>;

  SKETCH_DEVICE Column(const GramParams& p, int64_t member, int col, int64_t first, int step) {
    const int n = int(p.a.cols);
    const bool is_of_a = col < n;
    const int own = is_of_a ? col : col - p.left();
    const Batch from = is_of_a ? p.a : p.b;
    const bool is_ones = own < 0;
    dtype_ = is_ones ? Dtype::kFloat32 : from.dtype;
    const int item = is_half() ? 2 : int(sizeof(T));
    const int64_t at = member * from.step + first * from.row_stride + own * from.col_stride;
    next_ = is_ones ? nullptr : static_cast<const char*>(from.data) + at * item;
    stride_ = step * from.row_stride * item;
    const bool is_shifted = p.shift.data && !is_ones;
    shift_ = is_shifted ? T(read(p.shift.at<double>(member, is_of_a ? col : n + own))) : 0;
  }

  SKETCH_DEVICE T shift() const { return shift_; }

  // The next V rows, of which only the first `count` need exist.
  template <int V>
  SKETCH_DEVICE void load(int count, Raw (&raw)[V]) {
    if (next_ && count == V) {  // which needs no test for each row
      return is_half() ? load_as<uint16_t>(V, raw) : load_as<Raw>(V, raw);
    }
    SKETCH_UNROLL
    for (int i = 0; i < V; ++i) raw[i] = bit_cast<Raw>(T{1});
    if (next_ && count) is_half() ? load_as<uint16_t>(count, raw) : load_as<Raw>(count, raw);
  }

  template <int V>
  SKETCH_DEVICE void widened(const Raw (&raw)[V], T (&values)[V]) const {
    SKETCH_UNROLL
    for (int i = 0; i < V; ++i) values[i] = bit_cast<T>(raw[i]);
    if constexpr (sizeof(T) == 4) {
      if (dtype_ == Dtype::kFloat16) {
        SKETCH_UNROLL
        for (int i = 0; i < V; ++i) values[i] = widen(Half{uint16_t(raw[i])});
      } else if (dtype_ == Dtype::kBFloat16) {
        SKETCH_UNROLL
        for (int i = 0; i < V; ++i) values[i] = bit_cast<float>(raw[i] << 16);
      }
    }
  }

 private:
  SKETCH_DEVICE bool is_half() const {
    return sizeof(T) == 4 && (dtype_ == Dtype::kFloat16 || dtype_ == Dtype::kBFloat16);
  }

  template <class Stored, int V>
  SKETCH_DEVICE void load_as(int count, Raw (&raw)[V]) {
    SKETCH_UNROLL
    for (int i = 0; i < V; ++i) {
      if (i < count) raw[i] = read(reinterpret_cast<const Stored*>(next_));
      next_ += stride_;
    }
  }

  const char* next_;  // null for the column of ones
  int64_t stride_;    // in bytes
  Dtype dtype_;
  T shift_;
};

// The entries of a column that a thread has loaded at once.
template <class T, int V>
struct Strand {
  T values[V];
  int count;  // of those that exist
  T shift;
  bool is_shifted;
  const double* sqrt_weight;  // of the first, or null
  int step;

  // The load is made in any case, so that it need not wait for the one before it.
  SKETCH_DEVICE double factor(int i) const {
    const double loaded = read(sqrt_weight + lesser(i, count - 1) * step);
    return i < count ? loaded : 0;
  }

  // Calls use(entry) with each entry of M in turn, or with zero past the last row.
  template <class F>
  SKETCH_DEVICE void in_float64(F use) const {
    if (!sqrt_weight && !is_shifted && count == V) {
      SKETCH_UNROLL
      for (int i = 0; i < V; ++i) use(values[i]);
      return;
    }
    if (!sqrt_weight) {
      SKETCH_UNROLL
      for (int i = 0; i < V; ++i) use(i < count ? values[i] - double(shift) : 0);
      return;
    }
    constexpr int kAtOnce = 4;
    SKETCH_UNROLL
    for (int first = 0; first < V; first += kAtOnce) {
      double factors[kAtOnce];
      SKETCH_UNROLL
      for (int i = 0; i < kAtOnce; ++i) factors[i] = factor(first + i);
      SKETCH_UNROLL
      for (int i = 0; i < kAtOnce; ++i) {
        const double entry = (values[first + i] - double(shift)) * factors[i];
        use(factors[i] == 0 ? 0 : entry);
      }
    }
  }
};

// Brings a thread every step-th of the last `rows` rows before `end`, a strand at a time.
template <class T, int V>
class Feed {
 public:
  SKETCH_DEVICE Feed(const GramParams& p, int64_t member, int col, int64_t end, int step, int rows)
      : p_(p), column_(p, member, col, end - rows, step), step_(step), rows_left_(rows) {
    end_of_weights_ = p.sqrt_weights.at<double>(member, is_weighted() ? end : 0);
    column_.load(count(), raw_);
  }

  // Waits for the latest loads.
  SKETCH_DEVICE Strand<T, V> arrived() const {
    const double* const sqrt_weight =
        is_weighted() && rows_left_ > 0 ? end_of_weights_ - rows_left_ : nullptr;
    Strand<T, V> strand{{}, count(), column_.shift(), p_.shift.data != nullptr, sqrt_weight, step_};
    column_.widened(raw_, strand.values);
    return strand;
  }

  SKETCH_DEVICE void load_next() {
    rows_left_ -= V * step_;
    if (is_weighted()) {  // other threads have the same rows, so each fetches ahead for one
      const int own = threadIdx.x % V * step_;
      if (own < rows_left_) prefetch(end_of_weights_ - rows_left_ + own);
    }
    column_.load(count(), raw_);
  }

 private:
  SKETCH_DEVICE bool is_weighted() const { return p_.sqrt_weights.data != nullptr; }

  SKETCH_DEVICE int count() const {
    if ((V - 1) * step_ < rows_left_) return V;
    return rows_left_ > 0 ? (rows_left_ + step_ - 1) / step_ : 0;
  }

  const GramParams& p_;
  Column<T> column_;
  const double* end_of_weights_;
  const int step_;
  int rows_left_;
  typename Column<T>::Raw raw_[V];
};

}  // namespace sketch::cuda
