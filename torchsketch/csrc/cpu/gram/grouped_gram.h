// The Gram matrix of each group of some narrow float32 rows, about the group's own mean.
#pragma once

#include "../simd/panels.h"

namespace sketch::cpu {
namespace {

// The rows that have a weight, by a counting sort. Those of group g are rows[starts[g]] onwards.
struct RowsByGroup {
  int64_t *starts, *rows;

  RowsByGroup(Workspace& workspace, const GroupedGramParams& p)
      : starts(workspace.take<int64_t>(p.count + 2)), rows(workspace.take<int64_t>(p.a.rows + 1)) {
    std::fill_n(starts, p.count + 2, 0);
    for (int64_t row = 0; row < p.a.rows; ++row) starts[p.groups[row] + 2] += p.weights[row] != 0;
    std::partial_sum(starts, starts + p.count + 2, starts);
    for (int64_t row = 0; row < p.a.rows; ++row) {
      if (p.weights[row] != 0) rows[starts[p.groups[row] + 1]++] = row;
    }
  }
};

// Of one group after another.
class GroupSums {
 public:
  explicit GroupSums(const GroupedGramParams& p)
      : p_(p),
        columns_(p.a.cols + p.b.cols),
        order_(columns_ + 1),
        pitch_(round_up(order_, kLanes<double>)) {}

  void write(int64_t group, const int64_t* rows, int64_t count) {
    double* const shift = p_.shift + group * columns_;
    double* const sums = p_.sums + group * order_ * order_;
    find_shift(rows, count, shift);
    std::fill_n(sums, order_ * order_, 0.0);
    std::fill_n(excess_, order_ * order_, 0.0);
    for (int64_t at = 0; at < count; at += kGramRows) {
      const int64_t height = lesser<int64_t>(kGramRows, count - at);
      gather(rows + at, height, shift);
      add_products(height, sums);
    }
  }

 private:
  static constexpr int kPitch = kMostGroupedColumns + 1;
  static_assert(kPitch % kLanes<double> == 0);

  // The rows of [a b] - shift, each followed by a one.
  void gather(const int64_t* rows, int64_t height, const double* shift) {
    const int64_t n = p_.a.cols;
    for (int64_t i = 0; i < height; ++i) {
      double* const out = block_ + i * pitch_;
      for (int64_t j = 0; j < n; ++j) out[j] = *p_.a.at<float>(rows[i], j) - shift[j];
      for (int64_t j = n; j < columns_; ++j) out[j] = *p_.b.at<float>(rows[i], j - n) - shift[j];
      out[columns_] = 1;
      weights_[i] = p_.weights[rows[i]];
    }
  }

  // The mean, rounded to float32. It is reached from a row, so a constant column gets its value.
  void find_shift(const int64_t* rows, int64_t count, double* shift) {
    std::fill_n(shift, columns_, 0.0);
    if (count == 0) return;
    gather(rows, 1, shift);
    std::copy_n(block_, columns_, shift);
    double sums[kPitch] = {};
    for (int64_t at = 0; at < count; at += kGramRows) {
      const int64_t height = lesser<int64_t>(kGramRows, count - at);
      gather(rows + at, height, shift);
      for (int64_t i = 0; i < height; ++i)
        add_scaled(sums, block_ + i * pitch_, weights_[i], pitch_);
    }
    const double weight = sums[columns_];
    for (int64_t j = 0; j < columns_; ++j) shift[j] = float(shift[j] + sums[j] / weight);
  }

  // To the upper triangle, by Kahan's sum over the blocks.
  void add_products(int64_t height, double* sums) {
    for (int64_t j = 0; j < order_; ++j) {
      for (int64_t first = j - j % kLanes<double>; first < order_; first += kLanes<double>) {
        Vec<double> products{};
        for (int64_t i = 0; i < height; ++i) {
          const double* const row = block_ + i * pitch_;
          products = mul_add(splat(weights_[i] * row[j]), load(row + first), products);
        }
        for (int64_t k = greater(j, first); k < lesser(first + kLanes<double>, order_); ++k) {
          const int64_t at = j * order_ + k;
          const double term = products[k - first] - excess_[at], next = sums[at] + term;
          excess_[at] = (next - sums[at]) - term;
          sums[at] = next;
        }
      }
    }
  }

  const GroupedGramParams& p_;
  const int64_t columns_, order_, pitch_;
  double block_[kGramRows * kPitch] = {};
  double weights_[kGramRows];
  double excess_[kPitch * kPitch];
};

void run_grouped_gram(const Context& context, const GroupedGramParams& p) {
  const RowsByGroup sorted(context.workspace, p);
  const int64_t total = sorted.starts[p.count];
  const int64_t workers = workers_for(context, total * (p.a.cols + p.b.cols) * sizeof(double));
  std::atomic<int64_t> next{0};
  context.run(workers, [&](int64_t) {
    GroupSums sums(p);
    for (int64_t group; (group = next++) < p.count;) {
      const int64_t first = sorted.starts[group];
      sums.write(group, sorted.rows + first, sorted.starts[group + 1] - first);
    }
  });
}

}  // namespace
}  // namespace sketch::cpu
