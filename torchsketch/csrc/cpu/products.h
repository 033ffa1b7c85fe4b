// Triangular matrix products on a block of rows that lies in cache.
#pragma once

#include "lookahead.h"

namespace sketch::cpu {
namespace {

// The tile of a product that stays in registers: 24 of AVX-512's 32, or 12 of 16.
constexpr int kTileRows = kVectorBytes == 64 ? 8 : kVectorBytes == 32 ? 4 : 2;
constexpr int kTileVectors = 3;

// The left factor of a product: element (i, t) is data[i * across + t * along].
template <class T>
struct Factor {
  const T* data;
  int64_t across, along;
};

// c[i, :] = (or +=) the sum over t < depth of x(i, t) z[t, :]. Rows of z and c are `pitch` apart.
template <class T, int Vectors, bool Add>
void product_tile(Factor<T> x, const T* z, T* c, int64_t pitch, int64_t depth, Lookahead& ahead) {
  Vec<T> sums[kTileRows][Vectors] = {};
  Lookahead next = ahead;
  for (int64_t t = 0; t < depth; t += 6) next.step();  // kept out of the hot loop
  ahead = next;
#pragma GCC unroll 4
  for (int64_t t = 0; t < depth; ++t, x.data += x.along, z += pitch) {
    Vec<T> right[Vectors];
    SKETCH_UNROLL
    for (int v = 0; v < Vectors; ++v) right[v] = load(z + v * kLanes<T>);
    SKETCH_UNROLL
    for (int i = 0; i < kTileRows; ++i) {
      const Vec<T> left = splat(x.data[Add ? i : i * x.across]);
      SKETCH_UNROLL
      for (int v = 0; v < Vectors; ++v) sums[i][v] = mul_add(left, right[v], sums[i][v]);
    }
  }
  SKETCH_UNROLL
  for (int i = 0; i < kTileRows; ++i) {
    SKETCH_UNROLL
    for (int v = 0; v < Vectors; ++v) {
      T* const out = c + i * pitch + v * kLanes<T>;
      store(out, Add ? sums[i][v] + load(out) : sums[i][v]);
    }
  }
}

template <class T, bool Add>
auto product_tile_for(int64_t cols) {
  if (cols == kLanes<T>) return product_tile<T, 1, Add>;
  return cols == 2 * kLanes<T> ? product_tile<T, 2, Add> : product_tile<T, kTileVectors, Add>;
}

// Adds the upper triangle of q^T q to g, and a little of the lower beside the diagonal.
// q has n columns and is padded with zeros to whole vectors.
template <class T>
void add_gram(const T* q, int64_t rows, int64_t n, int64_t pitch, T* g, Lookahead& next) {
  for (int64_t end = round_up(n, kLanes<T>); end > 0; end -= kTileVectors * kLanes<T>) {
    for (int64_t i = 0; i < lesser(end, n); i += kTileRows) {
      const int64_t j = greater(end - kTileVectors * kLanes<T>, i / kLanes<T> * kLanes<T>);
      product_tile_for<T, true>(end - j)({q + i, 1, pitch}, q + j, g + i * pitch + j, pitch, rows,
                                         next);
    }
  }
}

// q = a p for whole tiles of rows. If p is upper triangular, its zeros are skipped.
template <class T>
void multiply(const T* a, int64_t rows, int64_t n, int64_t pitch, const T* p, bool triangular, T* q,
              Lookahead& next) {
  for (int64_t end = round_up(n, kLanes<T>); end > 0; end -= kTileVectors * kLanes<T>) {
    const int64_t j = greater<int64_t>(end - kTileVectors * kLanes<T>, 0);
    const auto tile = product_tile_for<T, false>(end - j);
    for (int64_t i = 0; i < rows; i += kTileRows) {
      tile({a + i * pitch, pitch, 1}, p + j, q + i * pitch + j, pitch,
           triangular ? lesser(end, n) : n, next);
    }
  }
}

}  // namespace
}  // namespace sketch::cpu
