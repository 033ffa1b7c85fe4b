// The SRHT in one read of A.
//
// H_d = H_(d/B) (x) H_B. So block j of B rows is signed and transformed in cache, and adds its row
// (i mod B), times (-1)^popcount((i div B) & j), to the sketch row that samples row i.
#pragma once

#include "butterflies.h"
#include "panels.h"

namespace sketch::cpu {
namespace {

// One draw gives the signs of a piece of this many rows.
constexpr int kPieceBits = 7, kPieceRows = 1 << kPieceBits;
// The sweep that reads A does as many levels as the registers hold.
constexpr int kSignedBits = kVectorBytes == 64 ? 4 : 3;

template <class A>
SKETCH_INLINE void draw_signs(Key key, int64_t piece, A (&signs)[kPieceRows]) {
  const Words words = key.draw(piece, kSignStream);
  SKETCH_UNROLL
  for (int w = 0; w < 4; ++w) {
    const LaneInt<A> word = words[w];
    for (int i = 0; i < 32; i += kLanes<A>) {
      Vec<LaneInt<A>> bits;
      for (int lane = 0; lane < kLanes<A>; ++lane) bits[lane] = LaneInt<A>{1} << lane;
      store(signs + 32 * w + i, (bits & (word >> i)) != 0 ? splat(A{-1}) : splat(A{1}));
    }
  }
}

// y = H D x for a piece of whole vectors across. y may be x.
template <class A>
void transform_piece(const A* x, int64_t stride, const A* signs, A* y, int64_t width,
                     Lookahead& ahead) {
  constexpr int kRadix = 1 << kSignedBits;
  Lookahead next = ahead;
  for (int row = 0; row < kPieceRows; row += kRadix) {
    for (int64_t c = 0; c < width; c += kLanes<A>) {
      next.advance<kRadix * kVectorBytes / 2>();
      Vec<A> v[kRadix];
      const A* in = x + row * stride + c;
      SKETCH_UNROLL
      for (int i = 0; i < kRadix; ++i, in += stride) v[i] = load(in) * signs[row + i];
      register_butterflies(v);
      A* out = y + row * width + c;
      SKETCH_UNROLL
      for (int i = 0; i < kRadix; ++i, out += width) store(out, v[i]);
    }
  }
  ahead = next;
  hadamard(y, y, kPieceRows * width, kRadix * width, kPieceBits - kSignedBits, A{1}, ahead);
}

// Transforms the rows of the tile `t` that lie in the piece from row `base` of the whole matrix.
template <class T>
void read_piece(const SrhtParams& p, const Tile& t, int64_t base, Acc<T>* y, int64_t width) {
  using A = Acc<T>;
  const int64_t top = base - p.offset;
  const int64_t first = greater(top, t.row), last = lesser(top + kPieceRows, t.row + t.rows);
  const bool whole = last - first == kPieceRows;
  if (!whole) std::fill_n(y, kPieceRows * width, A{});
  if (last <= first) return;
  alignas(kLineBytes) A signs[kPieceRows];
  draw_signs(p.key, base >> kPieceBits, signs);
  Lookahead next = Lookahead::over<T>(p.a, {last, kPieceRows, t.col, t.cols});
  if (std::is_same_v<T, A> && whole && p.a.col_stride == 1 && t.cols == width && width > 1) {
    return transform_piece(p.a.at<A>(first, t.col), p.a.row_stride, signs, y, width, next);
  }
  pack<T>(p.a, {first, last - first, t.col, t.cols}, y + (first - top) * width, width, next);
  if (width > 1) return transform_piece(y, width, signs, y, width, next);
  for (int i = 0; i < kPieceRows; ++i) y[i] *= signs[i];
  hadamard(y, y, kPieceRows, 1, kPieceBits, A{1}, next);
}

template <class T>
void sample_transform(const Context& context, const SrhtParams& p) {
  using A = Acc<T>;
  const Matrix& a = p.a;
  const int64_t k = p.key.k;
  const int upper_bits =
      greater(ceil_log2(2 * k) - kPieceBits, 0);  // B >= 2 k keeps sampling cheap
  const int block_bits = kPieceBits + upper_bits;
  const int64_t block_rows = int64_t{1} << block_bits;
  // Wide panels are worth some misses in level 2, since each panel walks every page of A.
  const int64_t fits = 2 * context.cache_bytes / (block_rows + k);
  const PanelPlan plan = plan_panels<A>(context, a, k, lesser(fits, kSrhtPanelBytes));
  const int64_t width = plan.width;
  const PerWorker<A> blocks(context, plan.workers, block_rows * width);
  int64_t* const samples = context.workspace.take<int64_t>(k);
  for (int64_t i = 0; i < k; ++i) samples[i] = sampled_row(p.key, p.bits, i);

  const auto add_tile = [&](int64_t worker, const Tile& t, A* sums) {
    A* const block = blocks[worker];
    const int64_t begin = p.offset + t.row, end = begin + t.rows;
    for (int64_t j = begin >> block_bits; j << block_bits < end; ++j) {
      for (int64_t row = 0; row < block_rows; row += kPieceRows) {
        read_piece<T>(p, t, (j << block_bits) + row, block + row * width, width);
      }
      Lookahead none;
      if (upper_bits)
        hadamard(block, block, block_rows * width, kPieceRows * width, upper_bits, A{1}, none);
      for (int64_t i = 0; i < k; ++i) {
        const A sign = sign_of<A>(__builtin_parityll((samples[i] >> block_bits) & j));
        add_scaled(sums + i * width, block + (samples[i] & (block_rows - 1)) * width, sign, width);
      }
    }
  };
  sum_panels(context, plan, a, k, A(1 / std::sqrt(double(k))), static_cast<A*>(p.y), add_tile);
}

void run_srht(const Context& context, const SrhtParams& p) {
  with_type(p.a.dtype, [&](auto type) { sample_transform<decltype(type)>(context, p); });
}

}  // namespace
}  // namespace sketch::cpu
