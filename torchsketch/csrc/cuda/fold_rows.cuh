// Brings a block of rows to a team of the fold. Each lane loads its two columns into its registers.
#pragma once

#include "fold_task.cuh"

namespace sketch::cuda {

template <class T>
class RowReader {
 public:
  // For `rows` rows from the first of the task.
  SKETCH_DEVICE RowReader(const FoldArgs& args, const FoldTask& task, int rows)
      : args_(args), task_(task), rows_(rows) {}

  // The block that starts so many rows on, with zeros past the end. With weights, `roots` then has
  // their roots, until the next call of the folder.
  SKETCH_DEVICE void load(int done, RowBlock& block) const {
    const int count = greater(0, lesser(rows_ - done, kFoldRows));
    const int64_t top = task_.first + done;
    T loaded[2][kFoldRows];
    SKETCH_UNROLL
    for (int h = 0; h < 2; ++h) load_column(task_.folder.column[h], top, count, loaded[h]);
    if (done + 2 * kFoldRows <= rows_) announce(top + kFoldRows);
    SKETCH_UNROLL
    for (int h = 0; h < 2; ++h) {
      SKETCH_UNROLL
      for (int i = 0; i < kFoldRows; ++i) block[h][i] = loaded[h][i];
    }
    if (args_.p.weights.data) load_roots(top, count);
    if (sizeof(T) == sizeof(double) && args_.refines()) subtract_fit(block);
  }

  SKETCH_DEVICE double* roots() const { return task_.scratch; }

 private:
  SKETCH_DEVICE void load_column(int c, int64_t top, int count, T (&loaded)[kFoldRows]) const {
    const FoldParams& p = args_.p;
    const int n = args_.layout.n;
    const int64_t member = task_.member, stride = c < n ? p.a.row_stride : p.b.row_stride;
    const T* next = c < n ? p.a.of<T>(member, top, c) : p.b.of<T>(member, top, c - n);
    const int own = c < 0 ? 0 : count;
    SKETCH_UNROLL
    for (int i = 0; i < kFoldRows; ++i, next += stride) loaded[i] = i < own ? read(next) : T{};
  }

  // A block has n stretches of kFoldRows elements, in either layout.
  SKETCH_DEVICE void announce(int64_t top) const {
    const Batch& a = args_.p.a;
    const int n = args_.layout.n;
    const int64_t apart = a.col_stride == 1 && a.row_stride == n ? kFoldRows : a.col_stride;
    SKETCH_UNROLL
    for (int h = 0; h < 2; ++h) {
      const int c = task_.folder.column[h];
      if (c >= 0 && c < n) prefetch(a.of<T>(task_.member, top, 0) + c * apart);
      if (c >= n) prefetch(args_.p.b.template of<T>(task_.member, top, c - n));
    }
  }

  SKETCH_DEVICE void load_roots(int64_t top, int count) const {
    const Team& team = task_.team;
    SKETCH_ROLLED
    for (int i = team.rank; team.exists && i < kFoldRows; i += team.width) {
      roots()[i] =
          i < count ? sqrt(read(args_.p.weights.template at<double>(task_.member, top + i))) : 0;
    }
    __syncwarp();
  }

  // What column c is multiplied by in b - A x, for one side.
  SKETCH_DEVICE double factor_of(int c, int side) const {
    const int n = args_.layout.n;
    if (c < 0 || c >= n) return c == n + side;
    return -args_.earlier_x(task_.member, c, side);
  }

  // The lanes add the terms of their columns in turn, so that A is not read again.
  SKETCH_DEVICE void subtract_fit(RowBlock& block) const {
    const Team& team = task_.team;
    const int n = args_.layout.n, m = args_.layout.cols - n;
    double* const residuals = roots() + kFoldRows;
    SKETCH_ROLLED
    for (int side = 0; side < m; ++side) {
      const double first = task_.live ? factor_of(task_.folder.column[0], side) : 0;
      const double second = task_.live ? factor_of(task_.folder.column[1], side) : 0;
      double* const sums = residuals + side * kFoldRows;
      SKETCH_ROLLED
      for (int turn = 0; turn < team.width; ++turn) {
        if (team.exists && team.rank == turn) {
          SKETCH_UNROLL
          for (int i = 0; i < kFoldRows; ++i)
            sums[i] = fma(second, block[1][i], fma(first, block[0][i], turn ? sums[i] : 0));
        }
        __syncwarp();
      }
    }
    SKETCH_UNROLL
    for (int h = 0; h < 2; ++h) {
      const int side = task_.folder.column[h] - n;
      if (side < 0) continue;
      SKETCH_UNROLL
      for (int i = 0; i < kFoldRows; ++i) block[h][i] = residuals[side * kFoldRows + i];
    }
  }

  const FoldArgs& args_;
  const FoldTask& task_;
  const int rows_;
};

}  // namespace sketch::cuda
