// The small algebra after a Gram matrix: Cholesky's method, the norm of the inverse, and the solve.
//
// A block holds [G, A^T b] of one member. Elimination leaves G = L D L^T with D
// L^T in the upper triangle. The same steps on the identity leave L^-1 below the diagonal.
#include <cmath>

#include "gram_api.h"
#include "memory.cuh"

namespace sketch::cuda {

// The warps take the rows in turn, and the lanes the columns.
constexpr int kCholeskyWarps = 16;
constexpr int kOwnRows = kMaxCholeskyOrder / kCholeskyWarps,
              kOwnColumns = kMaxCholeskyColumns / kWarp;

SKETCH_DEVICE double sum_over_warp(double x) {
  SKETCH_ROLLED
  for (int distance = 1; distance < kWarp; distance *= 2) {
    x += __shfl_xor_sync(kWholeWarp, x, distance);
  }
  return x;
}

SKETCH_DEVICE bool is_finite(double x) { return fabs(x) < HUGE_VAL; }

class Elimination {
 public:
  SKETCH_DEVICE Elimination(const CholeskyParams& p, int64_t member)
      : p_(p), member_(member), n_(p.n), cols_(p.n + p.m), pitch_((p.n + 2 * p.m) | 1) {}

  SKETCH_DEVICE void run() {
    if (threadIdx.x == 0) flags() = 0;
    __syncthreads();
    measure_columns();
    eliminate();
    // The first warps solve, which takes the longest, so the rest is dealt from the last.
    for (int side = warp(); side < p_.m; side += kCholeskyWarps) solve(side);
    for (int j = blockDim.x - 1 - threadIdx.x; j < n_; j += blockDim.x) measure_inverse(j);
    for (int i = kCholeskyWarps - 1 - warp(); i < n_; i += kCholeskyWarps) write_row(i);
    __syncthreads();
    if (warp() == 0) judge();
    __syncthreads();
  }

 private:
  static SKETCH_DEVICE int lane() { return threadIdx.x % kWarp; }
  static SKETCH_DEVICE int warp() { return threadIdx.x / kWarp; }

  static SKETCH_DEVICE double* memory() { return reinterpret_cast<double*>(dynamic_shared()); }
  SKETCH_DEVICE int& flags() const { return *reinterpret_cast<int*>(memory()); }
  SKETCH_DEVICE double& squares(int j) const { return memory()[1 + j]; }  // with the ridge
  SKETCH_DEVICE double& inverse_pivot(int i) const { return memory()[1 + cols_ + i]; }
  SKETCH_DEVICE double& inverse_squares(int j) const { return memory()[1 + 2 * cols_ + j]; }
  SKETCH_DEVICE double& at(int i, int j) const { return memory()[1 + 3 * cols_ + i * pitch_ + j]; }
  SKETCH_DEVICE double& x(int i, int side) const { return at(i, cols_ + side); }

  // The sums and the triangle have one shape.
  SKETCH_DEVICE int64_t place(int i, int j) const { return (member_ * (n_ + 1) + i) * cols_ + j; }
  SKETCH_DEVICE double ridge(int i) const {
    return p_.ridge.data ? read(p_.ridge.at<double>(member_, i)) : 0;
  }
  SKETCH_DEVICE void raise(int flag) const { atomicOr(&flags(), flag); }

  SKETCH_DEVICE void measure_columns() const {
    for (int j = threadIdx.x; j < cols_; j += blockDim.x) {
      const double penalty = j < n_ ? ridge(j) : 0;
      const double sum = penalty < 0 ? NAN : read(p_.triangle + place(lesser(j, n_), j)) + penalty;
      squares(j) = sum;
      write(p_.roots + member_ * cols_ + j, is_finite(sum) ? 1 : HUGE_VAL);
      if (!is_finite(sum)) raise(kNotFinite);
      const double least = j < n_ ? 1 / kGramRange : p_.rule.least_squares_of_b;
      if (!(least <= sum && sum <= kGramRange)) raise(kGramFailed);
    }
  }

  // A row stays in registers until it is the pivot row, and is then final. Step k takes multiples
  // of it from the later rows, and puts column k of the inverse where that of G has become zero.
  SKETCH_DEVICE void eliminate() const {
    double own[kOwnRows][kOwnColumns];
    SKETCH_UNROLL
    for (int r = 0; r < kOwnRows; ++r) {
      const int i = r * kCholeskyWarps + warp();
      const double penalty = i < n_ ? ridge(i) : 0;
      SKETCH_UNROLL
      for (int c = 0; c < kOwnColumns; ++c) {
        const int j = c * kWarp + lane();
        own[r][c] = i < n_ && j < cols_ ? read(p_.triangle + place(i, j)) : 0;
        if (c == r * kCholeskyWarps / kWarp && i == j) own[r][c] += penalty;
      }
    }
    SKETCH_UNROLL
    for (int turn = 0; turn < kOwnRows; ++turn) {
      const int pivot_chunk = turn * kCholeskyWarps / kWarp;
      SKETCH_ROLLED
      for (int k = turn * kCholeskyWarps; k < lesser((turn + 1) * kCholeskyWarps, n_); ++k) {
        if (k % kCholeskyWarps == warp()) publish(k, own[turn], own[turn][pivot_chunk]);
        __syncthreads();
        double pivot_row[kOwnColumns];
        SKETCH_UNROLL
        for (int c = 0; c < kOwnColumns; ++c)
          pivot_row[c] = at(k, lesser(c * kWarp + lane(), cols_ - 1));
        SKETCH_UNROLL
        for (int r = turn; r < kOwnRows; ++r) {
          const int i = r * kCholeskyWarps + warp();
          if (i >= n_) break;
          if (i <= k) continue;
          const double negated = -at(k, i) * inverse_pivot(k);
          SKETCH_UNROLL
          for (int c = 0; c < kOwnColumns; ++c) {
            if (c * kWarp < cols_) own[r][c] = fma(negated, pivot_row[c], own[r][c]);
          }
          if (lane() == k % kWarp) own[r][pivot_chunk] = negated;
        }
      }
    }
  }

