// The buckets and signs of a run of rows.
#pragma once

#include "simd.h"
#include "tuning.h"

namespace sketch::cpu {
namespace {

using WordBlock = uint32_t[4][kHashRows];

// Key::draw for kHashRows consecutive indices, as a loop that the compiler vectorises.
inline void draw_block(Key key, int64_t first, uint32_t channel, WordBlock& words) {
  const uint32_t low = uint32_t(first), high = uint32_t(uint64_t(first) >> 32);
  for (uint32_t i = 0; i < kHashRows; ++i) {
    const Words w = philox({low + i, high + (low + i < low), channel, key.k}, key.seed);
    words[0][i] = w.x;
    words[1][i] = w.y;
    words[2][i] = w.z;
    words[3][i] = w.w;
  }
}

// codes[s][i] is entry s of row `row + i`, for i below `count`.
struct CodeBlock {
  alignas(kLineBytes) Code codes[kMaxNnz][kHashRows];

  void fill(const Buckets& buckets, int64_t row, int count) {
    if (buckets.is_listed()) {
      const auto* signs = reinterpret_cast<const uint8_t*>(buckets.signs) + row;
      for (int i = 0; i < count; ++i) codes[0][i] = Code(buckets.rows[row + i]) << 1 | !signs[i];
      return;
    }
    alignas(kLineBytes) WordBlock words;
    for (int s = 0; s < buckets.nnz; ++s) {
      if (s % 4 == 0) draw_block(buckets.key, buckets.offset + row, kSparseStream + s / 4, words);
      const Band band = buckets.bands[s];
      for (int i = 0; i < kHashRows; ++i) codes[s][i] = band.code(words[s % 4][i]);
    }
  }
};

// Calls f(row, count, block) for each run of at most kHashRows rows of [begin, end).
template <class F>
SKETCH_INLINE void for_code_blocks(const Buckets& buckets, int64_t begin, int64_t end, F f) {
  CodeBlock block;
  for (int64_t row = begin; row < end; row += kHashRows) {
    const int count = int(lesser<int64_t>(kHashRows, end - row));
    block.fill(buckets, row, count);
    f(row, count, block);
  }
}

}  // namespace
}  // namespace sketch::cpu
