// The x of least norm, by a pivoted QR where the rank is clear, or by an SVD of few columns. Each
// takes the members that the other leaves.
#pragma once

#include "least_norm_by_qr.h"
#include "least_norm_by_svd.h"

namespace sketch::cpu {
namespace {

// Deals the members that have no rank yet and are `wanted` to solvers that take Solver::kMembers at
// once, in so many vector multiply-adds.
template <class Solver, class Wanted>
void shorten_by(const Context& context, const LeastNormParams& p, double products, Wanted wanted) {
  std::vector<int64_t> open;
  for (int64_t member = 0; member < p.members; ++member) {
    if (p.rank[member] < 0 && wanted(p.status[member])) open.push_back(member);
  }
  const int64_t count = open.size(), tasks = ceil_div(count, Solver::kMembers);
  if (tasks == 0) return;
  const int64_t workers = lesser(workers_for_products(context, tasks * products), tasks);
  std::vector<Solver> solvers;
  solvers.reserve(workers);
  for (int64_t i = 0; i < workers; ++i) solvers.emplace_back(context.workspace, p);
  deal(context, tasks, workers, [&](int64_t worker, int64_t task) {
    Solver own = solvers[worker];  // off the cache line of the others
    const int64_t first = task * Solver::kMembers;
    own.run(&open[first], lesser<int64_t>(Solver::kMembers, count - first));
  });
}

void run_least_norm(const Context& context, const LeastNormParams& p) {
  for (int64_t member = 0; member < p.members; ++member)
    p.rank[member] = p.status[member] & (kDoubtful | kOverflow) || p.rcond > 0 ? -1 : p.n;
  const bool has_svd = !p.complex && p.rows == p.n && p.n <= kMaxLeastNormColumns;
  const auto by_svd = [&](bool its_turn) {
    const auto wanted = [&](int32_t status) { return p.rcond == 0 || !(status & kDoubtful); };
    const double products = jacobi_products(p.n, p.n) + 10.0 * p.n * p.n * p.m;
    if (has_svd && its_turn) shorten_by<SvdShortener>(context, p, products, wanted);
  };
  const double n = p.complex ? 2.0 * p.n : p.n;
  by_svd(p.n < kPivotedColumns);
  shorten_by<QrShortener>(context, p, n * n * (n + 10.0 * p.m + 100) / kWidth,
                          [](int32_t status) { return !(status & kRescaled); });
  by_svd(p.n >= kPivotedColumns);
}

}  // namespace
}  // namespace sketch::cpu
