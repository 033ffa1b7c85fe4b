// The CUDA kernels as the binding sees them. No CUDA or torch header is needed to include this.
#pragma once

#include "../common/params.h"

namespace sketch::cuda {

// The limits that launch plans respect.
struct Device {
  int multiprocessors;
  int shared_bytes;  // the most that one block can opt in to
  int64_t max_grid;
};

struct Context {
  Device device;
  void* stream;
  Workspace& workspace;
  Kernel forced;
  bool deterministic;
};

// A row has a lane of a warp for each column, and an int counts the entries of a member.
constexpr int64_t kMaxQrColumns = 32, kMaxQrRows = 1 << 24;

// a = q r for each member, with k the lesser of its sizes.
struct QrParams {
  Batch a;
  int64_t members;
  bool makes_diagonal_positive;  // otherwise the signs are LAPACK's
  void *q, *r;                   // members x rows x k, and members x k x cols
  int32_t* is_finite;            // members: whether r is
};

void countsketch(const Context& context, const CountSketchParams& p);
void countsketch_adjoint(const Context& context, const AdjointParams& p);
void fwht(const Context& context, const FwhtParams& p);
void srht(const Context& context, const SrhtParams& p);
void residual_sums(const Context& context, const ResidualParams& p);
// It only flags the members of float64 data whose x is worth refining. `fold_refine` then changes
// their x, squares and status in place, and needs no triangle, roots or rule.
void fold(const Context& context, const FoldParams& p);
void fold_refine(const Context& context, const FoldParams& p);
void batched_qr(const Context& context, const QrParams& p);
void small_svd(const Context& context, const SvdParams& p);
void least_norm(const Context& context, const LeastNormParams& p);
void gaussian(const Context& context, const GaussianParams& p);
void draw(const Context& context, const DrawParams& p);

}  // namespace sketch::cuda
