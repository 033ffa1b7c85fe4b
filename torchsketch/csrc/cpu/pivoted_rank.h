// The rank that an SVD would find, from a pivoted QR, where bounds on the singular values prove it.
//
// For unit columns, R P = Q [R11 R12; 0 R22]. No later singular value is above |R22|_2, no earlier
// one below 1 / |R11^-1|_F, and the largest lies between the norm of any row and sqrt(n).
#pragma once

#include "grid.h"

namespace sketch::cpu {
namespace {

// The first keep R11 well conditioned for unit columns. The second take the largest columns first,
// as far as rounding allows.
enum class Pivots { kUnit, kAsGiven };

class PivotedRank {
 public:
  PivotedRank(Workspace& workspace, const LeastNormParams& p, int64_t n)
      : factor(Grid::take(workspace, n, n)),
        order(workspace.take<int64_t>(n)),
        norms(workspace.take<double>(2 * factor.pitch)),
        p_(p),
        n_(n),
        // With `rcond`, the cut-off is that of float64, and the one of float32 has a say as well.
        coarse_(p.rcond > 0 && p.dtype == Dtype::kFloat32 ? 0x1p29 * p.cutoff : p.cutoff),
        squares_(norms + factor.pitch),
        vectors_(Grid::take(workspace, n, n)),
        strip_(Grid::take(workspace, n, kStripVectors * kWidth)),
        reflections_(workspace.take<Reflection>(n)) {}

  // False if the rank is not clear.
  bool find(Grid given, int64_t rows, Pivots pivots) {
    read(given, rows);
    double fresh = 1;
    for (rank = 0; rank < rows; ++rank) {
      double most = *std::max_element(squares_ + rank, squares_ + n_);
      if (most < kStale * fresh) fresh = most = measure(rows);
      // A smaller pivot would break the bound on R11.
      if (!(most > coarse_ * coarse_ * n_)) return rest_is_noise(rows) && bounds_hold();
      take(pivots == Pivots::kUnit ? first_pivot(most) : largest_pivot(most), rows);
    }
    return bounds_hold();
  }

  // b = Q^T b
  void reflect(Grid b, int64_t cols) const {
    for (int64_t j = 0; j < rank; ++j) reflections_[j].apply(b[j], b.from(j + 1), 0, cols);
  }

  const Grid factor;
  int64_t* const order;  // where each of its columns came from
  double* const norms;   // of those, as they were given
  int64_t rank = 0;
  double growth = 0;    // |R11^-1|_F
  bool uneven = false;  // the norms are beyond the spread

 private:
  // Any column with this share of the largest square may be the pivot. So most columns keep their
  // places, R stays near to a triangle, and the reflections are short.
  static constexpr double kPivotShare = 0.6;
  // Among uneven columns, it also needs this share of the largest norm that those have.
  static constexpr double kNormShare = 0.125;
  // A large column is no pivot with less than this share, which would lift the noise too far.
  static constexpr double kLeastShare = 1e-8;
  // Squares that have fallen this far by subtraction have lost four digits, and are summed anew.
  static constexpr double kStale = 1e-4;

  void read(Grid given, int64_t rows) {
    for (int64_t k = 0; k < n_; k += kWidth) {
      const Real norm = root(column_squares(given, rows, k));
      const Real inverse = choose(norm > 0, 1 / norm, Real{});
      store(norms + k, norm), store(squares_ + k, choose(norm > 0, splat(1.0), Real{}));
      for (int64_t i = 0; i < rows; ++i) store(factor[i] + k, load(given[i] + k) * inverse);
    }
    std::iota(order, order + n_, 0);
    const double most = *std::max_element(norms, norms + n_);
    uneven = false, largest_ = 1;
    for (int64_t k = 0; k < n_; ++k) uneven |= norms[k] > 0 && norms[k] * p_.spread < most;
  }

  // The squares of the columns of R22, and the largest of them.
  double measure(int64_t rows) const {
    for (int64_t k = rank / kWidth * kWidth; k < n_; k += kWidth)
      store(squares_ + k, column_squares(factor.from(rank), rows - rank, k));
    return *std::max_element(squares_ + rank, squares_ + n_);
  }

