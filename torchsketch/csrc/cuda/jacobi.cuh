// The SVD of a small matrix in shared memory by one-sided Jacobi rotations, a pair of columns a
// lane. A column keeps its relative accuracy however small it is beside the others.
#pragma once

#include "team.cuh"

namespace sketch::cuda {

class Jacobi {
 public:
  SKETCH_DEVICE Jacobi(const Team& team, double* memory, int rows, int cols)
      : team_(team), rows_(rows), cols_(cols), pitch_((rows + cols) | 1), memory_(memory) {}

  // Afterwards, column k of U times its singular value, and of V. They are in no order.
  SKETCH_DEVICE double* left(int k) const { return memory_ + k * pitch_; }
  SKETCH_DEVICE double* right(int k) const { return left(k) + rows_; }
  SKETCH_DEVICE double& square(int k) const { return left(cols_)[k]; }

  // The squares of the entries that `get` gives must be in range.
  template <class Get>
  SKETCH_DEVICE void run(bool live, Get get) const {
    SKETCH_ROLLED
    for (int k = team_.rank; live && k < cols_; k += team_.width) {
      SKETCH_ROLLED
      for (int i = 0; i < rows_ + cols_; ++i) left(k)[i] = i < rows_ ? get(i, k) : i == rows_ + k;
      square(k) = dot(left(k), left(k));
      floor(k) = fma(square(k), kSpentShare, kFoldFloor);
    }
    __syncwarp();
    // A tournament: the last column stays, and the others go round it.
    const int rounds = 2 * team_.width - 1;
    bool turned = true;
    SKETCH_ROLLED
    for (int sweep = 0; sweep < kMaxSweeps && __any_sync(kWholeWarp, turned); ++sweep) {
      turned = false;
      SKETCH_ROLLED
      for (int round = 0; round < rounds; ++round) {
        const int j = (round + team_.rank) % rounds;
        const int k = team_.rank ? (round + rounds - team_.rank) % rounds : rounds;
        if (live && k < cols_) turned |= rotate(j, k);
        __syncwarp();
      }
    }
    SKETCH_ROLLED
    for (int k = team_.rank; live && k < cols_; k += team_.width) {
      if (square(k) <= floor(k)) square(k) = 0;
    }
    __syncwarp();
  }

  SKETCH_DEVICE double dot(const double* x, const double* y) const {
    double sum = 0;
    SKETCH_ROLLED
    for (int i = 0; i < rows_; ++i) sum = fma(x[i], y[i], sum);
    return sum;
  }

 private:
  SKETCH_DEVICE double& floor(int k) const { return left(cols_)[cols_ + k]; }

  // Makes two columns orthogonal. False if they were.
  SKETCH_DEVICE bool rotate(int j, int k) const {
    double *const x = left(j), *const y = left(k);
    const double xy = dot(x, y), xx = square(j), yy = square(k);
    // The rounding of the inner product grows with the root of its length.
    if (!(fabs(xy) > 0x1p-53 * sqrt(xx * rows_) * sqrt(yy) && xx > floor(j) && yy > floor(k)))
      return false;
    const double ratio = (yy - xx) / (2 * xy);
    const double tangent = (ratio < 0 ? -1 : 1) / (fabs(ratio) + sqrt(fma(ratio, ratio, 1.0)));
    const double secant = sqrt(fma(tangent, tangent, 1.0));
    // As small changes to x and y, which keeps their norms better than a rounded cosine would.
    const double sine = tangent / secant, half = tangent / (1 + secant);
    double new_xx = 0, new_yy = 0;
    SKETCH_ROLLED
    for (int i = 0; i < rows_ + cols_; ++i) {
      const double u = fma(-sine, fma(half, x[i], y[i]), x[i]);
      const double v = fma(sine, fma(-half, y[i], x[i]), y[i]);
      x[i] = u, y[i] = v;
      if (i < rows_) new_xx = fma(u, u, new_xx), new_yy = fma(v, v, new_yy);
    }
    square(j) = new_xx, square(k) = new_yy;
    return true;
  }

  const Team team_;
  const int rows_, cols_, pitch_;
  double* const memory_;
};

}  // namespace sketch::cuda
