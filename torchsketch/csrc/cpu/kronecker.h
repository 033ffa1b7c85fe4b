// The transform by h kron H, for a matrix h of signs and a Sylvester H, in one pass over memory.
//
// h is applied by the method of the four Russians: the eight signed sums of each four inputs are
// tabled, and an output then takes one entry from each table.
#pragma once

#include "butterflies.h"
#include "panels.h"

namespace sketch::cpu {
namespace {

constexpr int kMixVectors = 4, kMixSums = 8;

// Twice the number of a sum in its table, plus one if it subtracts. A byte each, so that the terms
// of a large h leave the level-1 cache to the tables.
using MixTerm = uint8_t;

template <class T>
SKETCH_INLINE void table_sums(const T* x, int64_t stride, T* table) {
  SKETCH_UNROLL
  for (int v = 0; v < kMixVectors; ++v, x += kLanes<T>) {
    const Vec<T> a = load(x), b = load(x + stride), c = load(x + 2 * stride),
                 d = load(x + 3 * stride);
    const Vec<T> first[2] = {a + b, a - b}, second[2] = {c + d, c - d};
    SKETCH_UNROLL
    for (int i = 0; i < kMixSums; ++i) {
      const Vec<T> left = first[i & 1], right = second[i >> 1 & 1];
      store(table + (i * kMixVectors + v) * kLanes<T>, i & 4 ? left - right : left + right);
    }
  }
}

// Two outputs at once give the adders eight chains.
template <class T>
SKETCH_INLINE void mix_two(const MixTerm* terms, int64_t groups, const T* table, T* y,
                           int64_t stride) {
  Vec<T> sums[2 * kMixVectors] = {};
  for (int64_t g = 0; g < groups; ++g, table += kMixSums * kMixVectors * kLanes<T>) {
    SKETCH_UNROLL
    for (int u = 0; u < 2; ++u) {
      const uint64_t term = terms[u * groups + g];
      const T* const sum = table + (term >> 1) * kMixVectors * kLanes<T>;
      const Vec<T> sign = splat(sign_of<T>(term));
      SKETCH_UNROLL
      for (int v = 0; v < kMixVectors; ++v) {
        sums[u * kMixVectors + v] =
            mul_add(load(sum + v * kLanes<T>), sign, sums[u * kMixVectors + v]);
      }
    }
  }
  SKETCH_UNROLL
  for (int e = 0; e < 2 * kMixVectors; ++e)
    store(y + e / kMixVectors * stride + e % kMixVectors * kLanes<T>, sums[e]);
}

template <class T>
void kronecker(const Context& context, const KroneckerParams& p) {
  constexpr int64_t kWidth = kMixVectors * kLanes<T>;
  static_assert(kWidth <= 1 << kMinKroneckerBits);
  const int64_t order = p.order, groups = order / 4, inner = int64_t{1} << p.bits;
  const int64_t length = order * inner;
  MixTerm* const terms = context.workspace.take<MixTerm>(order * groups);
  for (int64_t e = 0; e < order * groups; ++e) {
    const bool* const s = p.negative + 4 * e;
    const int sum = (s[0] != s[1]) | (s[2] != s[3]) << 1 | (s[0] != s[2]) << 2;
    terms[e] = MixTerm(sum << 1 | s[0]);
  }
  const Matrix flat{p.x, Dtype{}, p.count * length, 1, 1, 1};
  const int64_t workers = workers_for(context, p.count * length * sizeof(T));
  const PerWorker<T> buffers(context, workers, length + groups * kMixSums * kWidth);
  share(context, p.count, workers, [&](int64_t worker, Range rows) {
    T *const work = buffers[worker], *const table = work + length;
    for (int64_t row = rows.begin; row < rows.end; ++row) {
      Lookahead next = Lookahead::over<T>(flat, {(row + 1) * length, length, 0, 1}), none;
      hadamard(flat.at<T>(row * length, 0), work, length, 1, p.bits, T(p.scale), none);
      for (int64_t col = 0; col < inner; col += kWidth) {
        for (int64_t g = 0; g < groups; ++g)
          table_sums(work + 4 * g * inner + col, inner, table + g * kMixSums * kWidth);
        for (int64_t i = 0; i < order; i += 2) {
          next.template advance<2 * kWidth * sizeof(T)>();
          mix_two(terms + i * groups, groups, table, work + i * inner + col, inner);
        }
      }
      copy_row(work, length, static_cast<T*>(p.y) + row * length, length);
    }
  });
}

void run_kronecker(const Context& context, const KroneckerParams& p) {
  with_acc_type(p.dtype, [&](auto type) { kronecker<decltype(type)>(context, p); });
}

}  // namespace
}  // namespace sketch::cpu