  int64_t first_pivot(double most) const {
    const auto may = [&](int64_t k) { return squares_[k] >= kPivotShare * most; };
    double least = 0;
    for (int64_t k = rank; uneven && k < n_; ++k)
      least = may(k) ? greater(least, kNormShare * norms[k]) : least;
    int64_t k = rank;
    while (!may(k) || norms[k] < least) ++k;
    return k;
  }

  int64_t largest_pivot(double most) const {
    const auto size = [&](int64_t k) {
      return squares_[k] >= kLeastShare * most ? squares_[k] * norms[k] * norms[k] : 0;
    };
    int64_t best = rank;
    for (int64_t k = rank + 1; k < n_; ++k) best = size(k) > size(best) ? k : best;
    return best;
  }

  void take(int64_t column, int64_t rows) {
    const int64_t j = rank;
    for (int64_t i = 0; column != j && i < rows; ++i) std::swap(factor[i][j], factor[i][column]);
    std::swap(order[j], order[column]), std::swap(norms[j], norms[column]);
    std::swap(squares_[j], squares_[column]);
    reflections_[j] =
        Reflection::clear(factor[j], factor.from(j + 1), rows - j - 1, j, n_, vectors_[j]);
    Real of_row{};
    for (int64_t k = j / kWidth * kWidth; k < n_; k += kWidth) {
      const Real entries = load(factor[j] + k);
      store(squares_ + k, less_product(entries, entries, load(squares_ + k)));
      of_row = add_square(entries, of_row);
    }
    largest_ = greater(largest_, std::sqrt(lane_sum<double>(of_row)[0]));
  }

  // |R22|_2 is at most |R22|_F, and at most the root of |R22^T R22|_F, which is slower and tighter.
  bool rest_is_noise(int64_t rows) const {
    const double limit = greater(p_.cutoff * largest_, lesser(p_.rcond, coarse_ * largest_));
    if (std::accumulate(squares_ + rank, squares_ + n_, 0.0) <= limit * limit) return true;
    const Grid rest = factor.from(rank);
    Real squares{};
    for (int64_t k = rank; k < n_; ++k) {
      for_strips({rest[0] + k, rows - rank, rest.pitch}, rest, rank, n_, [&](int64_t, auto& sums) {
        for (const Real& sum : sums) squares = add_square(sum, squares);
      });
    }
    return std::sqrt(lane_sum<double>(squares)[0]) <= limit * limit;
  }

  // Whether R11 is clear of the cut-off, and in the units given of `rcond`.
  bool bounds_hold() {
    Real unit{}, as_given{};
    for (int64_t k = 0; k < rank; k += kStripVectors * kWidth) {
      const int64_t end = lesser(k + kStripVectors * kWidth, rank);
      strip_.clear(end, end - k);
      for (int64_t i = k; i < end; ++i) strip_[i][i - k] = 1;
      back_substitute(factor, end, strip_, end - k);
      for (int64_t i = 0; i < end; ++i) {
        Real squares{};
        for (int64_t c = 0; c < end - k; c += kWidth)
          squares = add_square(load(strip_[i] + c), squares);
        unit += squares, as_given += squares * (1 / (norms[i] * norms[i]));
      }
    }
    growth = std::sqrt(lane_sum<double>(unit)[0]);
    const double whole = std::inner_product(norms, norms + n_, norms, 0.0);
    return growth * coarse_ * std::sqrt(double(n_)) < 1 &&
           p_.rcond * std::sqrt(lane_sum<double>(as_given)[0] * whole) < 1;
  }

  const LeastNormParams& p_;
  const int64_t n_;
  const double coarse_;
  double* const squares_;  // of the columns of R22
  const Grid vectors_, strip_;
  Reflection* const reflections_;
  double largest_ = 1;  // a lower bound on the largest singular value
};

}  // namespace
}  // namespace sketch::cpu
