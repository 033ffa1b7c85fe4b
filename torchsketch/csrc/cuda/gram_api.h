// The kernels of the Gram route as the binding sees them. They exist on CUDA only.
#pragma once

#include "api.h"

namespace sketch::cuda {

// The sums of products of the columns of M = sqrt(W) [a - shift, 1, b - shift], for each member.
// The column of ones is there only with a shift, and then counts as the last column of a. A row of
// weight zero is left out, whatever it holds.
struct GramParams {
  Batch a, b;           // both float64, or each float32 or of a half type
  Matrix sqrt_weights;  // members x rows in float64 with contiguous rows, or without data
  Matrix shift;         // members x (n + m) in float64, or without data. float32 holds it exactly
  int64_t members;
  bool by_bytes;  // rounds M to integers, for the int8 tensor cores. Not for float64 data
  // members x (left + 1) x columns. Row i holds the products of column i with those from i on, and
  // zeros before them. The last row holds the squares of the columns of b.
  double* sums;
  const int32_t* only_if;  // nothing is done if this is given, and holds zero

  SKETCH_INLINE int left() const { return int(a.cols) + (shift.data != nullptr); }
  SKETCH_INLINE int columns() const { return left() + int(b.cols); }
  SKETCH_INLINE int64_t sums_of_member() const { return int64_t{left() + 1} * columns(); }
};

// So that an index into a row of the sums fits an int, with room for a tile beyond its end.
constexpr int64_t kMaxGramColumns = int64_t{1} << 30;

void gram(const Context& context, const GramParams& p);

// For cuBLAS, the columns of one M are cut into slices of bytes, a run of rows at a time. Slices
// are padded to whole tiles. Products of bytes sum exactly in int32 over the longest run.
constexpr int kSliceDigits = 3, kSliceRows = 256, kSliceColumns = 16;
constexpr int64_t kLongestSliceRun = 1 << 16;

// The entries of each column in each run are below 2^bound. Three digits below that are too coarse
// if they change any column by more than `most_rounding` of its norm, or if that is not finite.
struct SurveyParams {
  GramParams data;
  int64_t run;
  double most_rounding;
  int32_t* bounds;  // runs x columns
  int32_t* is_too_coarse;
};

// Slices the `rows` rows from `first` on, and adds the squares of b as it was rounded to the sums.
struct SliceParams {
  GramParams data;
  int64_t first, rows;
  const int32_t* bounds;  // columns
  int8_t* slices;         // columns x digits x rows, from the lowest digit
};

// Adds to `rows` rows of the sums. The products are of their slices with all from `first` on.
struct JoinParams {
  const int32_t* products;
  int64_t pitch, first, rows, columns;
  const int32_t* bounds;
  double* sums;
};

void gram_survey(const Context& context, const SurveyParams& p);
void gram_slice(const Context& context, const SliceParams& p);
void gram_join(const Context& context, const JoinParams& p);

// A squared norm of a column beyond this factor of 1 may have lost digits, or soon would.
constexpr double kGramRange = 0x1p400;

// Flags of a solve from a Gram matrix, beside those of `Status`. ops/factorise.py has the same.
constexpr int32_t kCloseFit = 128;

// `GramLimits` in ops/gram.py has the same fields, and says what they mean.
struct GramRule {
  double clear_inverse_norm;
  double most_inverse_norm;
  double close_fit;
  double least_squares_of_b;
};

// For each member, from the sums of `gram` without a shift: the triangle [R z; 0 t] that `fold`
// would give, x = R^-1 z, and the squares of its residuals.
struct CholeskyParams {
  Matrix ridge;  // members x n in float64, or without data
  int64_t members;
  int n, m;
  Dtype dtype;  // of x and its squares: float64 or float32
  GramRule rule;
  double* triangle;  // members x (n + 1) x (n + m), which holds the sums at first
  double* roots;     // members x (n + m): 1, or Inf if the column is not finite
  void* x;           // members x n x m
  void* squares;     // members x m
  int32_t* status;   // members
};

// What the registers of a block hold: the columns of a, and those of a and b together.
constexpr int kMaxCholeskyOrder = 128, kMaxCholeskyColumns = 160;

// A block holds [G, A^T b] with an odd pitch, three numbers for each column, and the flags.
SKETCH_INLINE int64_t cholesky_shared_bytes(int64_t n, int64_t m) {
  return 8 * (n * ((n + 2 * m) | 1) + 3 * (n + m) + 1);
}

void cholesky_solve(const Context& context, const CholeskyParams& p);

}  // namespace sketch::cuda
