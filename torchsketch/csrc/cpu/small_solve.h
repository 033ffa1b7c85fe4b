// The common case of lstsq for problems that fit the cache: a float64 Gram matrix,
// Cholesky, and refinement. The tests are those of solvers/refinement.py, without its fallbacks: a
// member that fails one is left to the general solver.
#pragma once

#include "normal_sums.h"

namespace sketch::cpu {
namespace {

constexpr double kSmallTraceLimit = 1e9;  // of the inverse of the Gram matrix of unit columns
constexpr int kSmallPasses = 3;
// Up to this size, a matrix gets one thread, and so the same bits alone as in a batch.
constexpr int64_t kOneThreadElements = 1 << 18;

template <class T>
class SmallSolver {
 public:
  SmallSolver(const Context& context, const SmallSolveParams& p, int64_t workers)
      : p_(p),
        n_(p.a.cols),
        m_(p.b.cols),
        sums_(context, workers, n_, m_, true),
        inverse_(context.workspace.take<double>(n_ * (n_ + 4) + m_ * sums_.cols())),
        scale_(inverse_ + n_ * n_),
        g_(scale_ + n_),
        y_(g_ + n_),
        dx_(y_ + n_),
        x_(dx_ + n_) {}

  // Returns the number of passes, or 0.
  int solve(int64_t member) {
    typename RowSums<T, double>::Pass pass{p_.a, p_.b, p_.weights, nullptr, true};
    pass.a.data = p_.a.template at<T>(0, 0) + member * p_.a_step;
    pass.b.data = p_.b.template at<T>(0, 0) + member * p_.b_step;
    if (pass.weights.data) pass.weights.data += member * p_.weights_step;
    sums_.add(pass);
    for (int64_t j = 0; j < m_; ++j) {
      if (!in_range(sums_.squares(j)) && !is_zero(pass, j)) return 0;
    }
    if (!factorise(p_.factor + member * n_ * n_)) return 0;

    std::fill_n(x_, m_ * sums_.cols(), 0.0);
    pass.gram = false;
    pass.x = x_;
    for (int passes = 1;; ++passes) {
      bool done = true;
      for (int64_t j = 0; j < m_; ++j) done &= step(member, j);
      if (done) return passes;
      if (passes == kSmallPasses) return 0;
      sums_.add(pass);
    }
  }

 private:
  static bool in_range(double squares) { return squares >= 0x1p-400 && squares <= 0x1p400; }

  static bool is_zero(const typename RowSums<T, double>::Pass& pass, int64_t j) {
    for (int64_t i = 0; i < pass.b.rows; ++i) {
      if (*pass.b.template at<T>(i, j) != 0) return false;
    }
    return true;
  }

  double ridge(int64_t i) const { return p_.ridge ? p_.ridge[i] : 0; }

  // Makes R and its inverse. False if the Gram matrix will not do.
  bool factorise(double* r) {
    const int64_t n = n_;
    for (int64_t i = 0; i < n; ++i) {
      for (int64_t j = 0; j < n; ++j) r[i * n + j] = j < i ? 0 : sums_.gram(i, j);
      r[i * n + i] += ridge(i);
      if (!in_range(r[i * n + i]) || !in_range(sums_.gram(i, i))) return false;
      scale_[i] = std::sqrt(r[i * n + i]);
    }
    for (int64_t i = 0; i < n; ++i) {
      double* const row = r + i * n;
      for (int64_t t = 0; t < i; ++t) subtract(row + i, r + t * n + i, r[t * n + i], n - i);
      if (!(row[i] > 0)) return false;
      const double root = std::sqrt(row[i]);
      for (int64_t j = i; j < n; ++j) row[j] /= root;
    }
    trace_ = 0;
    for (int64_t i = n - 1; i >= 0; --i) {
      double* const row = inverse_ + i * n;
      std::fill_n(row, n, 0.0);
      row[i] = 1;
      for (int64_t t = i + 1; t < n; ++t)
        subtract(row + t, inverse_ + t * n + t, r[i * n + t], n - t);
      for (int64_t j = i; j < n; ++j) row[j] /= r[i * n + i];
      for (int64_t j = i; j < n; ++j) trace_ += square(scale_[i] * row[j]);
    }
    return trace_ <= kSmallTraceLimit;
  }

