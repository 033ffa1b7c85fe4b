// Sketches along the last axis, as a layer makes them: many rows, each sketched by itself.
//
// The entries of the sketch are drawn once for all rows, and the result is written row by row.
#pragma once

#include "../hadamard/fwht.h"
#include "codes.h"

namespace sketch::cpu {
namespace {

// Each lane takes a row. `x` has a vector for each of `count` columns.
template <class A, int Nnz>
SKETCH_INLINE void scatter_lanes(const A* x, int count, const Code* codes, int any_nnz, A* sums,
                                 Lookahead& next) {
  const int nnz = Nnz ? Nnz : any_nnz;
  for (int i = 0; i < count; ++i, codes += nnz) {
    if (i * kVectorBytes % kLineBytes == 0) next.step();
    const Vec<A> column = load(x + i * kLanes<A>);
    SKETCH_UNROLL
    for (int s = 0; s < nnz; ++s) {
      A* const y = sums + int64_t{codes[s] >> 1} * kLanes<A>;
      store(y, mul_add(column, splat(sign_of<A>(codes[s])), load(y)));
    }
  }
}

// From a vector for each bucket to a row for each lane.
template <class A>
void write_lanes(const A* sums, int64_t k, A scale, int rows, A* y) {
  for (int64_t first = 0; first < k; first += kLanes<A>) {
    Vec<A> square[kLanes<A>];
    SKETCH_UNROLL
    for (int i = 0; i < kLanes<A>; ++i) square[i] = load(sums + (first + i) * kLanes<A>) * scale;
    transpose<A>(square);
    for (int i = 0; i < rows; ++i) {
      A* const out = y + i * k + first;
      first + kLanes<A> <= k ? store(out, square[i]) : store_first(out, square[i], int(k - first));
    }
  }
}

template <class T>
void countsketch_of_rows(const Context& context, const CountSketchParams& p) {
  using A = Acc<T>;
  constexpr int kSide = kLanes<A>;
  const Matrix& a = p.a;
  const Matrix transposed{a.data, a.dtype, a.cols, a.rows, 1, a.row_stride};
  const int64_t k = p.buckets.k(), d = a.cols;
  const int nnz = p.buckets.nnz;
  Code* const codes = context.workspace.take<Code>(d * nnz);
  for_code_blocks(p.buckets, 0, d, [&](int64_t first, int count, const CodeBlock& block) {
    for (int i = 0; i < count; ++i) {
      for (int s = 0; s < nnz; ++s) codes[(first + i) * nnz + s] = block.codes[s][i];
    }
  });
  const auto scatter = nnz == 1   ? scatter_lanes<A, 1>
                       : nnz == 4 ? scatter_lanes<A, 4>
                       : nnz == 8 ? scatter_lanes<A, 8>
                                  : scatter_lanes<A, 0>;

  const int64_t workers = workers_for(context, a.rows * d * sizeof(A));
  const PerWorker<A> all_sums(context, workers, round_up(k, kSide) * kSide);
  share(context, ceil_div(a.rows, kSide), workers, [&](int64_t worker, Range groups) {
    A* const sums = all_sums[worker];
    alignas(kLineBytes) A columns[kHashRows * kSide];
    for (int64_t row = groups.begin * kSide; row < groups.end * kSide; row += kSide) {
      const int rows = int(lesser<int64_t>(kSide, a.rows - row));
      Lookahead next = Lookahead::over<T>(a, {row + kSide, kSide, 0, d}), none;
      std::fill_n(sums, round_up(k, kSide) * kSide, A{});
      for (int64_t first = 0; first < d; first += kHashRows) {
        const int count = int(lesser<int64_t>(kHashRows, d - first));
        pack<T>(transposed, {first, count, row, rows}, columns, kSide, none);
        scatter(columns, count, codes + first * nnz, nnz, sums, next);
      }
      write_lanes(sums, k, A(p.buckets.scale), rows, static_cast<A*>(p.y) + row * k);
    }
  });
}

// A row is signed and transformed in blocks, of which each adds to every sample, as in srht.h.
template <class T>
void srht_of_rows(const Context& context, const SrhtParams& p) {
  using A = Acc<T>;
  const Matrix& a = p.a;
  const int64_t k = p.key.k, d = a.cols;
  const int bits =
      lesser(p.bits, greater(ceil_log2(2 * k), ceil_log2(kSrhtRowBlockBytes / sizeof(A))));
  const int64_t size = int64_t{1} << bits, blocks = ceil_div(d, size);
  const A* const signs = drawn_signs<A>(context.workspace, p.key, blocks * size);
  int32_t* const places = context.workspace.take<int32_t>(k);
  A* const factors = context.workspace.take<A>(blocks * k);
  for (int64_t i = 0; i < k; ++i) {
    const int64_t sample = sampled_row(p.key, p.bits, i);
    places[i] = int32_t(sample & (size - 1));
    for (int64_t j = 0; j < blocks; ++j) {
      factors[j * k + i] = sign_of<A>(__builtin_parityll(sample >> bits & j)) / A(std::sqrt(k));
    }
  }

  const int64_t workers = workers_for(context, a.rows * d * sizeof(A));
  const PerWorker<A> buffers(context, workers, size);
  share(context, a.rows, workers, [&](int64_t worker, Range rows) {
    A* const block = buffers[worker];
    for (int64_t row = rows.begin; row < rows.end; ++row) {
      A* const y = static_cast<A*>(p.y) + row * k;
      Lookahead next = Lookahead::over<T>(a, {row + 1, 1, 0, d});
      std::fill_n(y, k, A{});
      for (int64_t j = 0; j < blocks; ++j) {
        const int64_t count = lesser(size, d - j * size);
        const A* source = reinterpret_cast<const A*>(a.at<T>(row, j * size));
        if (!std::is_same_v<T, A> || count < size) {
          copy_row(a.at<T>(row, j * size), count, block, count);
          std::fill(block + count, block + size, A{});
          source = block;
        }
        hadamard(source, block, size, 1, bits, A{1}, next, signs + j * size);
        for (int64_t i = 0; i < k; ++i) y[i] += factors[j * k + i] * block[places[i]];
      }
    }
  });
}

void run_countsketch_of_rows(const Context& context, const CountSketchParams& p) {
  with_type(p.a.dtype, [&](auto type) { countsketch_of_rows<decltype(type)>(context, p); });
}

void run_srht_of_rows(const Context& context, const SrhtParams& p) {
  with_type(p.a.dtype, [&](auto type) { srht_of_rows<decltype(type)>(context, p); });
}

}  // namespace
}  // namespace sketch::cpu
