// The sums that the solvers need, in one read of A: a Gram matrix, A^T r and |r|^2.
#pragma once

#include "panels.h"
#include "products.h"

namespace sketch::cpu {
namespace {

// Moves `count` short sums into compensated float64 totals, so that the rounding error does not
// grow with the number of rows. totals[count + i] is what totals[i] has lost.
template <class T>
void flush_sums(T* sums, int64_t count, double* totals) {
  for (int64_t i = 0; i < count; ++i) {
    const double term = sums[i] + totals[count + i], total = totals[i] + term;
    totals[count + i] = term - (total - totals[i]);
    totals[i] = total;
    sums[i] = 0;
  }
}

// For `Rows` rows of a, in float64: r = b - a x, gradient += a^T r. Returns |r|^2.
// fetch(i, c) is called once for each cache line of the rows, half in either loop.
template <class T, int Rows, class Fetch>
SKETCH_INLINE double add_residuals(const T* a, int64_t stride, int64_t cols, const T* b,
                                   int64_t b_stride, const double* x, double* gradient,
                                   Fetch fetch) {
  constexpr int kLine = kLineBytes / sizeof(T);
  Vec<double> r[Rows] = {};
  for (int64_t c = 0; c < cols; c += kLanes<double>) {
    for (int i = 0; c % kLine == 0 && i < Rows / 2; ++i) fetch(i, c);
    SKETCH_UNROLL
    for (int i = 0; i < Rows; ++i) r[i] = mul_add(load_wide(a + i * stride + c), load(x + c), r[i]);
  }
  double squares = 0;
  SKETCH_UNROLL
  for (int i = 0; i < Rows; ++i) {
    r[i] = double(b[i * b_stride]) - lane_sum<double>(r[i]);
    squares += r[i][0] * r[i][0];
  }
  for (int64_t c = 0; c < cols; c += kLanes<double>) {
    for (int i = Rows / 2; c % kLine == 0 && i < Rows; ++i) fetch(i, c);
    Vec<double> sum = load_wide(a + c) * r[0];
    SKETCH_UNROLL
    for (int i = 1; i < Rows; ++i) sum = mul_add(load_wide(a + i * stride + c), r[i], sum);
    store(gradient + c, load(gradient + c) + sum);
  }
  return squares;
}

template <class T>
class NormalSums {
 public:
  NormalSums(const Context& context, const NormalSumsParams& p)
      : context_(context),
        p_(p),
        n_(p.a.cols),
        m_(p.b.cols),
        cols_(round_up(n_, kLanes<T>)),
        // An odd number of lines, so that the rows of a block spread over all cache sets.
        pitch_((ceil_div(n_ * sizeof(T), kLineBytes) | 1) * kLineBytes / sizeof(T)),
        gram_size_(p.gram ? cols_ * pitch_ : 0),
        side_size_(m_ * (cols_ + 1)),
        workers_(workers_for(context, p.a.rows * n_ * sizeof(T))),
        blocks_(context, workers_, 2 * kGramRows * pitch_ + gram_size_),
        sums_(context, workers_, 3 * side_size_ + 2 * gram_size_),
        x_(context.workspace.take<double>(m_ * cols_)) {
    for (int64_t i = 0; i < m_ * cols_; ++i) {
      x_[i] = i % cols_ < n_ ? p.x[i % cols_ * m_ + i / cols_] : 0;
    }
    if (!p.p || !p.gram) return;
    factor_ = context.workspace.take<T>(n_ * pitch_);
    for (int64_t i = 0; i < n_; ++i) {
      const T* const row = static_cast<const T*>(p.p) + i * n_;
      copy_row(row, n_, factor_ + i * pitch_, pitch_);
      for (int64_t j = 0; j < i; ++j) triangular_ &= row[j] == 0;
    }
  }

