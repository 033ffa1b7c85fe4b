// Refines and measures the solutions of small systems, with a right-hand side in each lane.
#pragma once

#include "lanes.h"

namespace sketch::cpu {
namespace {

class Refiner {
 public:
  // The loops are short, so several vectors share each.
  static constexpr int kChains = 4, kSides = kChains * kWidth;

  Refiner(Workspace& workspace, const RefinedParams& p)
      : p_(p),
        k_(p.r.rows),
        n_(p.r.cols),
        m_(p.z.cols),
        r_(workspace.take<Lanes>(2 * (k_ * n_ + k_ + n_))),
        inverse_(r_ + k_ * n_),
        z_(inverse_ + k_ * n_),
        left_(z_ + k_),
        x_(left_ + k_),
        scale_(x_ + n_) {}

  // `first` counts the right-hand sides of all members.
  void run(int64_t first) {
    const int live = int(lesser<int64_t>(kSides, p_.members * m_ - first));
    int64_t member[kSides], side[kSides];
    for (int64_t lane = 0, of = first / m_, at = first % m_; lane < live; ++lane) {
      member[lane] = of, side[lane] = at;
      if (++at == m_) ++of, at = 0;
    }
    if (member[0] != shared_ || member[live - 1] != shared_) read_matrices(member, live);
    shared_ = member[0] == member[live - 1] ? member[0] : -1;
    std::fill_n(z_, 2 * k_ + n_, Lanes{});
    for (int64_t i = 0; i < k_; ++i) {
      for (int lane = 0; lane < live; ++lane)
        z_[i][lane] = *p_.z.of<double>(member[lane], i, side[lane]);
    }
    for (int64_t step = 0; step <= p_.steps; ++step) {
      if (step > 0) multiply<-1>(r_, k_, n_, x_, z_, left_);
      multiply<1>(inverse_, n_, k_, step > 0 ? left_ : z_, x_, x_);
    }
    Lanes size{}, misfit{};
    for (int64_t j = 0; j < n_; ++j) {
      for (int lane = 0; lane < live; ++lane)
        p_.x[(member[lane] * n_ + j) * m_ + side[lane]] = x_[j][lane];
      for (int c = 0; c < kChains; ++c) {
        Real &x = x_[j].v[c], spread = x * p_.splitter;
        x = spread - (spread - x);
        size.v[c] = add_square(x * scale_[j].v[c], size.v[c]);
      }
    }
    multiply<-1>(r_, k_, n_, x_, z_, left_);
    for (int c = 0; c < kChains; ++c) {
      for (int64_t i = 0; i < k_; ++i) misfit.v[c] = add_square(left_[i].v[c], misfit.v[c]);
      misfit.v[c] = root(misfit.v[c]), size.v[c] = root(size.v[c]);
    }
    for (int lane = 0; lane < live; ++lane)
      p_.misfit[first + lane] = misfit[lane], p_.size[first + lane] = size[lane];
  }

 private:
  struct Lanes {
    Real v[kChains];

    SKETCH_INLINE double& operator[](int lane) { return reinterpret_cast<double*>(v)[lane]; }
  };

  // Entry (i, j) of each lane's member goes to to[i * cols + j].
  static void read(const Batch from, const int64_t* member, int live, Lanes* to) {
    int64_t shift[kSides];
    for (int lane = 0; lane < kSides; ++lane)
      shift[lane] = member[lesser(lane, live - 1)] * from.step;
    for (int64_t i = 0; i < from.rows; ++i) {
      for (int64_t j = 0; j < from.cols; ++j, ++to) {
        const double* const entry = from.at<double>(i, j);
        if (shift[0] == shift[kSides - 1]) {
          std::fill_n(to->v, kChains, splat(entry[shift[0]]));
        } else {
          for (int lane = 0; lane < kSides; ++lane) (*to)[lane] = entry[shift[lane]];
        }
      }
    }
  }

  void read_matrices(const int64_t* member, int live) const {
    read(p_.r, member, live, r_);
    read(p_.inverse, member, live, inverse_);
    for (int64_t j = 0; j < n_; ++j) {
      for (int c = 0; c < kChains; ++c) {
        Real squares{};
        for (int64_t i = 0; i < k_; ++i) squares = add_square(r_[i * n_ + j].v[c], squares);
        scale_[j].v[c] = root(squares);
      }
    }
  }

  // out = base + Sign a x
  template <int Sign>
  static void multiply(const Lanes* a, int64_t rows, int64_t cols, const Lanes* x,
                       const Lanes* base, Lanes* out) {
    for (int64_t i = 0; i < rows; ++i, a += cols) {
      Real sums[kChains] = {};
      for (int64_t j = 0; j < cols; ++j) {
        SKETCH_UNROLL
        for (int c = 0; c < kChains; ++c) sums[c] = mul_add(a[j].v[c], x[j].v[c], sums[c]);
      }
      SKETCH_UNROLL
      for (int c = 0; c < kChains; ++c) out[i].v[c] = base[i].v[c] + Sign * sums[c];
    }
  }

  const RefinedParams& p_;
  const int64_t k_, n_, m_;
  Lanes *const r_, *const inverse_, *const z_, *const left_, *const x_, *const scale_;
  int64_t shared_ = -1;  // the member whose matrices are in every lane
};

void run_refined(const Context& context, const RefinedParams& p) {
  const int64_t sides = p.members * p.z.cols;
  const int64_t workers =
      workers_for_products(context, 2.0 * (p.steps + 2) * sides / kWidth * p.r.rows * p.r.cols);
  std::vector<Refiner> refiners;
  refiners.reserve(workers);
  for (int64_t i = 0; i < workers; ++i) refiners.emplace_back(context.workspace, p);
  share(context, ceil_div(sides, Refiner::kSides), workers, [&](int64_t worker, Range groups) {
    Refiner own = refiners[worker];  // off the cache line of the others
    for (int64_t group = groups.begin; group < groups.end; ++group)
      own.run(group * Refiner::kSides);
  });
}

}  // namespace
}  // namespace sketch::cpu