  // Improves right-hand side j and stores it. True if no further step is needed.
  bool step(int64_t member, int64_t j) {
    constexpr double kEps = std::numeric_limits<T>::epsilon(), kWideEps = 0x1p-52;
    const int64_t n = n_;
    double* const x = x_ + j * sums_.cols();
    double objective = sums_.squares(j), length = 0, size = 0, moved = 0, penalty = 0;
    std::fill_n(y_, n, 0.0);
    for (int64_t i = 0; i < n; ++i) {
      objective += ridge(i) * square(x[i]);
      g_[i] = sums_.gradient(i, j) - ridge(i) * x[i];
      subtract(y_ + i, inverse_ + i * n + i, -g_[i], n - i);
    }
    double squares = sums_.squares(j);
    bool representable = true;
    for (int64_t i = 0; i < n; ++i) {
      dx_[i] = 0;
      for (int64_t t = i; t < n; ++t) dx_[i] += inverse_[i * n + t] * y_[t];
      length += square(y_[i]);
      const T rounded = T(x[i] + dx_[i]);
      representable &= std::abs(rounded) <= std::numeric_limits<T>::max();
      static_cast<T*>(p_.x)[(member * n + i) * m_ + j] = rounded;
      size += square(scale_[i] * (x[i] + dx_[i]));
      moved += square(scale_[i] * dx_[i]);
      // |r|^2 changes by |A s|^2 - 2 s.A^T r in a step s, and |A s|^2 is |R s|^2 less the ridge's.
      g_[i] = rounded - x[i];
      squares -= 2 * g_[i] * sums_.gradient(i, j);
      penalty += ridge(i) * square(g_[i]);
      x[i] += dx_[i];
    }
    const double* const r = p_.factor + member * n * n;
    for (int64_t i = 0; i < n; ++i) {
      double sum = 0;
      for (int64_t t = i; t < n; ++t) sum += r[i * n + t] * g_[t];
      squares += square(sum);
    }
    static_cast<T*>(p_.squares)[member * m_ + j] = T(greater(squares - penalty, 0.0));

    const double contraction = 4 * kWideEps * trace_, left = contraction * std::sqrt(length);
    const double misfit = std::sqrt(greater(objective - (1 + 4 * contraction) * length, 0.0));
    const double growth = std::sqrt(trace_), norm = std::sqrt(size);
    const double noise =
        greater(kEps * norm, misfit * growth / std::sqrt(double(p_.a.rows + n) * n));
    const bool accurate = lesser(left * growth, std::sqrt(moved) / 4) <= noise;
    return representable && accurate && left <= 0.1 * kEps * greater(norm, misfit);
  }

  static double square(double x) { return x * x; }

  static void subtract(double* __restrict y, const double* __restrict x, double factor,
                       int64_t count) {
    for (int64_t i = 0; i < count; ++i) y[i] -= factor * x[i];
  }

  const SmallSolveParams& p_;
  const int64_t n_, m_;
  SharedSums<T, double> sums_;
  double *const inverse_, *const scale_, *const g_, *const y_, *const dx_, *const x_;
  double trace_ = 0;
};

void run_small_solve(const Context& context, const SmallSolveParams& p) {
  with_acc_type(p.a.dtype, [&](auto type) {
    const int64_t work = p.members * (p.a.rows + 100) * (p.a.cols + 4) * sizeof(double);
    const int64_t workers = lesser(p.members, workers_for(context, work));
    const bool shares = p.members == 1 && p.a.rows * p.a.cols > kOneThreadElements;
    const int64_t team = shares ? workers_for(context, work) : 1;
    std::vector<SmallSolver<decltype(type)>> solvers;
    solvers.reserve(workers);
    for (int64_t i = 0; i < workers; ++i) solvers.emplace_back(context, p, team);
    share(context, p.members, workers, [&](int64_t worker, Range r) {
      for (int64_t i = r.begin; i < r.end; ++i) p.passes[i] = solvers[worker].solve(i);
    });
  });
}

}  // namespace
}  // namespace sketch::cpu
