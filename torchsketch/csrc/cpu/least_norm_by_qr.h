// fit/least_norm.py for a member whose rank is clear, by a complete orthogonal decomposition. The
// right-hand sides are in the lanes. A complex member counts as a real one of twice its order.
#pragma once

#include "keeps_fit.h"
#include "pivoted_rank.h"

namespace sketch::cpu {
namespace {

class QrShortener {
 public:
  QrShortener(Workspace& workspace, const LeastNormParams& p)
      : p_(p),
        parts_(p.complex ? 2 : 1),
        n_(parts_ * p.n),
        m_(p.m),
        qr_(workspace, p, n_),
        r_(Grid::take(workspace, n_, n_)),
        z_(Grid::take(workspace, n_ + 1, m_)),
        shares_(Grid::take(workspace, n_, n_)),
        space_(Grid::take(workspace, n_, n_)),
        vectors_(workspace.take<double>(n_ * n_ / 4 + 1)),
        reflections_(workspace.take<Reflection>(n_)),
        left_(Grid::take(workspace, n_, m_)),
        x_(Grid::take(workspace, n_, m_)),
        safe_(Grid::take(workspace, n_, m_)) {}

  static constexpr int kMembers = 1;

  void run(const int64_t* member, int) { p_.rank[*member] = rank_of(*member); }

 private:
  // As in factors/dependent.py.
  static constexpr double kMostNoise = 1e-3;

  int64_t rank_of(int64_t member) {
    read(p_.triangle + member * (p_.rows + 1) * (p_.n + m_) * parts_);
    for (const Pivots pivots : {Pivots::kUnit, Pivots::kAsGiven}) {
      if (!qr_.find(r_, rows_, pivots) || qr_.rank % parts_) return -1;
      if (qr_.rank == n_) return p_.status[member] & kOverflow ? -1 : p_.n;
      if (to_echelon_form()) return shorten(member) ? qr_.rank / parts_ : -1;
    }
    return -1;
  }

  bool shorten(int64_t member) const {
    solve(true, x_);
    const auto [least, most] = std::minmax_element(qr_.norms, qr_.norms + n_);
    const bool sure =
        !qr_.uneven && qr_.growth * lesser(*most / *least, p_.spread) <= p_.most_growth;
    if (!sure && !keep_the_better()) return false;
    return p_.dtype == Dtype::kFloat64 ? write<double>(member) : write<float>(member);
  }

  // Leaves out the rows of R that are zero. The last row of z gets the squares that no x can fit.
  void read(const double* triangle) {
    double* const tail = z_[n_];
    z_.clear(n_ + 1, m_), rows_ = 0;
    for (int64_t i = 0; i <= p_.rows; ++i) {
      const double *const row = triangle + i * (p_.n + m_) * parts_, *const sides = row + n_;
      if (std::all_of(row, sides, [](double entry) { return entry == 0; })) {
        for (int64_t c = 0; c < m_ * parts_; ++c) tail[c / parts_] += sides[c] * sides[c];
        continue;
      }
      for (int64_t part = 0; part < parts_; ++part, ++rows_) {
        double* const to = r_[rows_];
        store(to + (n_ - 1) / kWidth * kWidth, Real{});
        if (!p_.complex) std::copy_n(row, n_, to);
        for (int64_t k = 0; p_.complex && k < n_; k += 2)
          to[k] = row[k + part], to[k + 1] = part ? row[k] : -row[k + 1];
        for (int64_t c = 0; c < m_; ++c) z_[rows_][c] = sides[c * parts_ + part];
      }
    }
  }

  // The shares R11^-1 R12 of the pivots in each other column. False if the units given would lift
  // their noise too far.
  bool to_echelon_form() const {
    const int64_t rank = qr_.rank, rest = n_ - rank;
    shares_.clear(rank, rest);
    for (int64_t i = 0; i < rank; ++i) std::copy_n(qr_.factor[i] + rank, rest, shares_[i]);
    back_substitute(qr_.factor, rank, shares_, rest);
    if (!qr_.uneven) return true;
    clear_noise();
    for (int64_t i = 0; i < rank; ++i) {
      for (int64_t k = 0; k < rest; ++k) {
        if (shares_[i][k] != 0 && qr_.norms[rank + k] > p_.spread * qr_.norms[i]) return false;
      }
    }
    return true;
  }

  // Faint shares were more than noise if clearing them changes their column beyond the cut-off.
  void clear_noise() const {
    const int64_t rank = qr_.rank;
    const double margin = p_.cutoff * std::sqrt(double(rank / parts_));
    const double noise = lesser(margin * qr_.growth, kMostNoise);
    for (int64_t k = 0; k < n_ - rank; k += kWidth) {
      Real change{};
      for (int64_t i = rank - 1; i >= 0; --i) {
        const Real shares = load(shares_[i] + k);
        store(space_[i], choose(magnitude(shares) < noise, shares, Real{}));
        Real sum[1];
        combine({qr_.factor[i] + i, rank - i}, space_.from(i), 0, sum);
        change = add_square(sum[0], change);
      }
      const Real squares = column_squares(shares_, rank, k);
      const Mask is_noise = change <= margin * margin * choose(squares > 1, squares, splat(1.0));
      const Real limit = choose(is_noise, splat(noise), splat(p_.cutoff));
      for (int64_t i = 0; i < rank; ++i) {
        const Real shares = load(shares_[i] + k);
        store(shares_[i] + k, choose(magnitude(shares) < limit, Real{}, shares));
      }
    }
  }

