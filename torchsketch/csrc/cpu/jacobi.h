// The SVD of small matrices by one-sided Jacobi rotations, with a member of the batch in each lane.
// A column keeps its relative accuracy however small it is beside the others.
#pragma once

#include "lanes.h"

namespace sketch::cpu {
namespace {

class Jacobi {
 public:
  Jacobi(Workspace& workspace, const SvdParams& p)
      : p_(p),
        rows_(p.a.rows),
        cols_(p.a.cols),
        pitch_(rows_ + cols_),
        columns_(workspace.take<Real>((pitch_ + 2) * cols_)),
        squares_(columns_ + pitch_ * cols_),
        floors_(squares_ + cols_),
        order_(workspace.take<int64_t>(cols_)) {}

  void run(int64_t first) {
    const int live = int(lesser<int64_t>(kWidth, p_.members - first));
    const Real unit = read(first, live);
    for (int sweep = 0; sweep < kMaxSweeps; ++sweep) {
      bool turned = false;
      // Pairs in a row share no column, so that the processor overlaps their roots and divisions.
      for (int64_t sum = 1; sum <= 2 * cols_ - 3; ++sum) {
        for (int64_t i = greater<int64_t>(0, sum - cols_ + 1); 2 * i < sum; ++i)
          turned |= rotate(i, sum - i);
      }
      if (!turned) break;
    }
    for (int lane = 0; lane < live; ++lane) write(first + lane, lane, unit[lane]);
  }

 private:
  // Each column of A, over a power of two near the largest entry, and below it that of V.
  Real read(int64_t first, int live) const {
    Real largest{};
    for (int64_t k = 0; k < cols_; ++k) {
      for (int64_t i = 0; i < pitch_; ++i) {
        Real entry = splat(double(i == rows_ + k));
        for (int lane = 0; i < rows_ && lane < kWidth; ++lane)
          entry[lane] = *p_.a.of<double>(first + lesser(lane, live - 1), i, k);
        columns_[k * pitch_ + i] = entry;
        if (i < rows_) largest = choose(magnitude(entry) > largest, magnitude(entry), largest);
      }
    }
    constexpr int64_t kExponentBits = int64_t{0x7ff} << 52;
    Real unit = Real(Mask(largest) & kExponentBits);
    unit = choose(unit == 0, splat(0x1p-1022), unit);
    const Real inverse = 1 / unit;
    for (int64_t k = 0; k < cols_; ++k) {
      Real *const column = columns_ + k * pitch_, squares{};
      for (int64_t i = 0; i < rows_; ++i) squares = add_square(column[i] *= inverse, squares);
      squares_[k] = squares;
      floors_[k] = mul_add(squares, splat(kSpentShare), splat(kFoldFloor));
    }
    return unit;
  }

  // Makes two columns orthogonal. False if they were, in every lane.
  SKETCH_INLINE bool rotate(int64_t j, int64_t k) const {
    Real *const x = columns_ + j * pitch_, *const y = columns_ + k * pitch_, dot{};
    for (int64_t i = 0; i < rows_; ++i) dot = mul_add(x[i], y[i], dot);
    const Real xx = squares_[j], yy = squares_[k];
    // The rounding of the inner product grows with the root of its length.
    const Mask turns = (magnitude(dot) > 0x1p-53 * root(xx * double(rows_)) * root(yy)) &
                       (xx > floors_[j]) & (yy > floors_[k]);
    if (!any(turns)) return false;
    const Real ratio = (yy - xx) / (2 * choose(turns, dot, splat(1.0)));
    const Real steep = magnitude(ratio) + root(mul_add(ratio, ratio, splat(1.0)));
    const Real tangent = choose(turns, choose(ratio < 0, splat(-1.0), splat(1.0)) / steep, Real{});
    const Real secant = root(mul_add(tangent, tangent, splat(1.0)));
    // As small changes to x and y, which keeps their norms better than a rounded cosine would.
    const Real sine = tangent / secant, half = tangent / (1 + secant);
    Real new_xx{}, new_yy{};
    for (int64_t i = 0; i < pitch_; ++i) {
      const Real u = x[i], v = y[i];
      x[i] = mul_add(-sine, mul_add(half, u, v), u);
      y[i] = mul_add(sine, mul_add(-half, v, u), v);
      if (i < rows_) new_xx = add_square(x[i], new_xx), new_yy = add_square(y[i], new_yy);
    }
    squares_[j] = new_xx;
    squares_[k] = new_yy;
    return true;
  }

  void write(int64_t member, int lane, double unit) const {
    const auto square = [&](int64_t k) {
      return squares_[k][lane] <= floors_[k][lane] ? 0 : squares_[k][lane];
    };
    for (int64_t k = 0, at; k < cols_; order_[at] = k++) {
      for (at = k; at > 0 && square(order_[at - 1]) < square(k); --at) order_[at] = order_[at - 1];
    }
    for (int64_t k = 0; k < cols_; ++k) {
      const Real* const column = columns_ + order_[k] * pitch_;
      const double norm = std::sqrt(square(order_[k])), inverse = norm == 0 ? 0 : 1 / norm;
      p_.sigma[member * cols_ + k] = norm * unit;
      for (int64_t i = 0; i < rows_; ++i)
        p_.u[(member * rows_ + i) * cols_ + k] = column[i][lane] * inverse;
      for (int64_t i = 0; i < cols_; ++i)
        p_.v[(member * cols_ + i) * cols_ + k] = column[rows_ + i][lane];
    }
  }

  const SvdParams& p_;
  const int64_t rows_, cols_, pitch_;
  Real *const columns_, *const squares_, *const floors_;
  int64_t* const order_;
};

void run_small_svd(const Context& context, const SvdParams& p) {
  const int64_t groups = ceil_div(p.members, kWidth), n = p.a.cols;
  // About eight sweeps of n^2 / 2 rotations.
  const double products = 4.0 * groups * n * n * (7 * p.a.rows + 4 * n + 100);
  const int64_t workers = lesser(workers_for_products(context, products), groups);
  std::vector<Jacobi> solvers;
  solvers.reserve(workers);
  for (int64_t i = 0; i < workers; ++i) solvers.emplace_back(context.workspace, p);
  deal(context, groups, workers,
       [&](int64_t worker, int64_t group) { solvers[worker].run(group * kWidth); });
}

}  // namespace
}  // namespace sketch::cpu