  void run() {
    share(context_, p_.a.rows, workers_, [&](int64_t worker, Range r) { add_rows(worker, r); });
    const auto total = [&](int64_t at) {
      double sum = 0;
      for (int64_t worker = 0; worker < workers_; ++worker) sum += sums_[worker][side_size_ + at];
      return sum;
    };
    for (int64_t j = 0; j < m_; ++j) {
      for (int64_t i = 0; i < n_; ++i) p_.gradient[i * m_ + j] = total(j * cols_ + i);
      p_.squares[j] = total(m_ * cols_ + j);
    }
    for (int64_t i = 0; p_.gram && i < n_; ++i) {
      for (int64_t j = i; j < n_; ++j) {
        p_.gram[i * n_ + j] = p_.gram[j * n_ + i] = total(2 * side_size_ + i * pitch_ + j);
      }
    }
  }

 private:
  void add_rows(int64_t worker, Range range) const {
    const Matrix& a = p_.a;
    T *const block = blocks_[worker], *const q = block + kGramRows * pitch_;
    T* const gram = q + kGramRows * pitch_;
    double *const side = sums_[worker], *const totals = side + side_size_;
    std::fill_n(block, 2 * kGramRows * pitch_ + gram_size_, T{});
    std::fill_n(side, 3 * side_size_ + 2 * gram_size_, 0.0);
    const bool in_place = !p_.gram && a.col_stride == 1 && n_ == cols_;
    for (int64_t row = range.begin, count = 1; row < range.end; row += kGramRows, ++count) {
      const int64_t rows = lesser<int64_t>(kGramRows, range.end - row), end = row + rows;
      Lookahead next = Lookahead::over<T>(a, {end, kGramRows, 0, n_});
      if (!in_place) pack<T>(a, {row, rows, 0, n_}, block, pitch_, next);
      if (in_place) {
        add_sides<true>(a.at<T>(row, 0), a.row_stride, row, rows, side, next);
      } else {
        add_sides<false>(block, pitch_, row, rows, side, next);
      }
      flush_sums(side, side_size_, totals);
      if (!p_.gram) continue;
      if (factor_) multiply(block, rows, n_, pitch_, factor_, triangular_, q, next);
      add_gram(factor_ ? q : block, rows, n_, pitch_, gram, next);
      if (count % kGramBlocksPerFlush == 0 || end == range.end) {
        flush_sums(gram, gram_size_, totals + 2 * side_size_);
      }
    }
  }

  // `side` holds the m gradients, then the m sums of squares.
  template <bool InPlace>
  void add_sides(const T* a, int64_t stride, int64_t row, int64_t rows, double* side,
                 Lookahead& ahead) const {
    const int64_t cols = cols_, b_stride = p_.b.row_stride;
    const int64_t shift = greater<int64_t>(rows_ahead(n_ * sizeof(T)), 4) * stride * sizeof(T);
    Lookahead next = ahead;
    for (int64_t j = 0; j < m_; ++j) {
      const T* const b = p_.b.at<T>(row, j);
      const double* const x = x_ + j * cols;
      double* const g = side + j * cols;
      double squares = 0;
      int64_t i = 0;
      for (; i + 4 <= rows; i += 4) {
        const auto fetch = [&](int r, int64_t c) __attribute__((always_inline)) {
          if (InPlace) prefetch(a + (i + r) * stride + c, shift, 1);
          if (!InPlace && !p_.gram) next.step();
        };
        squares += add_residuals<T, 4>(a + i * stride, stride, cols, b + i * b_stride, b_stride, x,
                                       g, fetch);
      }
      for (; i < rows; ++i) {
        squares += add_residuals<T, 1>(a + i * stride, stride, cols, b + i * b_stride, 0, x, g,
                                       [](int, int64_t) {});
      }
      side[m_ * cols + j] = squares;
    }
    ahead = next;
  }

  const Context& context_;
  const NormalSumsParams& p_;
  const int64_t n_, m_, cols_, pitch_, gram_size_, side_size_, workers_;
  const PerWorker<T> blocks_;
  const PerWorker<double> sums_;
  double* const x_;
  T* factor_ = nullptr;
  bool triangular_ = true;
};

void run_normal_sums(const Context& context, const NormalSumsParams& p) {
  with_acc_type(p.a.dtype, [&](auto type) { NormalSums<decltype(type)>(context, p).run(); });
}

}  // namespace
}  // namespace sketch::cpu
