// The data of the cases that read [A b] for a Gram matrix.
#pragma once

#include "case.h"
#include "cuda/gram_api.h"

namespace timer {

// Calls use(p, entry_of_M), where the second gives an entry by its row and column.
template <class F>
void with_gram_problem(F use) {
  const Dtype dtype = dtype_option();
  const int64_t n = options.number("n", 32), m = options.number("m", 1, 0);
  const bool is_weighted = options.number("weights", 0, 0),
             is_shifted = options.number("shift", 0, 0);
  with_type(dtype, [&](auto type) {
    using T = decltype(type);
    const int64_t d = rows_of(n * sizeof(T));
    const auto with_large_rows = [&](int64_t cols) {
      const Matrix a = random_matrix<T>(dtype, d, cols);
      for (int64_t row = 0; row < d && !trial->planning; row += 48) {
        for (int64_t col = 0; col < cols; ++col) {
          T& entry = *const_cast<T*>(a.at<T>(row, col));
          entry = narrow<T>(28 * widen(entry));
        }
      }
      return Batch{a, 0};
    };
    const auto vector = [](bool is_given, int64_t count, auto value_at) {
      const double* data = is_given ? filled<double>(count, value_at) : nullptr;
      return Matrix{data, Dtype::kFloat64, 1, count, count, 1};
    };
    cuda::GramParams p{with_large_rows(n), with_large_rows(m)};
    p.sqrt_weights = vector(is_weighted, d, [](int64_t i) { return i % 7 * 0.25; });
    p.shift = vector(is_shifted, n + m, [](int64_t i) { return i % 5 * 0.125; });
    p.members = 1;
    use(p, [&](int64_t row, int64_t col) {
      const double factor = is_weighted ? *p.sqrt_weights.at<double>(0, row) : 1;
      if (is_shifted && col == n) return factor;
      if (col > n) col -= is_shifted;
      const double entry = widen(col < n ? *p.a.at<T>(row, col) : *p.b.at<T>(row, col - n));
      return factor * (entry - (is_shifted ? *p.shift.at<double>(0, col) : 0));
    });
  });
}

}  // namespace timer
