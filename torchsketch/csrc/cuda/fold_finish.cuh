// What follows the fold of a member: its ridge, the bound on its condition, x and the residuals.
#pragma once

#include "fold_task.cuh"

namespace sketch::cuda {

class Finisher {
 public:
  SKETCH_DEVICE Finisher(const FoldArgs& args, FoldTask& task, bool by_gram = false)
      : args_(args),
        p_(args.p),
        task_(task),
        whole_(task.folder),
        n_(args.layout.n),
        m_(args.layout.cols - n_),
        to_plain_(p_.ridge.data ? -args.layout.triangles : 0),
        refines_(args.refines()),
        by_gram_(by_gram),
        earlier_status_(args.only & kGramFailed) {}

  SKETCH_DEVICE void run() {
    if (p_.ridge.data) add_ridge();
    int status = 0;
    if (!refines_) each_column([&](int c) { status |= store_column(c); });
    if (p_.status) solve(task_.team.bits_of_all(status));
    whole_.move(to_plain_);
  }

 private:
  template <class F>
  SKETCH_DEVICE void each_column(F f) const {
    SKETCH_ROLLED
    for (int c = whole_.column[1]; task_.leads() && c >= 0; c -= task_.team.width) f(c);
  }

  // Of x, each in one lane of the team. Every lane of the warp has to call it.
  template <class F>
  SKETCH_DEVICE void each_entry(F f) const {
    __syncwarp();
    SKETCH_ROLLED
    for (int e = task_.team.rank; task_.leads() && e < n_ * m_; e += task_.team.width) {
      f(e % n_, n_ + e / n_);
    }
  }

  SKETCH_DEVICE double plain(int row, int col) const {
    return whole_.beside(to_plain_).at(row, col);
  }
  SKETCH_DEVICE int exponent(int col, int distance = 0) const {
    return root_exponent(Folder::as_level(whole_.beside(distance).at(n_ + 1, col)));
  }
  SKETCH_DEVICE double base(int i, int c) const {
    return refines_ ? args_.earlier_x(task_.member, i, c - n_) : 0;
  }
  SKETCH_DEVICE double* column_squares() const { return task_.scratch; }
  SKETCH_DEVICE double* inverse_diagonal() const { return task_.scratch + n_; }
  // Its squared norm for unit columns follows it.
  SKETCH_DEVICE double* x(int c) const { return task_.scratch + (c - n_ + 2) * (n_ + 1); }

  // The rows of the ridge come first, which keeps a small x accurate under a large penalty. The
  // triangle of the data stays, for its residuals.
  SKETCH_DEVICE void add_ridge() {
    whole_.move(-to_plain_);
    whole_.clear();
    SKETCH_UNROLL
    for (int h = 0; h < 2; ++h) {
      const int c = whole_.column[h];
      const int end = !task_.leads() || (c >= n_ && !refines_) ? 0 : whole_.height(h);
      SKETCH_ROLLED
      for (int i = c < n_ ? greater(c, 0) : 0; i < end; ++i) {
        const double root = sqrt(read(p_.ridge.at<double>(task_.member, i)));
        const double entry = c < n_ ? root : -root * base(i, c);
        whole_.raise(h, level_of(entry));
        const double half = power_of_two(-root_exponent(whole_.level[h]));
        whole_.at(i, c) = entry * half * half;
      }
    }
    whole_.join(task_.leads(), whole_.beside(to_plain_));
    whole_.publish();
    __syncwarp();
  }

  SKETCH_DEVICE int store_column(int c) const {
    const int cols = n_ + m_;
    double* const out = p_.triangle + task_.member * (n_ + 1) * cols + c;
    SKETCH_UNROLL_4
    for (int i = 0; i < n_; ++i) write(out + i * cols, i <= c ? whole_.at(i, c) : 0);
    write(out + n_ * cols, sqrt(whole_.at(n_, c)));
    const bool finite = Folder::as_level(whole_.at(n_ + 1, c)) < kNotFiniteLevel;
    write(p_.roots + task_.member * cols + c, finite ? power_of_two(exponent(c)) : HUGE_VAL);
    return !finite ? kNotFinite | kRescaled : exponent(c) ? kRescaled : 0;
  }

