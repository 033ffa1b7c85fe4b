// The SRHT in one read of A.
//
// H_d = H_(d/B) (x) H_B. So block j of B rows is signed and transformed in cache, and adds its row
// (i mod B), times (-1)^popcount((i div B) & j), to the sketch row that samples row i.
#pragma once

#include "butterflies.h"
#include "panels.h"

namespace sketch::cpu {
namespace {

// Negates the rows of x that D negates. The first is row `first` of the whole matrix.
template <class A>
void apply_signs(Key key, int64_t first, int64_t rows, A* x, int64_t width) {
  for (int64_t r = 0; r < rows;) {
    const Words words = key.draw((first + r) >> 7, kSignStream);
    const uint32_t bits[4] = {words.x, words.y, words.z, words.w};
    for (int i = int((first + r) & 127); i < 128 && r < rows; ++i, ++r, x += width) {
      const A sign = sign_of<A>(bits[i >> 5] >> (i & 31));
      if (width == 1) *x *= sign;
      for (int64_t c = 0; c + kLanes<A> <= width; c += kLanes<A>) store(x + c, load(x + c) * sign);
    }
  }
}

template <class T>
void sample_transform(const Context& context, const SrhtParams& p) {
  using A = Acc<T>;
  const Matrix& a = p.a;
  const int64_t k = p.key.k;
  const int block_bits = lesser(p.bits, greater(ceil_log2(k) + 1, a.cols == 1 ? 11 : 7));
  const int64_t block_rows = int64_t{1} << block_bits;
  const int64_t fits = cache_budget(context.cache_bytes) / (block_rows + k);
  const PanelPlan plan = plan_panels<A>(context, a, k, lesser<int64_t>(fits, 2048));
  const int64_t width = plan.width;
  const PerWorker<A> blocks(context, plan.workers, block_rows * width);
  int64_t* const samples = context.workspace.take<int64_t>(k);
  for (int64_t i = 0; i < k; ++i) samples[i] = sampled_row(p.key, p.bits, i);

  sum_panels(context, plan, a, k, A(1 / std::sqrt(double(k))), static_cast<A*>(p.y),
             [&](int64_t worker, const Tile& t, A* sums) {
    A* const block = blocks[worker];
    const int64_t begin = p.offset + t.row, end = begin + t.rows;
    for (int64_t j = begin >> block_bits; j << block_bits < end; ++j) {
      const int64_t base = j << block_bits;
      const int64_t first = greater(begin, base), last = lesser(end, base + block_rows);
      if (last - first < block_rows) std::fill_n(block, block_rows * width, A{});
      for (int64_t row = first; row < last; row += 128) {
        const int64_t rows = lesser<int64_t>(128, last - row);
        A* const x = block + (row - base) * width;
        pack<T>(a, {row - p.offset, rows, t.col, t.cols}, x, width);
        apply_signs(p.key, row, rows, x, width);
      }
      hadamard(block, block, block_rows * width, width, block_bits, A{1});
      for (int64_t i = 0; i < k; ++i) {
        const A sign = sign_of<A>(__builtin_parityll((samples[i] >> block_bits) & j));
        add_scaled(sums + i * width, block + (samples[i] & (block_rows - 1)) * width, sign, width);
      }
    }
  });
}

void run_srht(const Context& context, const SrhtParams& p) {
  with_type(p.a.dtype, [&](auto type) { sample_transform<decltype(type)>(context, p); });
}

}  // namespace
}  // namespace sketch::cpu
