// Turns the weighted, shifted entries of a column into integers, and those into signed bytes.
//
// It needs no float64 arithmetic, and holds at any scale: an entry is kept as a float32 and a
// further exponent, which is that of the root of its weight.
#pragma once

#include <cmath>

#include "column.cuh"

namespace sketch::cuda {

// The size of x is the least s with |x| < (1 - 2^-7) 2^s, since signed digits fall short of a
// power of two. These stand for those of zero, and of NaN and Inf.
constexpr int kNoSize = -(1 << 20), kBadSize = 1 << 20;

// The root of a weight, to 24 bits. All columns round it alike, so that only changes the weight.
struct RowFactor {
  float fraction;  // above 1/2 and up to 1, so that no product underflows; or zero, or NaN
  int exponent;

  SKETCH_DEVICE explicit RowFactor(double x) {
    constexpr uint32_t kHalf = 0x3f000000u, kDigits = 0x7fffffu;
    // One unit short of the nearest, which the fraction makes up for.
    const uint64_t bits = bit_cast<uint64_t>(x) - (1u << 28);
    const float ordinary = bit_cast<float>(kHalf + (uint32_t(bits >> 29) & kDigits) + 1);
    const int field = int(bit_cast<uint64_t>(x) >> 52) & 0x7ff;
    fraction = field == 0 ? 0 : field == 0x7ff ? NAN : ordinary;
    exponent = (int(bits >> 52) & 0x7ff) - 1022;
  }
};

SKETCH_DEVICE int size_of_normal(float x) {
  constexpr uint32_t kMargin = 1u << 17;  // which carries into the exponent
  return int(((bit_cast<uint32_t>(x) & 0x7fffffffu) + kMargin) >> 23) - 126;
}

SKETCH_DEVICE int size_of(float x) {
  const int field = bit_cast<int32_t>(x) >> 23 & 0xff;
  if (field == 0) return x == 0 ? kNoSize : size_of_normal(x * 0x1p24f) - 24;
  return field == 0xff ? kBadSize : size_of_normal(x);
}

// x 2^exponent. The power may be beyond float32, so it is applied in halves.
SKETCH_DEVICE float scaled(float x, int exponent) {
  const int within = greater(-252, lesser(exponent, 252)), half = within >> 1;
  return x * bit_cast<float>((half + 127) << 23) * bit_cast<float>((within - half + 127) << 23);
}

// The entries of M that a strand stands for.
template <int V>
class Entries {
 public:
  SKETCH_DEVICE explicit Entries(const Strand<float, V>& strand) : strand_(strand) {
    float (&at)[V] = strand_.values;
    const float share = halvings() ? 0.5f : 1, negated = -share * strand.shift;
    if (strand.is_shifted) {
      SKETCH_UNROLL
      for (int i = 0; i < V; ++i) at[i] = fmaf(at[i], share, negated);
    }
    if (strand.count < V) {
      SKETCH_UNROLL
      for (int i = 0; i < V; ++i) at[i] = i < strand.count ? at[i] : 0;
    }
    if (!strand.sqrt_weight) {
      float peak = 0, zero_or_nan = 0;  // `fmaxf` passes over NaN
      SKETCH_UNROLL
      for (int i = 0; i < V; ++i) {
        peak = fmaxf(peak, fabsf(at[i]));
        zero_or_nan = fmaf(at[i], 0, zero_or_nan);
      }
      size_ = size_of(peak + zero_or_nan);
      return;
    }
    size_ = kNoSize;
    SKETCH_UNROLL
    for (int i = 0; i < V; ++i) {
      const RowFactor factor(strand.factor(i));
      at[i] = factor.fraction == 0 ? 0 : at[i];
      size_ = greater(size_, size_of(at[i] * factor.fraction) + factor.exponent);
    }
  }

  // Of the largest. It is only near kNoSize or kBadSize where it stands for them.
  SKETCH_DEVICE int size() const { return size_ + halvings(); }

  // Each entry times 2^exponent.
  SKETCH_DEVICE void scale(int exponent, float (&out)[V]) const {
    exponent += halvings();
    if (!strand_.sqrt_weight) {
      SKETCH_UNROLL
      for (int i = 0; i < V; ++i) out[i] = scaled(strand_.values[i], exponent);
      return;
    }
    SKETCH_UNROLL
    for (int i = 0; i < V; ++i) {
      const RowFactor factor(strand_.factor(i));
      out[i] = scaled(strand_.values[i], exponent + factor.exponent) * factor.fraction;
    }
  }

 private:
  // The half of a difference cannot overflow. A small shift needs none, which spares subnormals.
  SKETCH_DEVICE int halvings() const { return fabsf(strand_.shift) > 1; }

  Strand<float, V> strand_;  // with each value shifted, and zero if it does not count
  int size_;
};

SKETCH_DEVICE bool is_zero_size(int size) { return size < kNoSize / 2; }
SKETCH_DEVICE bool is_bad_size(int size) { return size > kBadSize / 2; }

// Four integers of under 2^(8 kDigits - 1) - 2^(8 kDigits - 8), in base 256 with digits from -128
// to 127. Word s of the result holds digit s of each.
template <int kDigits>
SKETCH_DEVICE Aligned<uint32_t, 4> digits_of(const int (&integers)[4]) {
  constexpr uint32_t kBias = 0x808080u >> 8 * (4 - kDigits);
  uint32_t x[4];
  SKETCH_UNROLL
  for (int i = 0; i < 4; ++i) x[i] = (uint32_t(integers[i]) + kBias) ^ kBias;
  const uint32_t low_01 = __byte_perm(x[0], x[1], 0x5140),
                 high_01 = __byte_perm(x[0], x[1], 0x7362);
  const uint32_t low_23 = __byte_perm(x[2], x[3], 0x5140),
                 high_23 = __byte_perm(x[2], x[3], 0x7362);
  return {{__byte_perm(low_01, low_23, 0x5410), __byte_perm(low_01, low_23, 0x7632),
           __byte_perm(high_01, high_23, 0x5410), __byte_perm(high_01, high_23, 0x7632)}};
}

}  // namespace sketch::cuda