  // The shortest x in the units given, or else for unit columns. It lies in the span of
  // [I shares]^T, whose QR this takes first.
  void solve(bool as_given, Grid x) const {
    const int64_t rank = qr_.rank, rest = n_ - rank;
    const double* const norms = qr_.norms;
    const Grid others = space_.from(rank);
    space_.clear(n_, rank);
    for (int64_t i = 0; i < rank; ++i) {
      const double inverse = 1 / norms[i];
      space_[i][i] = 1;
      for (int64_t k = 0; k < rest; ++k)
        others[k][i] = shares_[i][k] * (as_given ? norms[rank + k] * inverse : 1);
    }
    for (int64_t j = 0; j < rank; ++j)
      reflections_[j] = Reflection::clear(space_[j], others, rest, j, rank, vectors_ + j * rest);
    x.clear(n_, m_);
    for (int step = 0; step <= (qr_.uneven ? kLeastNormSteps : 1); ++step) {
      step > 0 ? residual(x) : void(std::copy_n(z_[0], rows_ * z_.pitch, left_[0]));
      qr_.reflect(left_, m_);
      back_substitute(qr_.factor, rank, left_, m_);
      for (int64_t i = 0; as_given && i < rank; ++i) scale(left_[i], 1 / norms[i]);
      forward_substitute(space_, rank, left_, m_);
      left_.from(rank).clear(rest, m_);
      for (int64_t j = rank - 1; j >= 0; --j)
        reflections_[j].apply(left_[j], left_.from(rank), 0, m_);
      for (int64_t i = 0; i < n_; ++i) {
        const double factor = as_given ? 1 : norms[i] > 0 ? 1 / norms[i] : 0;
        add_scaled(x[qr_.order[i]], left_[i], factor, round_up(m_, kWidth));
      }
    }
  }

  void scale(double* row, double factor) const {
    for (int64_t k = 0; k < m_; k += kWidth) store(row + k, load(row + k) * factor);
  }

  // Row i of R is zero before this column.
  int64_t first_of(int64_t i) const { return p_.rows == p_.n ? i - i % parts_ : 0; }

  void residual(Grid x) const {
    for (int64_t i = 0; i < rows_; ++i) {
      const int64_t first = first_of(i);
      subtract(z_[i], {r_[i] + first, n_ - first}, x.from(first), m_, 1, left_[i]);
    }
  }

  // Puts the safe x in the place of the shortest where that spoils the fit. False if it cannot
  // tell.
  bool keep_the_better() const {
    solve(false, safe_);
    Mask unclear{};
    for (int64_t k = 0; k < m_; k += kWidth) {
      const Measured shortest = measure(x_, k), safe = measure(safe_, k);
      const Real of_b = root(column_squares(z_, rows_, k) + load(z_[n_] + k));
      const Mask fits = keeps_fit(p_, shortest, safe, of_b, unclear);
      for (int64_t i = 0; i < n_; ++i)
        store(x_[i] + k, choose(fits, load(x_[i] + k), load(safe_[i] + k)));
    }
    return !any(unclear);
  }

  // Rounds the vector of sides that begins at k.
  Measured measure(Grid x, int64_t k) const {
    Real size{}, misfit = load(z_[n_] + k);
    for (int64_t i = 0; i < n_; ++i) {
      double* const at = x[qr_.order[i]] + k;
      store(at, rounded_to(p_.dtype, load(at)));
      size = add_square(load(at) * qr_.norms[i], size);
    }
    for (int64_t i = 0; i < rows_; ++i) {
      const int64_t first = first_of(i);
      Real sum[1];
      combine({r_[i] + first, n_ - first}, x.from(first), k, sum);
      misfit = add_square(load(z_[i] + k) - sum[0], misfit);
    }
    return {root(misfit), root(size)};
  }

  // False if x is too large for its type.
  template <class Out>
  bool write(int64_t member) const {
    bool finite = true;
    for (int64_t i = 0; i < n_; ++i) {
      const int64_t part = i % parts_;
      Out* const out = static_cast<Out*>(p_.x) + (member * n_ + i - part) * m_ + part;
      for (int64_t c = 0; c < m_; ++c) finite &= std::isfinite(out[c * parts_] = Out(x_[i][c]));
    }
    return finite;
  }

  const LeastNormParams& p_;
  const int64_t parts_, n_, m_;
  PivotedRank qr_;
  const Grid r_, z_, shares_, space_;
  double* const vectors_;
  Reflection* const reflections_;  // of the space
  const Grid left_, x_, safe_;
  int64_t rows_ = 0;
};

}  // namespace
}  // namespace sketch::cpu
