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

// Calls f(s, code) for the entries `first + s` of a row that one draw gives.
template <class F>
SKETCH_DEVICE void for_codes_of_draw(const Buckets& b, int64_t row, int first, F f) {
  if (b.is_listed()) return f(0, listed_code(b, row));
  const Words words = b.key.draw(b.offset + row, kSparseStream + first / kCodesADraw);
  SKETCH_UNROLL
  for (int s = 0; s < kCodesADraw; ++s) {
    if (first + s < b.nnz) f(s, b.bands[first + s].code(words[s]));
  }
}

// Calls f(s, code) for every entry of a row.
template <class F>
SKETCH_DEVICE void for_codes(const Buckets& b, int64_t row, F f) {
  for (int first = 0; first < b.nnz; first += kCodesADraw) {
    for_codes_of_draw(b, row, first, [&](int s, Code code) { f(first + s, code); });
  }
}

// 1, or -1 if the lowest bit is set.
template <class A>
SKETCH_DEVICE A unit_with_sign(uint32_t bit) {
  if constexpr (sizeof(A) == 4) {
    return bit_cast<A>(bit << 31 | 0x3f800000u);
  } else {
    return bit_cast<A>(uint64_t{bit << 31 | 0x3ff00000u} << 32);
  }
}

template <class A>
SKETCH_DEVICE A with_sign(A x, uint32_t bit) {
  return bit & 1 ? -x : x;
}

}  // namespace sketch::cuda