  SKETCH_DEVICE void solve(int status) const {
    each_column([&](int c) {
      if (c >= n_) return;
      double squares = 0;
      SKETCH_UNROLL_4
      for (int i = 0; i <= c; ++i) squares = fma(whole_.at(i, c), whole_.at(i, c), squares);
      column_squares()[c] = squares;
      inverse_diagonal()[c] = 1 / whole_.at(c, c);
    });
    __syncwarp();
    double inverse_squares = 0;
    each_column([&](int c) {
      const double squares = substitute(c);
      if (c < n_) inverse_squares += squares;
      if (c >= n_) x(c)[n_] = squares;
    });
    const double growth = sqrt(task_.team.sum(inverse_squares));
    const bool may_refine = p_.a.dtype == Dtype::kFloat64 && !refines_ && !status;
    if (!(growth <= p_.rule.clear_inverse_norm)) status |= kDoubtful;
    if (by_gram_) status |= growth <= p_.rule.gram_inverse_norm ? kByGram : kGramFailed;
    each_column([&](int c) {
      if (c < n_) return;
      if (by_gram_ && !(plain(n_, c) > kCloseFit * x(c)[n_])) status |= kGramFailed;
      if (may_refine && is_worth_refining(c, growth)) status |= kRefined;
    });
    each_entry([&](int i, int c) { status |= store_entry(i, c); });
    store_residuals();
    status = task_.team.bits_of_all(status) | earlier_status_;
    int32_t* const out = p_.status + task_.member;
    if (task_.leads() && task_.team.rank == 0)
      write(out, refines_ ? read(out) | (status & kOverflow) : status);
  }

  SKETCH_DEVICE bool is_worth_refining(int c, double growth) const {
    if (!(growth > p_.rule.benign_inverse_norm && growth < HUGE_VAL)) return false;
    const double size = sqrt(x(c)[n_]);
    const double share = p_.rule.consistent_residual + p_.rule.residual_error_share / growth;
    return sqrt(whole_.at(n_, c)) < share * size && size < HUGE_VAL;
  }

  // Solves for a right-hand side, or for column c of the inverse, which is kept below the diagonal.
  // Returns its squared norm for unit columns.
  SKETCH_DEVICE double substitute(int c) const {
    const int count = lesser(c, n_);
    double* const y = c < n_ ? &whole_.at(c, 0) : x(c);
    const double last = c < n_ ? -inverse_diagonal()[c] : 1;
    double squares = c < n_ ? column_squares()[c] * last * last : 0;
    SKETCH_ROLLED
    for (int i = count - 1; i >= 0; --i) {
      double sum = whole_.at(i, c) * last;
      SKETCH_UNROLL_4
      for (int k = count - 1; k > i; --k) sum = fma(-whole_.at(i, k), y[k], sum);
      // A division, by one step from the reciprocal.
      const double guess = sum * inverse_diagonal()[i];
      y[i] = fma(fma(-guess, whole_.at(i, i), sum), inverse_diagonal()[i], guess);
      squares = fma(column_squares()[i] * y[i], y[i], squares);
    }
    return squares;
  }

  // In the caller's units and type. What was rounded so takes the entry's place, for the residuals.
  SKETCH_DEVICE int store_entry(int i, int c) const {
    const double ratio = power_of_two(exponent(c) - exponent(i)), before = base(i, c);
    const int64_t at = (task_.member * n_ + i) * m_ + c - n_;
    const double entry = write_as(p_.a.dtype, p_.x, at, before + x(c)[i] * ratio * ratio);
    const double back = power_of_two(exponent(i, to_plain_) - exponent(c, to_plain_));
    x(c)[i] = (entry - before) * back * back;
    return fabs(entry) < HUGE_VAL ? 0 : kOverflow;
  }

  // |z - R x|^2 + rho^2. The misfit takes the place of z.
  SKETCH_DEVICE void store_residuals() const {
    each_entry([&](int i, int c) {
      double misfit = plain(i, c);
      SKETCH_UNROLL_4
      for (int k = i; k < n_; ++k) misfit = fma(-plain(i, k), x(c)[k], misfit);
      whole_.at(i, c) = misfit;
    });
    __syncwarp();
    each_column([&](int c) {
      if (c < n_) return;
      double squares = plain(n_, c);
      SKETCH_UNROLL_4
      for (int i = 0; i < n_; ++i) squares = fma(whole_.at(i, c), whole_.at(i, c), squares);
      const double root = power_of_two(exponent(c, to_plain_));
      write_as(p_.a.dtype, p_.squares, task_.member * m_ + c - n_,
               squares * root * root * root * root);
    });
  }

  const FoldArgs& args_;
  const FoldParams& p_;
  const FoldTask& task_;
  Folder& whole_;
  const int n_, m_, to_plain_;
  const bool refines_, by_gram_;
  const int earlier_status_;
};

}  // namespace sketch::cuda