  // `pivot` counts in the lane that holds column k.
  SKETCH_DEVICE void publish(int k, const double (&row)[kOwnColumns], double pivot) const {
    SKETCH_UNROLL
    for (int c = 0; c < kOwnColumns; ++c) {
      if (c * kWarp + lane() < cols_) at(k, c * kWarp + lane()) = row[c];
    }
    if (lane() == k % kWarp) inverse_pivot(k) = 1 / pivot;
  }

  // Row i of [R z].
  SKETCH_DEVICE void write_row(int i) const {
    if (!(at(i, i) > 0)) raise(kGramFailed);
    const double scale = sqrt(inverse_pivot(i));
    for (int j = lane(); j < cols_; j += kWarp) {
      write(p_.triangle + place(i, j), j < i ? 0 : scale * at(i, j));
    }
  }

  // The squares of row j of (R / its column norms)^-1.
  SKETCH_DEVICE void measure_inverse(int j) const {
    double sum = inverse_pivot(j);
    for (int i = j + 1; i < n_; ++i) sum = fma(at(i, j) * inverse_pivot(i), at(i, j), sum);
    inverse_squares(j) = sum * squares(j);
  }

  // A warp substitutes, rounds x, and measures the x that it has rounded.
  SKETCH_DEVICE void solve(int side) const {
    const int col = n_ + side;
    for (int i = lane(); i < n_; i += kWarp) x(i, side) = at(i, col);
    SKETCH_ROLLED
    for (int k = n_ - 1; k > 0; --k) {
      __syncwarp();
      const double known = x(k, side) * inverse_pivot(k);
      for (int i = lane(); i < k; i += kWarp) x(i, side) = fma(-at(i, k), known, x(i, side));
    }
    __syncwarp();
    for (int i = lane(); i < n_; i += kWarp) {
      const int64_t to = (member_ * n_ + i) * p_.m + side;
      x(i, side) = write_as(p_.dtype, p_.x, to, x(i, side) * inverse_pivot(i));
      if (!is_finite(x(i, side))) raise(kOverflow);
    }
    __syncwarp();

    double explained = 0, excess = 0, terms = 0;  // |z|^2, |R x - z|^2 - ridge |x|^2, |a_j x_j|^2
    for (int i = lane(); i < n_; i += kWarp) {
      double misfit = -at(i, col);
      SKETCH_UNROLL_8
      for (int j = i; j < n_; ++j) misfit = fma(at(i, j), x(j, side), misfit);
      const double own = x(i, side);
      explained += at(i, col) * inverse_pivot(i) * at(i, col);
      excess += misfit * inverse_pivot(i) * misfit - ridge(i) * own * own;
      terms += squares(i) * own * own;
    }
    const double left = squares(col) - sum_over_warp(explained);
    const double residual = left + sum_over_warp(excess);
    const double size = squares(col) + sum_over_warp(terms);
    if (lane() > 0) return;
    write(p_.triangle + place(n_, col), sqrt(fmax(left, 0.0)));
    write_as(p_.dtype, p_.squares, member_ * p_.m + side, fmax(residual, 0.0));
    if (residual < p_.rule.close_fit * size) raise(kCloseFit);
  }

  SKETCH_DEVICE void judge() const {
    double sum = 0;
    for (int j = lane(); j < n_; j += kWarp) sum += inverse_squares(j);
    const double inverse_norm = sqrt(sum_over_warp(sum));
    int all = flags() | kByGram;
    if (!(inverse_norm <= p_.rule.most_inverse_norm)) all |= kGramFailed;
    if (!(inverse_norm <= p_.rule.clear_inverse_norm)) all |= kDoubtful;
    if (lane() == 0) write(p_.status + member_, all);
  }

  const CholeskyParams& p_;
  const int64_t member_;
  const int n_, cols_, pitch_;
};

__global__ void __launch_bounds__(kCholeskyWarps* kWarp, 1) cholesky_kernel(CholeskyParams p) {
  for (int64_t member = blockIdx.x; member < p.members; member += gridDim.x) {
    Elimination(p, member).run();
  }
}

void cholesky_solve(const Context& context, const CholeskyParams& p) {
  launch(context, "cholesky", cholesky_kernel, grid_for(context.device, p.members),
         kCholeskyWarps * kWarp, cholesky_shared_bytes(p.n, p.m), p);
}

}  // namespace sketch::cuda
