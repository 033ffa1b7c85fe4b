// The SRHT in one read of A.
//
// H_d = H_(d/B) (x) H_B. So block j of B rows is signed and transformed in cache, and adds its row
// (i mod B), times (-1)^popcount((i div B) & j), to the sketch row that samples row i. The last
// levels of a block are made as it is sampled, so that it is written only once.
#pragma once

#include "../hadamard/butterflies.h"
#include "../hadamard/signs.h"
#include "../simd/panels.h"

namespace sketch::cpu {
namespace {

// A piece is the rows that two sweeps transform, each with as many levels as the registers hold.
constexpr int kSignedBits = kVectorBytes == 64 ? 4 : 3;
constexpr int kPieceBits = kSignedBits + kRadixBits, kPieceRows = 1 << kPieceBits;

// Butterflies among `Radix` rows, each times its sign if there are any, over `cols` columns.
template <class A, int Radix>
SKETCH_INLINE void row_butterflies(const A* x, int64_t stride, const A* signs, A* y, int64_t pitch,
                                   int64_t cols, Lookahead& next) {
  for (int64_t c = 0; c < cols; c += kLanes<A>) {
    next.advance<Radix * kVectorBytes / 2>();
    Vec<A> v[Radix];
    const A* in = x + c;
    SKETCH_UNROLL
    for (int i = 0; i < Radix; ++i, in += stride) v[i] = signs ? load(in) * signs[i] : load(in);
    register_butterflies(v);
    A* out = y + c;
    SKETCH_UNROLL
    for (int i = 0; i < Radix; ++i, out += pitch) store(out, v[i]);
  }
}

// y = H D x for a piece of whole vectors across, by columns that fit level 1. y may be x.
template <class A>
void transform_piece(const A* x, int64_t stride, const A* signs, A* y, int64_t width,
                     Lookahead& ahead) {
  constexpr int kFirst = 1 << kSignedBits, kSecond = 1 << kRadixBits;
  constexpr int kCols = kLevel1Bytes / kPieceRows / sizeof(A);
  constexpr int kGroup = kFirst * kCols + kLineBytes / sizeof(A);
  alignas(kLineBytes) A middle[kSecond * kGroup];
  Lookahead next = ahead;
  for (int64_t c = 0; c < width; c += kCols) {
    const int64_t cols = lesser<int64_t>(kCols, width - c);
    for (int g = 0; g < kSecond; ++g) {
      row_butterflies<A, kFirst>(x + g * kFirst * stride + c, stride, signs + g * kFirst,
                                 middle + g * kGroup, kCols, cols, next);
    }
    for (int i = 0; i < kFirst; ++i) {
      row_butterflies<A, kSecond>(middle + i * kCols, kGroup, nullptr, y + i * width + c,
                                  kFirst * width, cols, next);
    }
  }
  ahead = next;
}

// Transforms the rows of the tile `t` that lie in the piece from row `base` of the whole matrix.
template <class T>
void read_piece(const SrhtParams& p, const Tile& t, int64_t base, const Acc<T>* signs, Acc<T>* y,
                int64_t width) {
  using A = Acc<T>;
  const int64_t top = base - p.offset;
  const int64_t first = greater(top, t.row), last = lesser(top + kPieceRows, t.row + t.rows);
  const bool whole = last - first == kPieceRows;
  if (!whole) std::fill_n(y, kPieceRows * width, A{});
  if (last <= first) return;
  Lookahead next = Lookahead::over<T>(p.a, {last, kPieceRows, t.col, t.cols});
  if (std::is_same_v<T, A> && whole && p.a.col_stride == 1 && t.cols == width && width > 1) {
    return transform_piece(p.a.at<A>(first, t.col), p.a.row_stride, signs, y, width, next);
  }
  pack<T>(p.a, {first, last - first, t.col, t.cols}, y + (first - top) * width, width, next);
  if (width > 1) return transform_piece(y, width, signs, y, width, next);
  for (int i = 0; i < kPieceRows; ++i) y[i] *= signs[i];
  hadamard(y, y, kPieceRows, 1, kPieceBits, A{1}, next);
}

struct Sample {
  int64_t row;    // of the Hadamard matrix
  int64_t place;  // in the sketch
};

// The last levels of block j, for the samples that take the same rows: 2 Radix rows, `stride` apart
// from x on. The very last level is made only for the samples. Their bits from `shift` on say
// which. `sums` has a row for each, in their order.
template <class A, int Radix>
void add_samples(const A* x, int64_t stride, const Sample* begin, const Sample* end, int shift,
                 int64_t j, A* sums, int64_t width) {
  constexpr int kCols = kRunBytes / sizeof(A);
  alignas(kLineBytes) A halves[2][Radix][kCols];
  Lookahead none;
  for (int64_t c = 0; c < width; c += kCols) {
    const int64_t cols = lesser<int64_t>(kCols, width - c);
    for (int h = 0; Radix > 1 && h < 2; ++h)
      row_butterflies<A, Radix>(x + h * Radix * stride + c, stride, nullptr, halves[h][0], kCols,
                                cols, none);
    for (const Sample* s = begin; s < end; ++s) {
      const uint64_t bits = s->row >> shift;
      const A* const low = Radix > 1 ? halves[0][bits % Radix] : x + c;
      const A* const high = Radix > 1 ? halves[1][bits % Radix] : x + stride + c;
      const Vec<A> inner = splat(sign_of<A>(bits / Radix));
      const Vec<A> outer = splat(sign_of<A>(__builtin_parityll(bits / (2 * Radix) & j)));
      A* const y = sums + (s - begin) * width + c;
      const int64_t later = (end - begin) * width * sizeof(A);  // the sums of the next samples
      for (int64_t i = 0; i < cols; i += kLanes<A>) {
        prefetch(y + i, later, 1);
        store(y + i, mul_add(mul_add(load(high + i), inner, load(low + i)), outer, load(y + i)));
      }
    }
  }
}

template <class T>
void sample_transform(const Context& context, const SrhtParams& p) {
  using A = Acc<T>;
  const Matrix& a = p.a;
  const int64_t k = p.key.k;
  // B >= 2 k keeps sampling cheap.
  const int block_bits = greater(ceil_log2(2 * k), greater(kDrawBits, kPieceBits + 1));
  const int64_t block_rows = int64_t{1} << block_bits;
  // Wide panels are worth misses in level 2, since each panel walks every page of A.
  const PanelPlan plan =
      plan_panels<A>(context, a, k, lesser(kSrhtBlockBytes / (block_rows + k), kRowPanelBytes));
  const int64_t width = plan.width;
  const int last_bits = width == 1 ? 0 : lesser(block_bits - kPieceBits, kRadixBits + 1);
  const int shift = block_bits - last_bits;
  // The line between pieces spreads them over the cache sets.
  const int64_t pitch = kPieceRows * width + (width == 1 ? 0 : kLineBytes / sizeof(A));
  const int64_t size = pitch << (block_bits - kPieceBits), mask = (int64_t{1} << shift) - 1;
  const PerWorker<A> blocks(context, plan.workers, size);
  Sample* const samples = context.workspace.take<Sample>(k);
  for (int64_t i = 0; i < k; ++i) samples[i] = {sampled_row(p.key, p.bits, i), i};
  std::sort(samples, samples + k,
            [&](Sample s, Sample t) { return (s.row & mask) < (t.row & mask); });
  const auto add = last_bits == 1   ? add_samples<A, 1>
                   : last_bits == 2 ? add_samples<A, 2>
                   : last_bits == 3 ? add_samples<A, 4>
                                    : add_samples<A, 8>;

  const auto add_tile = [&](int64_t worker, const Tile& t, A* sums) {
    A* const block = blocks[worker];
    for (int64_t at = pitch; at <= size; at += pitch)
      std::fill(block + at - pitch + kPieceRows * width, block + at, A{});
    const int64_t begin = p.offset + t.row, end = begin + t.rows;
    for (int64_t j = begin >> block_bits; j << block_bits < end; ++j) {
      alignas(kLineBytes) A signs[kDrawRows];
      for (int64_t row = 0; row < block_rows; row += kPieceRows) {
        const int64_t base = (j << block_bits) + row;
        if (row % kDrawRows == 0) draw_signs(p.key, base >> kDrawBits, signs);
        read_piece<T>(p, t, base, signs + row % kDrawRows, block + row / kPieceRows * pitch, width);
      }
      Lookahead none;
      if (shift > kPieceBits) hadamard(block, block, size, pitch, shift - kPieceBits, A{1}, none);
      for (const Sample *s = samples, *next = s; s < samples + k; s = next) {
        const int64_t row = s->row & mask;
        const A* const x = block + row / kPieceRows * pitch + row % kPieceRows * width;
        ++next;
        if (width == 1) {
          sums[s - samples] += sign_of<A>(__builtin_parityll((s->row >> shift) & j)) * *x;
          continue;
        }
        while (next < samples + k && (next->row & mask) == row) ++next;
        add(x, size >> last_bits, s, next, shift, j, sums + (s - samples) * width, width);
      }
    }
    // Until here the sums were in the order of the samples, in which memory is read straight
    // through.
    std::copy_n(sums, k * width, block);
    for (int64_t i = 0; i < k; ++i)
      std::copy_n(block + i * width, width, sums + samples[i].place * width);
  };
  sum_panels(context, plan, a, k, A(1 / std::sqrt(double(k))), static_cast<A*>(p.y), add_tile);
}

void run_srht(const Context& context, const SrhtParams& p) {
  with_type(p.a.dtype, [&](auto type) { sample_transform<decltype(type)>(context, p); });
}

}  // namespace
}  // namespace sketch::cpu
