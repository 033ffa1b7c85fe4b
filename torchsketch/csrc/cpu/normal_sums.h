// The sums that the solvers need, in one read of A, shared among the threads.
#pragma once

#include "row_sums.h"

namespace sketch::cpu {
namespace {

template <class In, class T>
void normal_sums(const Context& context, const NormalSumsParams& p) {
  const int64_t n = p.a.cols, m = p.b.cols;
  const int64_t workers = workers_for(context, p.a.rows * n * sizeof(In));
  std::vector<RowSums<In, T>> parts;
  parts.reserve(workers);
  for (int64_t i = 0; i < workers; ++i)
    parts.emplace_back(context.workspace, n, m, p.gram != nullptr);
  const int64_t cols = parts[0].cols(), pitch = parts[0].pitch();

  typename RowSums<In, T>::Pass pass{p.a, p.b, p.weights, nullptr, p.gram != nullptr};
  if (std::any_of(p.x, p.x + n * m, [](double x) { return x != 0; })) {
    double* const x = context.workspace.take<double>(m * cols);
    for (int64_t i = 0; i < m * cols; ++i) x[i] = i % cols < n ? p.x[i % cols * m + i / cols] : 0;
    pass.x = x;
  }
  if (p.p && p.gram) {
    T* const factor = context.workspace.take<T>(n * pitch);
    for (int64_t i = 0; i < n; ++i) {
      const T* const row = static_cast<const T*>(p.p) + i * n;
      copy_row(row, n, factor + i * pitch, pitch);
      for (int64_t j = 0; j < i; ++j) pass.triangular &= row[j] == 0;
    }
    pass.factor = factor;
  }
  share(context, p.a.rows, workers, [&](int64_t worker, Range r) { parts[worker].add(pass, r); });

  const auto total = [&](auto term) {
    double sum = 0;
    for (const RowSums<In, T>& part : parts) sum += term(part);
    return sum;
  };
  for (int64_t j = 0; j < m; ++j) {
    for (int64_t i = 0; i < n; ++i)
      p.sums[i * m + j] = total([&](auto& s) { return s.gradient(i, j); });
    p.sums[n * m + j] = total([&](auto& s) { return s.squares(j); });
  }
  for (int64_t i = 0; p.gram && i < n; ++i) {
    for (int64_t j = i; j < n; ++j) {
      p.gram[i * n + j] = p.gram[j * n + i] = total([&](auto& s) { return s.gram(i, j); });
    }
  }
}

void run_normal_sums(const Context& context, const NormalSumsParams& p) {
  if (p.a.dtype == Dtype::kFloat64) return normal_sums<double, double>(context, p);
  p.widen ? normal_sums<float, double>(context, p) : normal_sums<float, float>(context, p);
}

}  // namespace
}  // namespace sketch::cpu
