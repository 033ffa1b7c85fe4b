// The mapping from a seed to the entries of each sketch: format version 1.
//
// This is stored data. Users keep seeds, so no result of this file may ever change.
// docs/architecture.md states the mapping, and torchsketch/ops/entries.py mirrors it.
#pragma once

#include <cmath>

#include "numeric.h"

namespace sketch {

struct Words {
  uint32_t x, y, z, w;

  SKETCH_INLINE uint32_t operator[](int i) const { return i < 2 ? (i ? y : x) : (i == 2 ? z : w); }
};

// Philox4x32-10 of Salmon, Moraes, Dror and Shaw (2011).
constexpr int kPhiloxRounds = 10;
constexpr uint32_t kPhiloxFactor0 = 0xD2511F53u, kPhiloxFactor1 = 0xCD9E8D57u;
constexpr uint32_t kPhiloxStep0 = 0x9E3779B9u, kPhiloxStep1 = 0xBB67AE85u;

SKETCH_INLINE Words philox(Words c, uint64_t key) {
  uint32_t key0 = uint32_t(key), key1 = uint32_t(key >> 32);
  SKETCH_UNROLL
  for (int round = 0; round < kPhiloxRounds; ++round) {
    const uint64_t p = uint64_t{kPhiloxFactor0} * c.x, q = uint64_t{kPhiloxFactor1} * c.z;
    c = {uint32_t(q >> 32) ^ c.y ^ key0, uint32_t(q), uint32_t(p >> 32) ^ c.w ^ key1, uint32_t(p)};
    key0 += kPhiloxStep0;
    key1 += kPhiloxStep1;
  }
  return c;
}

// Streams keep the kinds of sketch independent under one seed.
enum Stream : uint32_t {
  kSparseStream = 0u << 29,
  kGaussianStream = 1u << 29,
  kSignStream = 2u << 29,
  kSampleStream = 3u << 29,
};

// What identifies an operator. k is in the counter, so that sizes are independent too.
// d is not: a stream of rows can be sketched before its length is known.
struct Key {
  uint64_t seed;
  uint32_t k;

  // `channel` is a Stream plus a group number below 2^29.
  SKETCH_INLINE Words draw(int64_t index, uint32_t channel) const {
    return philox({uint32_t(index), uint32_t(uint64_t(index) >> 32), channel, k}, seed);
  }
};

// An entry of a sparse sketch: twice its bucket, plus one if it subtracts.
using Code = uint32_t;

// The buckets of one of the stacked CountSketches of a sparse sign sketch.
struct Band {
  uint32_t first, size;

  SKETCH_INLINE Code code(uint32_t word) const {
    return ((first + uint32_t((uint64_t{word & ~1u} * size) >> 32)) << 1) | (word & 1);
  }
};

// k buckets in nnz bands whose sizes differ by at most one, the larger first.
struct Bands {
  uint32_t size, larger;

  SKETCH_INLINE Band operator[](uint32_t s) const {
    return {s * size + lesser(s, larger), size + (s < larger)};
  }
};

// A product that is never fused into an addition. Host code is built with -ffp-contract=off.
SKETCH_INLINE float times(float a, float b) {
#ifdef __CUDA_ARCH__
  return __fmul_rn(a, b);
#else
  return a * b;
#endif
}

struct NormalPair {
  float first, second;
};

// Box-Muller from correctly rounded float32 operations alone, so that every device gives the
// same bits. A library's log, sin and cos would not.
SKETCH_INLINE NormalPair normal_pair(uint32_t a, uint32_t b) {
  // u = m 2^e is uniform on (0, 1], with m in [sqrt(1/2), sqrt(2)). log m = 2 atanh(s).
  const int32_t bits = bit_cast<int32_t>(float(int32_t((a >> 1) | 1))) - 0x3f3504f3;
  const float e = float((bits >> 23) - 31), m = bit_cast<float>((bits & 0x7fffff) + 0x3f3504f3);
  const float s = (m - 1.0f) / (m + 1.0f), s2 = times(s, s);
  float series = times(s2, 1.0f / 9) + 1.0f / 7;
  series = times(s2, series) + 1.0f / 5;
  series = times(s2, series) + 1.0f / 3;
  series = times(s2, series) + 1.0f;
  const float radius = sqrtf(times(e, -1.38629436f) + times(times(s, series), -4.0f));

  // The angle is uniform on (-pi/4, pi/4). The two low bits carry it round the circle.
  const float t = times(float((int32_t(b) >> 8) | 1), 0.785398163f * 0x1p-23f), t2 = times(t, t);
  float sine = times(t2, 1.0f / 362880) - 1.0f / 5040;
  sine = times(t2, sine) + 1.0f / 120;
  sine = times(t2, sine) - 1.0f / 6;
  sine = times(t, times(t2, sine) + 1.0f);
  float cosine = times(t2, 1.0f / 40320) - 1.0f / 720;
  cosine = times(t2, cosine) + 1.0f / 24;
  cosine = times(t2, cosine) - 0.5f;
  cosine = times(t2, cosine) + 1.0f;

  const float r = bit_cast<float>(bit_cast<uint32_t>(radius) ^ (b << 31));
  const uint32_t x = bit_cast<uint32_t>(times(r, cosine)), y = bit_cast<uint32_t>(times(r, sine));
  const uint32_t swap = (x ^ y) & (0u - ((b >> 1) & 1));
  return {bit_cast<float>(x ^ swap), bit_cast<float>(y ^ swap)};
}

// The SRHT's D: bit j % 32 of word j / 32 is set where row j is negated.
SKETCH_INLINE uint32_t sign_word(Key key, int64_t word) {
  return key.draw(word >> 2, kSignStream)[int(word & 3)];
}

// The SRHT's P: row i of the sketch is this row of the Hadamard matrix of order 2^bits.
// A Feistel network is a permutation, so rows are sampled without replacement.
SKETCH_INLINE int64_t sampled_row(Key key, int bits, int64_t i) {
  const int low_bits = bits / 2;
  const uint32_t low_mask = (1u << low_bits) - 1, high_mask = (1u << (bits - low_bits)) - 1;
  uint32_t low = uint32_t(i) & low_mask, high = uint32_t(i >> low_bits);
  for (uint32_t round = 0; round < 8; round += 2) {
    high ^= key.draw(low, kSampleStream + round).x & high_mask;
    low ^= key.draw(high, kSampleStream + round + 1).x & low_mask;
  }
  return (int64_t{high} << low_bits) | low;
}

}  // namespace sketch
