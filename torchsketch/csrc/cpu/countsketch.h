// CountSketch and sparse sign sketches of a dense matrix, and their adjoint.
#pragma once

#include "codes.h"
#include "panels.h"

namespace sketch::cpu {
namespace {

// Adds `count` rows of x into their buckets. A row is `Vectors` vectors, held in registers, or
// any `width` if that is 0. `shift` is how far ahead to prefetch x, if at all.
template <class A, int Vectors>
void scatter_rows(const A* x, int64_t stride, int64_t shift, int count, const CodeBlock& block,
                  int nnz, A* sums, int64_t width) {
  if (Vectors) width = Vectors * kLanes<A>;
  for (int i = 0; i < count; ++i, x += stride) {
    if (shift) prefetch(x, shift, width * sizeof(A));
    Vec<A> row[Vectors + 1];
    SKETCH_UNROLL
    for (int v = 0; v < Vectors; ++v) row[v] = load(x + v * kLanes<A>);
    for (int s = 0; s < nnz; ++s) {
      const Code code = block.codes[s][i];
      A* const y = sums + (code >> 1) * width;
      if (!Vectors) add_scaled(y, x, sign_of<A>(code), width);
      const Vec<A> sign = splat(sign_of<A>(code));
      SKETCH_UNROLL
      for (int v = 0; v < Vectors; ++v) {
        store(y + v * kLanes<A>, mul_add(row[v], sign, load(y + v * kLanes<A>)));
      }
    }
  }
}

template <class A>
void scatter_column(const A* x, int64_t stride, int64_t, int count, const CodeBlock& block, int nnz,
                    A* sums, int64_t) {
  for (int s = 0; s < nnz; ++s) {
    for (int i = 0; i < count; ++i) {
      sums[block.codes[s][i] >> 1] += sign_of<A>(block.codes[s][i]) * x[i * stride];
    }
  }
}

template <class A>
auto scatter_for(int64_t width) {
  switch (width / kLanes<A>) {
    case 0: return scatter_column<A>;
    case 1: return scatter_rows<A, 1>;
    case 2: return scatter_rows<A, 2>;
    case 4: return scatter_rows<A, 4>;
    case 8: return scatter_rows<A, 8>;
    default: return scatter_rows<A, 0>;
  }
}

// Reads A in order and adds each row into a panel of y that fits the cache, if any does.
template <class T>
void scatter(const Context& context, const CountSketchParams& p) {
  using A = Acc<T>;
  const Matrix& a = p.a;
  const int64_t k = p.buckets.k(), fits = cache_budget(context.cache_bytes) / k;
  const PanelPlan plan = plan_panels<A>(context, a, k, lesser<int64_t>(fits, 2048));
  const int64_t width = plan.width, bytes = width * sizeof(A);
  const auto add_rows = scatter_for<A>(width);
  const PerWorker<A> staging(context, plan.workers, kHashRows * width);
  sum_panels(context, plan, a, k, A(p.buckets.scale), static_cast<A*>(p.y),
             [&](int64_t worker, const Tile& t, A* sums) {
    const bool in_place = std::is_same_v<T, A> && a.row_major() && t.cols == width;
    for_code_blocks(p.buckets, t.row, t.row + t.rows,
                    [&](int64_t row, int count, const CodeBlock& block) {
      for (int s = 0; bytes > fits && s < p.buckets.nnz; ++s) {
        for (int i = 0; i < count; ++i) prefetch(sums, (block.codes[s][i] >> 1) * bytes, bytes);
      }
      if (in_place) {
        add_rows(a.at<A>(row, t.col), a.row_stride, rows_ahead(bytes) * a.row_stride * sizeof(A),
                 count, block, p.buckets.nnz, sums, width);
      } else {
        pack<T>(a, {row, count, t.col, t.cols}, staging[worker], width);
        add_rows(staging[worker], width, 0, count, block, p.buckets.nnz, sums, width);
      }
    });
  });
}

// The rows of each bucket, in order: twice the row, plus one if it subtracts.
struct BucketLists {
  const uint32_t* entries;
  const uint32_t* ends;
};

// A counting sort. Hashing twice is cheaper than storing the codes.
inline BucketLists sort_by_bucket(const Context& context, const Buckets& buckets, int64_t rows) {
  const int64_t k = buckets.k(), total = rows * buckets.nnz;
  const int64_t workers = std::clamp<int64_t>(total / k, 1, workers_for(context, total * 16));
  const PerWorker<uint32_t> cursors(context, workers, k);
  uint32_t* const entries = context.workspace.take<uint32_t>(total);
  const auto visit = [&](auto f) {
    share(context, rows, workers, [&](int64_t worker, Range r) {
      uint32_t* const cursor = cursors[worker];
      for_code_blocks(buckets, r.begin, r.end, [&](int64_t row, int count, const CodeBlock& block) {
        for (int s = 0; s < buckets.nnz; ++s) {
          for (int i = 0; i < count; ++i) {
            f(cursor[block.codes[s][i] >> 1], uint32_t(row + i) << 1 | (block.codes[s][i] & 1));
          }
        }
      });
    });
  };
  for (int64_t worker = 0; worker < workers; ++worker) std::fill_n(cursors[worker], k, 0u);
  visit([](uint32_t& count, uint32_t) { ++count; });
  uint32_t seen = 0;
  for (int64_t bucket = 0; bucket < k; ++bucket) {
    for (int64_t worker = 0; worker < workers; ++worker) {
      seen += std::exchange(cursors[worker][bucket], seen);
    }
  }
  visit([entries](uint32_t& cursor, uint32_t entry) { entries[cursor++] = entry; });
  return {entries, cursors[workers - 1]};
}

// Writes y in order, and fetches the rows of each bucket from wherever they are.
template <class T>
void gather(const Context& context, const CountSketchParams& p) {
  using A = Acc<T>;
  const Matrix& a = p.a;
  const int64_t n = a.cols, k = p.buckets.k(), bytes = n * sizeof(T);
  const BucketLists lists = sort_by_bucket(context, p.buckets, a.rows);
  const int64_t last = a.rows * p.buckets.nnz - 1, ahead = rows_ahead(bytes);
  const A scale = A(p.buckets.scale);
  share(context, k, workers_for(context, (a.rows + k) * bytes), [&](int64_t, Range r) {
    int64_t e = r.begin ? lists.ends[r.begin - 1] : 0;
    for (int64_t bucket = r.begin; bucket < r.end; ++bucket) {
      A* const y = static_cast<A*>(p.y) + bucket * n;
      std::fill_n(y, n, A{});
      prefetch(y, n * sizeof(A), lesser<int64_t>(n * sizeof(A), kPrefetchBytes));
      for (; e < lists.ends[bucket]; ++e) {
        const T* const next = a.at<T>(lists.entries[lesser(e + ahead, last)] >> 1, 0);
        prefetch(next, 0, lesser(bytes, kPrefetchBytes));
        const uint32_t entry = lists.entries[e];
        add_scaled(y, a.at<T>(entry >> 1, 0), scale * sign_of<A>(entry), n);
      }
    }
  });
}

// Scatter while a panel of y that is worth reading fits the cache, and gather past that.
template <class T>
bool prefers_gather(const Context& context, const CountSketchParams& p) {
  if (!p.a.row_major() || p.a.rows * p.buckets.nnz > kMaxK) return false;
  if (context.forced != Kernel::kAuto) return context.forced == Kernel::kGather;
  const int64_t bytes = p.a.cols * sizeof(Acc<T>);
  const int64_t fits = cache_budget(context.cache_bytes) / p.buckets.k();
  if (bytes < kGatherRowBytes || fits >= bytes) return false;
  return fits < (p.buckets.nnz == 1 ? 4 * kGatherRowBytes : kLineBytes);
}

void run_countsketch(const Context& context, const CountSketchParams& p) {
  with_type(p.a.dtype, [&](auto type) {
    using T = decltype(type);
    prefers_gather<T>(context, p) ? gather<T>(context, p) : scatter<T>(context, p);
  });
}

void run_countsketch_adjoint(const Context& context, const AdjointParams& p) {
  with_acc_type(p.y.dtype, [&](auto type) {
    using A = decltype(type);
    const int64_t n = p.y.cols;
    share(context, p.rows, workers_for(context, p.rows * n * sizeof(A)), [&](int64_t, Range r) {
      for_code_blocks(p.buckets, r.begin, r.end,
                      [&](int64_t row, int count, const CodeBlock& block) {
        A* const x = static_cast<A*>(p.x) + row * n;
        std::fill_n(x, count * n, A{});
        for (int s = 0; s < p.buckets.nnz; ++s) {
          for (int i = 0; i < count; ++i) {
            const Code code = block.codes[s][i];
            add_scaled(x + i * n, p.y.at<A>(code >> 1, 0), A(p.buckets.scale) * sign_of<A>(code),
                       n);
          }
        }
      });
    });
  });
}

}  // namespace
}  // namespace sketch::cpu
