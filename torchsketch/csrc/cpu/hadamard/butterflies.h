// Walsh-Hadamard butterflies over contiguous memory.
#pragma once

#include "../runtime/tuning.h"
#include "../simd/lookahead.h"

namespace sketch::cpu {
namespace {

// Radix 8: more streams a power of two apart would evict each other from an 8-way cache.
constexpr int kRadixBits = 3;

// Butterflies between the lanes of each vector, at each distance that is a bit of `distances`.
template <class T, int Radix, int Distance = 1>
SKETCH_INLINE void lane_butterflies(Vec<T> (&v)[Radix], int distances) {
  if constexpr (Distance < kLanes<T>) {
    if (distances & Distance) {
      const Vec<T> signs = shuffle<T, Merge<kLanes<T>, Distance, 0>>(splat(T{1}), splat(T{-1}));
      SKETCH_UNROLL
      for (int i = 0; i < Radix; ++i)
        v[i] = mul_add(v[i], signs, shuffle<T, Partner<Distance>>(v[i], v[i]));
    }
    lane_butterflies<T, Radix, 2 * Distance>(v, distances);
  }
}

template <class V, int Radix>
SKETCH_INLINE void register_butterflies(V (&v)[Radix]) {
  constexpr int kLevels = ceil_log2(Radix);
  SKETCH_UNROLL
  for (int level = 0; level < kLevels; ++level) {
    SKETCH_UNROLL
    for (int i = 0; i < Radix; ++i) {
      if (i >> level & 1) continue;
      const V a = v[i], b = v[i | 1 << level];
      v[i] = a + b;
      v[i | 1 << level] = a - b;
    }
  }
}

// What the entries are multiplied by: the scale and `before` ahead of their transform, and `after`
// at its end. The last two have a sign for each entry, or are null.
template <class T>
struct Factors {
  T scale;
  const T *before, *after;

  Factors(T scale, const T* before = nullptr, const T* after = nullptr)
      : scale(scale), before(before), after(after) {}
  Factors for_first_sweep(int64_t entry) const {
    return {scale, before ? before + entry : nullptr};
  }
  Factors for_last_sweep() const { return {1, nullptr, after}; }
  bool change_input() const { return scale != 1 || before; }
};

// One sweep over `count` elements: butterflies at distances span, 2 span, ... below Radix span.
// The first sweep also applies the factors of the input, and does the butterflies within vectors.
template <class T, int Radix, bool First>
void sweep(const T* x, T* y, int64_t count, int64_t span, int lanes, Factors<T> factors,
           Lookahead& ahead) {
  const auto transform = [&](int64_t at, auto fetch, Vec<T>(&v)[Radix])
                             __attribute__((always_inline)) {
    SKETCH_UNROLL
    for (int i = 0; i < Radix; ++i) v[i] = fetch(x + at + i * span);
    if constexpr (First) {
      if (factors.before) {
        SKETCH_UNROLL
        for (int i = 0; i < Radix; ++i) v[i] *= fetch(factors.before + at + i * span);
      }
      SKETCH_UNROLL
      for (int i = 0; i < Radix; ++i) v[i] *= factors.scale;
      lane_butterflies<T>(v, lanes);
    }
    register_butterflies(v);
    if (factors.after) {
      SKETCH_UNROLL
      for (int i = 0; i < Radix; ++i) v[i] *= fetch(factors.after + at + i * span);
    }
  };
  Lookahead next = ahead;
  for (int64_t group = 0; group < count; group += Radix * span) {
    int64_t at = group;
    Vec<T> v[Radix];
    for (; at + kLanes<T> <= group + span; at += kLanes<T>) {
      next.advance<Radix * kVectorBytes / 2>();
      transform(at, [](const T* p) __attribute__((always_inline)) { return load(p); }, v);
      SKETCH_UNROLL
      for (int i = 0; i < Radix; ++i) store(y + at + i * span, v[i]);
    }
    if (const int rest = int(group + span - at)) {
      transform(at, [=](const T* p) __attribute__((always_inline)) { return load_first(p, rest); },
                v);
      SKETCH_UNROLL
      for (int i = 0; i < Radix; ++i) store_first(y + at + i * span, v[i], rest);
    }
  }
  ahead = next;
}

template <class T, bool First>
void sweep_bits(int bits, const T* x, T* y, int64_t count, int64_t span, int lanes,
                Factors<T> factors, Lookahead& ahead) {
  switch (bits) {
    case 0: return sweep<T, 1, First>(x, y, count, count, lanes, factors, ahead);
    case 1: return sweep<T, 2, First>(x, y, count, span, lanes, factors, ahead);
    case 2: return sweep<T, 4, First>(x, y, count, span, lanes, factors, ahead);
    default: return sweep<T, 8, First>(x, y, count, span, lanes, factors, ahead);
  }
}

// Depth first, so that each level works in the smallest cache that holds it.
template <class T>
void sweep_levels(const T* x, T* y, int64_t count, int64_t span, int bits, int lanes,
                  Factors<T> factors, Lookahead& ahead) {
  if (bits <= kRadixBits) {
    const auto first = lanes || factors.change_input() ? sweep_bits<T, true> : sweep_bits<T, false>;
    return first(bits, x, y, count, span, lanes, factors, ahead);
  }
  const int top = int(ceil_div(bits, ceil_div(bits, kRadixBits))), below = bits - top;
  const int64_t child = span << below;
  const int64_t step = greater<int64_t>(kLevel1Bytes / sizeof(T) / child, 1) * child;
  for (int64_t at = 0; at < count; at += step) {
    sweep_levels(x + at, y + at, lesser(step, count - at), span, below, lanes,
                 factors.for_first_sweep(at), ahead);
  }
  sweep_bits<T, false>(top, y, y, count, child, 0, factors.for_last_sweep(), ahead);
}

// y = H x with the factors, for each 2^bits x width matrix among `count` elements. y may be x.
// Two sweeps fetch as much of `ahead` as they cover.
template <class T>
void hadamard(const T* x, T* y, int64_t count, int64_t width, int bits, T scale, Lookahead& ahead,
              const T* before = nullptr, const T* after = nullptr) {
  int lanes = 0;
  for (; bits > 0 && width < kLanes<T> && is_power_of_two(width); --bits, width *= 2)
    lanes |= width;
  sweep_levels<T>(x, y, count, width, bits, lanes, {scale, before, after}, ahead);
}

// Transforms the 2^bits x width matrix y in pieces that fit the level-1 cache, and then across
// them. fill(row, rows, piece_bits) must make the transform of those rows, and put it in place.
// If one piece is all, the signs `after` are left to it too.
template <class T, class Fill>
void hadamard_by_pieces(T* y, int64_t width, int bits, Fill fill, const T* after = nullptr) {
  const int fitting = ceil_log2(kLevel1Bytes / (width * sizeof(T)) + 1) - 1;
  const int piece_bits = lesser(bits, greater(fitting, 4));
  const int64_t rows = int64_t{1} << bits, piece = int64_t{1} << piece_bits;
  for (int64_t row = 0; row < rows; row += piece) fill(row, piece, piece_bits);
  Lookahead none;
  if (bits == piece_bits) return;
  hadamard<T>(y, y, rows * width, piece * width, bits - piece_bits, 1, none, nullptr, after);
}

}  // namespace
}  // namespace sketch::cpu
