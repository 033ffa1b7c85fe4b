// Y = A X for an X of few columns. BLAS would pack A first, which costs as much as the product.
#pragma once

#include "panels.h"
#include "products.h"

namespace sketch::cpu {
namespace {

template <class T, int Vectors>
struct ThinTiles {
  // Adds the terms from `first` on to whole tiles of rows.
  static void run(const Matrix& a, Range rows, int64_t first, int64_t depth, const T* x, T* y,
                  int64_t width) {
    for (int64_t i = rows.begin; i < rows.end; i += kTileRows) {
      const T* const left = a.at<T>(i, first);
      if (a.row_stride == 1) {  // each tile fetches a line for its share of the columns
        constexpr int kTilesInLine = greater<int>(kLineBytes / sizeof(T) / kTileRows, 1);
        for (int64_t t = i / kTileRows % kTilesInLine; t < depth; t += kTilesInLine)
          prefetch(left + t * a.col_stride, kColumnPrefetchBytes / 4, 1);
      }
      product_tile<T, Vectors>(left, a.row_stride, a.col_stride, {x + first * width, width},
                               {y + i * width, width}, depth, true);
    }
  }
};

void run_thin_product(const Context& context, const ThinProductParams& p) {
  with_acc_type(p.a.dtype, [&](auto type) {
    using T = decltype(type);
    const Matrix& a = p.a;
    const T* const x = static_cast<const T*>(p.x);
    T* const y = static_cast<T*>(p.y);
    const Panels<T> panels(p.width);
    const int64_t depth = a.row_major() ? kThinRowDepth : kThinColumnDepth;
    // The rows of A that several panels read again, or those of Y that several terms add to.
    const int64_t height = a.row_major() ? kThinRowHeight : kThinSumBytes / sizeof(T) / p.width;
    const int64_t workers = workers_for(context, a.rows * a.cols * sizeof(T));
    const int64_t whole = a.rows / kTileRows * kTileRows;
    std::fill_n(y + whole * p.width, (a.rows - whole) * p.width, T{});
    share(context, whole / kTileRows, workers, [&](int64_t, Range tiles) {
      for (int64_t row = tiles.begin * kTileRows, end; row < tiles.end * kTileRows; row = end) {
        end = lesser(row + round_up(height + 1, kTileRows), tiles.end * kTileRows);
        std::fill_n(y + row * p.width, (end - row) * p.width, T{});
        for (int64_t t = 0; t < a.cols; t += depth) {
          for (int64_t j = 0; j < panels.count; ++j) {
            const int64_t col = panels.begin(j);
            tile_for<T, ThinTiles>(panels.end(j) - col)(a, {row, end}, t, lesser(depth, a.cols - t),
                                                        x + col, y + col, p.width);
          }
        }
      }
    });
    for (int64_t t = 0; whole < a.rows && t < a.cols; ++t) {
      for (int64_t i = whole; i < a.rows; ++i)
        add_scaled(y + i * p.width, x + t * p.width, *a.at<T>(i, t), p.width);
    }
  });
}

void run_sparse_thin_product(const Context& context, const SparseThinProductParams& p) {
  with_acc_type(p.a.dtype, [&](auto type) {
    using T = decltype(type);
    constexpr int kLine = kLineBytes / sizeof(T), kVectors = kLine / kLanes<T>;
    const Csr a = p.a;
    const int64_t width = p.width, count = a.starts[a.rows];
    const T *const values = static_cast<const T*>(a.values), *const x = static_cast<const T*>(p.x);
    const int64_t workers = workers_for(context, (count + a.rows) * width * sizeof(T));
    const int64_t tasks = workers * kTasksPerWorker;
    deal(context, tasks, workers, [&](int64_t, int64_t task) {
      const Range rows = piece(a.rows, tasks, task);
      for (int64_t i = rows.begin; i < rows.end; ++i) {
        for (int64_t col = 0; col < width; col += kLine) {
          Vec<T> sums[kVectors] = {};
          for (int64_t at = a.starts[i], end = a.starts[i + 1]; at < end; ++at) {
            __builtin_prefetch(x + a.columns[lesser(at + kThinSparseLead, count - 1)] * width +
                               col);
            const T* const row = x + a.columns[at] * width + col;
            SKETCH_UNROLL
            for (int v = 0; v < kVectors; ++v)
              sums[v] = mul_add(splat(values[at]), load(row + v * kLanes<T>), sums[v]);
          }
          SKETCH_UNROLL
          for (int v = 0; v < kVectors; ++v)
            store(static_cast<T*>(p.y) + i * width + col + v * kLanes<T>, sums[v]);
        }
      }
    });
  });
}

}  // namespace
}  // namespace sketch::cpu
