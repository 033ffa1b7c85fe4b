// What a binding hands to a kernel. Outputs are contiguous, uninitialised and not empty.
#pragma once

#include "random.h"

namespace sketch {

constexpr int64_t kMaxK = (int64_t{1} << 31) - 1;
constexpr int64_t kMaxRows = int64_t{1} << 62;
constexpr int64_t kMaxNnz = 64;

// Strides count elements.
struct Matrix {
  const void* data;
  Dtype dtype;
  int64_t rows, cols, row_stride, col_stride;

  template <class T>
  SKETCH_INLINE const T* at(int64_t row, int64_t col) const {
    return static_cast<const T*>(data) + row * row_stride + col * col_stride;
  }
  SKETCH_INLINE bool row_major() const { return col_stride == 1 || cols == 1; }
};

// A contiguous vector of int32 or int64.
struct Indices {
  const void* data;
  bool wide;

  SKETCH_INLINE int64_t operator[](int64_t i) const {
    return wide ? static_cast<const int64_t*>(data)[i] : static_cast<const int32_t*>(data)[i];
  }
};

// Where each row of A goes: listed in `rows` and `signs`, or else hashed from `key`.
struct Buckets {
  Key key;
  int nnz;
  Bands bands;
  int64_t offset;
  double scale;
  Indices rows;
  const bool* signs;

  static Buckets hashed(Key key, int nnz, int64_t offset) {
    const Bands bands{key.k / nnz, key.k % nnz};
    return {key, nnz, bands, offset, 1 / std::sqrt(double(nnz)), {}, nullptr};
  }
  static Buckets listed(uint32_t k, Indices rows, const bool* signs) {
    return {{0, k}, 1, {k, 0}, 0, 1.0, rows, signs};
  }
  SKETCH_INLINE bool is_listed() const { return signs != nullptr; }
  SKETCH_INLINE int64_t k() const { return key.k; }
};

// The benchmark and the tests can force a CountSketch kernel. kShared exists on CUDA only.
enum class Kernel { kAuto, kScatter, kGather, kShared };

// Rows that lie apart from the others in memory. They are those of the sketch from `offset` on.
struct Piece {
  Matrix a;
  int64_t offset;
};

// y = S a, of size k x n, in the accumulation type of a.
struct CountSketchParams {
  Matrix a;
  Buckets buckets;
  void* y;
  // On a CPU these may stand for the data of `a`, which then has their rows in all.
  const Piece* pieces = nullptr;
};

// x = S^T y, of size rows x n. y is float32 or float64, with contiguous rows.
struct AdjointParams {
  Matrix y;
  Buckets buckets;
  int64_t rows;
  void* x;
};

// Random signs for the entries of a contiguous array: entry i has sign i mod period of the key.
struct Signs {
  Key key;
  int64_t period;  // a multiple of kLeastSignPeriod up to kMostSignPeriod, or 0 for no signs
  bool come_last;  // after a transform, and not before it

  SKETCH_INLINE bool before() const { return period && !come_last; }
  SKETCH_INLINE bool after() const { return period && come_last; }
};

// So that the signs of a pack lie in one word, and 32 bits count the entries of a tile.
constexpr int64_t kLeastSignPeriod = 8, kMostSignPeriod = 1 << 22;

// The transform along the middle axis of a contiguous outer x length x inner array.
struct FwhtParams {
  const void* x;
  void* y;
  Dtype dtype;
  int64_t outer, length, inner;
  double scale;
  Signs signs{};  // only where inner is 1
};

// y = S[:, offset : offset + rows] a, where S samples the Hadamard matrix of order 2^bits.
struct SrhtParams {
  Matrix a;
  Key key;
  int bits;
  int64_t offset;
  void* y;
};

// Columns offset : offset + cols of the k-row standard normal matrix, in float32 or float64.
struct GaussianParams {
  Key key;
  int64_t offset, cols;
  Dtype dtype;
  void* tile;
};

// The four words that `key` draws on `channel` for each of `count` indices.
struct DrawParams {
  Key key;
  uint32_t channel;
  const int64_t* indices;
  int64_t count;
  int64_t* words;
};

constexpr int64_t kMaxResidualColumns = 2048;  // on CUDA

// For each member of a batch, with r = b - a x: sums holds a^T W r, and then a row of r^T W r.
// A row of weight zero is left out, whatever it holds. Without data, b is 0 and the weights are 1.
struct ResidualParams {
  Matrix a, b;     // of the first member; b is float64 or of the type of a
  Matrix weights;  // members x rows, in float64
  int64_t members, a_step, b_step;
  const double* x;  // members x n x m
  double* sums;     // members x (n + 1) x m
};

// Matrices of one shape, `step` elements apart.
struct Batch : Matrix {
  int64_t step;

