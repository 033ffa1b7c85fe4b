// The bucket and sign of a row, on the device.
#pragma once

#include "memory.cuh"

namespace sketch::cuda {

// A row that is out of range gets bucket k, which no kernel writes.
SKETCH_DEVICE Code listed_code(const Buckets& b, int64_t row) {
  const int64_t bucket = b.rows.wide ? read(static_cast<const int64_t*>(b.rows.data) + row)
                                     : read(static_cast<const int32_t*>(b.rows.data) + row);
  const bool adds = read(reinterpret_cast<const uint8_t*>(b.signs) + row);
  return Code(uint64_t(bucket) < uint64_t(b.k()) ? bucket : b.k()) << 1 | !adds;
}

SKETCH_DEVICE Code code_of(const Buckets& b, int64_t row, int s) {
  if (b.is_listed()) return listed_code(b, row);
  return b.bands[s].code(b.key.draw(b.offset + row, kSparseStream + s / 4)[s % 4]);
}

// Calls f(s, code) for every entry of a row, with one draw for each four.
template <class F>
SKETCH_DEVICE void for_codes(const Buckets& b, int64_t row, F f) {
  if (b.is_listed()) return f(0, listed_code(b, row));
  for (int first = 0; first < b.nnz; first += 4) {
    const Words words = b.key.draw(b.offset + row, kSparseStream + first / 4);
    SKETCH_UNROLL
    for (int i = 0; i < 4; ++i) {
      if (first + i < b.nnz) f(first + i, b.bands[first + i].code(words[i]));
    }
  }
}

template <class A>
SKETCH_DEVICE A with_sign(A x, uint32_t bit) {
  return bit & 1 ? -x : x;
}

}  // namespace sketch::cuda
