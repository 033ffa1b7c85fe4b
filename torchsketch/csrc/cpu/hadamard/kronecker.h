// The transform by h kron H, for a matrix h of signs and a Sylvester H, in one pass over memory.
//
// h is applied by the method of the four Russians: the eight signed sums of each four inputs are
// tabled, and an output then takes one entry from each table.
#pragma once

#include "../simd/panels.h"
#include "butterflies.h"
#include "signs.h"

namespace sketch::cpu {
namespace {

// Two outputs of four vectors give the adders eight chains.
constexpr int kMixRows = 2, kMixVectors = 4, kMixSums = 8;

// Of any terms, half have one sign. So an output's terms are listed in runs of half of those left,
// and only a run has a sign to load.
constexpr int64_t run_of(int64_t left) { return (left + 1) / 2; }

// Whether a run subtracts; or where a term's sum stands in the tables, in units of 8 bytes.
using MixCode = uint16_t;

template <class T>
SKETCH_INLINE void table_sums(const T* x, int64_t stride, Factors<T> factors, T* table) {
  SKETCH_UNROLL
  for (int v = 0; v < kMixVectors; ++v) {
    Vec<T> in[4];
    SKETCH_UNROLL
    for (int i = 0; i < 4; ++i) in[i] = load(x + i * stride + v * kLanes<T>) * factors.scale;
    if (factors.before) {
      SKETCH_UNROLL
      for (int i = 0; i < 4; ++i) in[i] *= load(factors.before + i * stride + v * kLanes<T>);
    }
    const Vec<T> first[2] = {in[0] + in[1], in[0] - in[1]};
    const Vec<T> second[2] = {in[2] + in[3], in[2] - in[3]};
    SKETCH_UNROLL
    for (int i = 0; i < kMixSums; ++i) {
      const Vec<T> left = first[i & 1], right = second[i >> 1 & 1];
      store(table + (i * kMixVectors + v) * kLanes<T>, i & 4 ? left - right : left + right);
    }
  }
}

template <class T>
SKETCH_INLINE void mix_rows(const MixCode*& code, int64_t groups, const T* table, T* y,
                            int64_t stride) {
  Vec<T> sums[kMixRows][kMixVectors] = {};
  for (int64_t left = groups; left > 0; left -= run_of(left)) {
    Vec<T> signs[kMixRows];
    SKETCH_UNROLL
    for (int u = 0; u < kMixRows; ++u) signs[u] = splat(sign_of<T>(*code++));
    for (const MixCode* const end = code + run_of(left) * kMixRows; code < end;) {
      SKETCH_UNROLL
      for (int u = 0; u < kMixRows; ++u) {
        const T* const sum = table + *code++ * (8 / sizeof(T));
        SKETCH_UNROLL
        for (int v = 0; v < kMixVectors; ++v)
          sums[u][v] = mul_add(load(sum + v * kLanes<T>), signs[u], sums[u][v]);
      }
    }
  }
  SKETCH_UNROLL
  for (int u = 0; u < kMixRows; ++u) {
    SKETCH_UNROLL
    for (int v = 0; v < kMixVectors; ++v) store(y + u * stride + v * kLanes<T>, sums[u][v]);
  }
}

// In the order in which mix_rows reads them.
inline const MixCode* mix_codes(Workspace& workspace, const bool* negative, int64_t order) {
  const int64_t groups = order / 4;
  int64_t length = groups;
  for (int64_t left = groups; left > 0; left -= run_of(left)) ++length;
  MixCode* const codes = workspace.take<MixCode>(order * length);
  std::vector<MixCode> by_sign[2];
  for (int64_t i = 0; i < order; ++i) {
    for (int64_t g = 0; g < groups; ++g) {
      const bool* const s = negative + i * order + 4 * g;
      const int sum = (s[0] != s[1]) | (s[2] != s[3]) << 1 | (s[0] != s[2]) << 2;
      by_sign[s[0]].push_back(MixCode((g * kMixSums + sum) * kMixVectors * kVectorBytes / 8));
    }
    MixCode* code = codes + i / kMixRows * kMixRows * length + i % kMixRows;
    for (int64_t left = groups; left > 0; left -= run_of(left)) {
      const bool subtracts = by_sign[1].size() > by_sign[0].size();
      *code = subtracts;
      for (int64_t t = 0; t < run_of(left); ++t, by_sign[subtracts].pop_back())
        *(code += kMixRows) = by_sign[subtracts].back();
      code += kMixRows;
    }
  }
  return codes;
}

template <class T>
void kronecker(const Context& context, const KroneckerParams& p) {
  constexpr int64_t kWidth = kMixVectors * kLanes<T>;
  static_assert(kWidth <= 1 << kMinKroneckerBits);
  const int64_t order = p.order, groups = order / 4, inner = int64_t{1} << p.bits;
  const int64_t length = order * inner;
  const MixCode* const codes = mix_codes(context.workspace, p.negative, order);
  const auto after = [&](const void* array, int64_t row) {
    return Lookahead::over<T>({array, Dtype{}, p.count, length, length, 1},
                              {row + 1, 1, 0, length});
  };
  const int64_t workers = workers_for(context, p.count * length * sizeof(T));
  const PerWorker<T> tables(context, workers, groups * kMixSums * kWidth);
  const SignTable<T> signs(context.workspace, p.signs, 0);
  share(context, p.count, workers, [&](int64_t worker, Range rows) {
    T* const table = tables[worker];
    for (int64_t row = rows.begin; row < rows.end; ++row) {
      const T* const x = static_cast<const T*>(p.x) + row * length;
      T* const y = static_cast<T*>(p.y) + row * length;
      Lookahead next_x = after(p.x, row), next_y = after(p.y, row);
      const Factors<T> factors(T(p.scale), signs.before(row * length));
      for (int64_t col = 0; col < inner; col += kWidth) {
        for (int64_t g = 0; g < groups; ++g) {
          const int64_t at = 4 * g * inner + col;
          table_sums(x + at, inner, factors.for_first_sweep(at), table + g * kMixSums * kWidth);
        }
        const MixCode* code = codes;
        for (int64_t i = 0; i < order; i += kMixRows) {
          next_x.template advance<kMixRows * kWidth * sizeof(T)>();
          mix_rows(code, groups, table, y + i * inner + col, inner);
        }
      }
      hadamard<T>(y, y, length, 1, p.bits, 1, next_y, nullptr, signs.after(row * length));
    }
  });
}

void run_kronecker(const Context& context, const KroneckerParams& p) {
  with_acc_type(p.dtype, [&](auto type) { kronecker<decltype(type)>(context, p); });
}

}  // namespace
}  // namespace sketch::cpu
