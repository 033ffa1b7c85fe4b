// The CPU kernels as the binding sees them: one table of functions for each instruction set.
#pragma once

#include <functional>

#include "../../common/params.h"

namespace sketch::cpu {

struct Kernels;

struct Context {
  const Kernels& kernels;
  Workspace& workspace;
  int threads;
  int64_t cache_bytes;  // one core's level-2 cache
  Kernel forced;
  // Runs task(0) to task(count - 1), in parallel. A task must not throw or take workspace.
  void (*run)(int64_t count, const std::function<void(int64_t)>& task);
};

// `starts` rises from 0, and `columns` lie in [0, cols). A row may list them in any order, and
// twice.
struct Csr {
  const void* values;
  Dtype dtype;
  Indices starts, columns;
  int64_t rows, cols;
};

// y = S a.
struct CsrParams : Csr {
  Buckets buckets;
  void* y;
};

// The weights of the rows, W. Without data they are 1. A row of weight zero may hold anything.
struct Weights {
  const double* data;
  int64_t stride;

  SKETCH_INLINE double operator[](int64_t row) const { return data ? data[row * stride] : 1; }
};

// With r = b - a x and q = a p: gram = q^T W q, and sums holds a^T W r and then a row of r^T W r.
// b is float64 or of the type of a, and 0 without data.
struct NormalSumsParams {
  Matrix a, b;
  Weights weights;
  const double* x;  // n x m
  const void* p;    // n x n in the type of the products, or null for the identity
  bool widen;       // the Gram matrix of a float32 a gets float64 products
  double* gram;     // n x n, or null if not wanted
  double* sums;     // (n + 1) x m
  // n + m values of the type of a, to take from each row of [a b]. It needs gram, and no p or x.
  // With it, b gets a first column of ones, so that sums is (n + 1) x (1 + m).
  const void* shift = nullptr;
  double* sums_of_b = nullptr;  // m, with a shift: the weighted sums of the columns of b
};

// The same for a sparse a, with float64 products and no p.
struct SparseSumsParams {
  Csr a;
  Matrix b;
  Weights weights;
  const double* x;
  double *gram, *sums;
};

// For each of `count` groups of float32 rows: a shift near its weighted mean of [a b], and with
// c = [[a b] - shift, 1] the upper triangle of c^T W c.
struct GroupedGramParams {
  Matrix a, b;
  Weights weights;
  Indices groups;  // of each row
  int64_t count;
  double* shift;  // count x (n + m)
  double* sums;   // count x (n + m + 1) x (n + m + 1)
};

constexpr int kMostGroupedColumns = 47;

// q = a r^-1 for an upper triangular r, or q = a r for any square one, all of one type. q is
// contiguous, and may be a.
struct RightFactorParams {
  Matrix a;
  const void* r;
  void* q;
};

// a[:, order] = q r for each member, with no negative entry on the diagonal of r. The results are
// contiguous and thin.
struct QrParams {
  Batch a;
  int64_t members;
  bool pivoting;
  void *q, *r;
  int64_t* order;
};

// y = scale * (h kron H) x for each of `count` contiguous vectors, where H has order 2^bits.
struct KroneckerParams {
  const void* x;
  void* y;
  Dtype dtype;
  int64_t count, order;  // of h, a multiple of 4
  int bits;              // at least kMinKroneckerBits
  const bool* negative;  // order x order: where h is -1, and not 1
  double scale;
  Signs signs;
};

constexpr int kMinKroneckerBits = 6, kMaxKroneckerOrder = 1024;

struct Kernels {
  const char* name;
  void (*countsketch)(const Context&, const CountSketchParams&);
  void (*countsketch_adjoint)(const Context&, const AdjointParams&);
  void (*countsketch_csr)(const Context&, const CsrParams&);
  void (*fwht)(const Context&, const FwhtParams&);
  void (*kronecker)(const Context&, const KroneckerParams&);
  void (*srht)(const Context&, const SrhtParams&);
  // These two sketch each row of a, which is contiguous, and so y has as many rows.
  void (*countsketch_of_rows)(const Context&, const CountSketchParams&);
  void (*srht_of_rows)(const Context&, const SrhtParams&);
  void (*gaussian)(const Context&, const GaussianParams&);
  void (*draw)(const Context&, const DrawParams&);
  void (*normal_sums)(const Context&, const NormalSumsParams&);
  void (*sparse_sums)(const Context&, const SparseSumsParams&);
  void (*grouped_gram)(const Context&, const GroupedGramParams&);
  void (*fold)(const Context&, const FoldParams&);
  void (*small_svd)(const Context&, const SvdParams&);
  void (*divide)(const Context&, const RightFactorParams&);
  void (*multiply)(const Context&, const RightFactorParams&);
  bool (*small_qr)(const Context&, const QrParams&);  // false if A is not finite, or out of range
  void (*least_norm)(const Context&, const LeastNormParams&);
};

extern const Kernels portable_kernels;
#ifdef __x86_64__
extern const Kernels avx2_kernels, avx512_kernels;
#endif

inline void countsketch(const Context& c, const CountSketchParams& p) {
  c.kernels.countsketch(c, p);
}
inline void countsketch_adjoint(const Context& c, const AdjointParams& p) {
  c.kernels.countsketch_adjoint(c, p);
}
inline void fwht(const Context& c, const FwhtParams& p) { c.kernels.fwht(c, p); }
inline void srht(const Context& c, const SrhtParams& p) { c.kernels.srht(c, p); }
inline void gaussian(const Context& c, const GaussianParams& p) { c.kernels.gaussian(c, p); }
inline void draw(const Context& c, const DrawParams& p) { c.kernels.draw(c, p); }
inline void fold(const Context& c, const FoldParams& p) { c.kernels.fold(c, p); }
inline void small_svd(const Context& c, const SvdParams& p) { c.kernels.small_svd(c, p); }
inline void least_norm(const Context& c, const LeastNormParams& p) { c.kernels.least_norm(c, p); }

}  // namespace sketch::cpu
