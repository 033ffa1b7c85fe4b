// Copies a tile of a matrix of any layout and type into rows of its accumulation type.
#pragma once

#include "simd.h"
#include "tuning.h"

namespace sketch::cpu {
namespace {

struct Tile {
  int64_t row, rows, col, cols;
};

// How many rows ahead to prefetch when `bytes` of each are read.
SKETCH_INLINE int64_t rows_ahead(int64_t bytes) { return ceil_div(kPrefetchBytes, bytes); }

// out[0 : pitch] = x[0 : cols], then zeros. `pitch` is `cols` or a whole number of vectors.
template <class T>
SKETCH_INLINE void copy_row(const T* x, int64_t cols, Acc<T>* out, int64_t pitch) {
  int64_t c = 0;
  if constexpr (std::is_same_v<T, Acc<T>>) {
    for (; c + kLanes<T> <= cols; c += kLanes<T>) store(out + c, load(x + c));
    if (c < cols && c + kLanes<T> <= pitch) {
      store(out + c, load_first(x + c, int(cols - c)));
      c += kLanes<T>;
    }
  }
  for (; c < cols; ++c) out[c] = widen(x[c]);
  for (; c < pitch; ++c) out[c] = 0;
}

// Moves the whole squares of a column-major tile by transposes in registers.
template <class T>
void pack_squares(const Matrix& a, const Tile& t, Acc<T>* out, int64_t pitch) {
  using A = Acc<T>;
  constexpr int kSide = kLanes<A>;
  const int64_t ahead = greater<int64_t>(t.rows * sizeof(T), 512);
  for (int64_t c = 0; c < t.cols; c += kSide) {
    const int live = int(lesser<int64_t>(kSide, t.cols - c));
    for (int64_t r = 0; r < t.rows; r += kSide) {
      const T* x = a.at<T>(t.row + r, t.col + c);
      Vec<A> square[kSide];
      SKETCH_UNROLL
      for (int i = 0; i < kSide; ++i) {
        square[i] = Vec<A>{};
        if (i >= live) continue;
        prefetch(x, ahead, 1);
        if constexpr (std::is_same_v<T, A>) {
          square[i] = load(x);
        } else {
          A column[kSide];
          for (int j = 0; j < kSide; ++j) column[j] = widen(x[j]);
          square[i] = load(column);
        }
        x += a.col_stride;
      }
      transpose<A>(square);
      SKETCH_UNROLL
      for (int i = 0; i < kSide; ++i) store(out + (r + i) * pitch + c, square[i]);
    }
  }
}

// Row r of the tile goes to out + r * pitch, padded with zeros.
template <class T>
void pack(const Matrix& a, Tile t, Acc<T>* out, int64_t pitch) {
  constexpr int kSide = kLanes<Acc<T>>;
  if (a.col_stride == 1 && t.cols > 1) {
    const int64_t bytes = t.cols * sizeof(T), shift = rows_ahead(bytes) * a.row_stride * sizeof(T);
    for (int64_t r = 0; r < t.rows; ++r) {
      const T* x = a.at<T>(t.row + r, t.col);
      prefetch(x, shift, bytes);
      copy_row(x, t.cols, out + r * pitch, pitch);
    }
    return;
  }
  int64_t done = 0;
  if (a.row_stride == 1 && pitch % kSide == 0) {
    done = t.rows / kSide * kSide;
    pack_squares<T>(a, {t.row, done, t.col, t.cols}, out, pitch);
    for (int64_t c = round_up(t.cols, kSide); c < pitch; c += kSide) {
      for (int64_t r = 0; r < done; ++r) store(out + r * pitch + c, Vec<Acc<T>>{});
    }
  }
  for (int64_t c = 0; c < pitch; ++c) {
    for (int64_t r = done; r < t.rows; ++r) {
      out[r * pitch + c] = c < t.cols ? widen(*a.at<T>(t.row + r, t.col + c)) : 0;
    }
  }
}

}  // namespace
}  // namespace sketch::cpu