  template <class T>
  SKETCH_INLINE const T* of(int64_t member, int64_t row, int64_t col) const {
    return at<T>(row, col) + member * step;
  }
};

// Flags of a solve by the fold. ops/factorise.py has the same.
enum Status : int32_t {
  kDoubtful = 1,
  kNotFinite = 2,
  kOverflow = 4,
  kRescaled = 8,
  kRefined = 16,
  kByGram = 32,
  kGramFailed = 64
};

// When a solution is in doubt, and when it is refined. The growth is the norm of the inverse,
// |(R / its column norms)^-1|_F, and the size is |x| for columns of unit norm. `SolveLimits` in
// ops/factorise.py has the same fields.
struct FoldRule {
  double clear_inverse_norm;    // a larger growth may mean that A lacks rank
  double benign_inverse_norm;   // up to this growth nothing is refined,
  double consistent_residual;   // and beyond it only where |r| is below this share of the size,
  double residual_error_share;  // or |r| times the growth is below this one
  double gram_inverse_norm;     // up to this growth, the triangle may come from a Gram matrix
};

// For each member, the triangle [R z; 0 t] of the QR factorisation of [sqrt(W) a, sqrt(W) b;
// sqrt(ridge) 0], where t holds the norm of what is left of each column of b. Column k was first
// divided by roots[k]^2, which is 1 unless its squares would leave the range. roots[k] is Inf if
// the column is not finite. Complex matrices have their strides in real elements.
struct FoldParams {
  Batch a, b;
  Matrix weights, ridge;  // members x rows and members x n, in float64, or without data
  int64_t members;
  bool complex;
  double* triangle;  // members x (n + 1) x (n + m)
  double* roots;     // members x (n + m)
  // With a status, the least-squares problem is solved too.
  int32_t* status;  // members
  void* x;          // members x n x m, in the type of a
  void* squares;    // members x m: r^H W r
  FoldRule rule;
};

// Sums of magnitudes within this factor of 1 are safe to square, with room for any rounding noise.
constexpr double kFoldRange = 0x1p200;
// What is left of a column in that range is nothing beside it if its squares sum to less than this.
constexpr double kFoldFloor = 0x1p-900;

// A row of a block becomes the pivot if its square is this many times that of the diagonal.
// Otherwise the rounding of a heavy row would stay behind among the light ones.
constexpr double kPivotLead = 4;

// On CUDA, a warp holds a triangle of so many columns, and rotates a matrix of this shape. The x of
// least norm takes two such matrices, and on a CPU an SVD by rotations is too slow beyond them.
constexpr int kMaxFoldColumns = 48, kMaxJacobiRows = 64, kMaxJacobiColumns = 48;
constexpr int kMaxLeastNormColumns = 32;

// The rank rule, and when the x of least norm is kept. `MinimumNormLimits` in ops/factorise.py has
// the same fields, and least_squares/rank/minimum_norm.py says what they mean.
struct LeastNormRule {
  double cutoff;       // of the singular values, for unit columns
  double rcond;        // on a CPU, cuts the members that are not in doubt, and leaves the others
  double even_spread;  // of the norms of the columns
  double negligible;   // a misfit of so many eps of b counts for nothing
  double alike;        // an x that is at most so many times another rounds about as well
  double misfit_rounding;  // as a share of |x| for unit columns
};

// For each member that a solve by the fold left in doubt: its rank, and its x of least norm if that
// is less than n. The rank is -1 where that x would need more care than this gives it.
struct LeastNormParams {
  const double* triangle;
  const int32_t* status;
  int64_t members;
  int n, m;
  LeastNormRule rule;
  Dtype dtype;
  void* x;
  int64_t* rank;
};

// a = u diag(sigma) v^T for each member, in float64, with falling sigma and rows >= cols. A column
// of u is zero if its sigma is.
struct SvdParams {
  Batch a;
  int64_t members;
  double *u, *sigma, *v;  // members x rows x cols, members x cols, members x cols x cols
};

// Jacobi's method converges quadratically, and takes about ten sweeps. This only stops it on NaN.
constexpr int kMaxSweeps = 60;
// A column that has shrunk to this share of its squared norm, (eps / 16)^2, is rounding alone.
constexpr double kSpentShare = 0x1p-112;

// Scratch memory, aligned to 64 bytes, that lives until the op returns.
class Workspace {
 public:
  template <class T>
  T* take(int64_t count) {
    return static_cast<T*>(allocate(count * int64_t{sizeof(T)}));
  }

 protected:
  ~Workspace() = default;
  virtual void* allocate(int64_t bytes) = 0;
};

}  // namespace sketch
