// Reflections and substitutions on a small row-major matrix, with its columns in the lanes.
#pragma once

#include "lanes.h"
#include "row_sums.h"

namespace sketch::cpu {
namespace {

// Rows of whole vectors.
struct Grid {
  double* data;
  int64_t pitch;

  static Grid take(Workspace& workspace, int64_t rows, int64_t cols) {
    const int64_t pitch = spread_pitch<double>(cols);
    return {workspace.take<double>(rows * pitch), pitch};
  }
  double* operator[](int64_t row) const { return data + row * pitch; }
  Grid from(int64_t row) const { return {(*this)[row], pitch}; }
  void clear(int64_t rows, int64_t cols) const {
    for (int64_t k = 0; k < cols; k += kWidth) {
      for (int64_t i = 0; i < rows; ++i) store((*this)[i] + k, Real{});
    }
  }
};

// A row or a column of a grid.
struct Line {
  const double* data;
  int64_t count, step = 1;
};

// The vectors of a row that are worked on at once.
constexpr int kStripVectors = 2;

// The sum of shares[i] rows[i], for the vectors from column k on. Its bits do not depend on Count.
template <int Count>
SKETCH_INLINE void combine(Line shares, Grid rows, int64_t k, Real (&total)[Count]) {
  constexpr int kChains = 4;
  Real sums[kChains][Count] = {};
  const auto add = [&](int64_t i, Real(&sum)[Count]) {
    const Real share = splat(shares.data[i * shares.step]);
    SKETCH_UNROLL
    for (int v = 0; v < Count; ++v) sum[v] = mul_add(share, load(rows[i] + k + v * kWidth), sum[v]);
  };
  int64_t i = 0;
  for (; i + kChains <= shares.count; i += kChains) {
    SKETCH_UNROLL
    for (int c = 0; c < kChains; ++c) add(i + c, sums[c]);
  }
  for (; i < shares.count; ++i) add(i, sums[0]);
  SKETCH_UNROLL
  for (int v = 0; v < Count; ++v) total[v] = (sums[0][v] + sums[1][v]) + (sums[2][v] + sums[3][v]);
}

// Calls f(k, sums) with that sum, for strips that cover the columns from `begin` to `end`.
template <class F>
SKETCH_INLINE void for_strips(Line shares, Grid rows, int64_t begin, int64_t end, F f) {
  int64_t k = begin / kWidth * kWidth;
  for (Real sums[kStripVectors]; k + (kStripVectors - 1) * kWidth < end;
       k += kStripVectors * kWidth)
    combine(shares, rows, k, sums), f(k, sums);
  for (Real sums[1]; k < end; k += kWidth) combine(shares, rows, k, sums), f(k, sums);
}

// out = (base - the sum of shares[i] rows[i]) factor
SKETCH_INLINE void subtract(const double* base, Line shares, Grid rows, int64_t cols, double factor,
                            double* out) {
  for_strips(shares, rows, 0, cols, [&](int64_t k, const auto& sums) {
    for (const Real& sum : sums) store(out + k, (load(base + k) - sum) * factor), k += kWidth;
  });
}

// b = r^-1 b, for an upper triangular r.
inline void back_substitute(Grid r, int64_t order, Grid b, int64_t cols) {
  for (int64_t i = order - 1; i >= 0; --i)
    subtract(b[i], {r[i] + i + 1, order - i - 1}, b.from(i + 1), cols, 1 / r[i][i], b[i]);
}

// b = r^-T b
inline void forward_substitute(Grid r, int64_t order, Grid b, int64_t cols) {
  for (int64_t i = 0; i < order; ++i)
    subtract(b[i], {r[0] + i, i, r.pitch}, b, cols, 1 / r[i][i], b[i]);
}

// I - tau [1; v] [1; v]^T, on a top row and on as many more as v has entries.
struct Reflection {
  Line v;
  double tau;

  // The one that takes column j of `rows` to zero, and is applied to them. Both are zero before
  // that column, and `room` gets v.
  static Reflection clear(double* top, Grid rows, int64_t count, int64_t j, int64_t cols,
                          double* room) {
    while (count > 0 && rows[count - 1][j] == 0) --count;
    double squares = 0;
    for (int64_t i = 0; i < count; ++i) {
      room[i] = std::exchange(rows[i][j], 0);
      squares += room[i] * room[i];
    }
    if (squares == 0) return {};
    const double lead = std::exchange(top[j], 0);
    const double norm = -std::copysign(std::sqrt(lead * lead + squares), lead);
    const double factor = 1 / (lead - norm);
    for (int64_t i = 0; i < count; ++i) room[i] *= factor;
    const Reflection made{{room, count}, (norm - lead) / norm};
    made.apply(top, rows, j, cols);
    top[j] = norm;
    return made;
  }

  void apply(double* top, Grid rows, int64_t begin, int64_t end) const {
    const Line own = v;
    if (own.count == 0) return;
    for_strips(own, rows, begin, end, [&](int64_t k, auto& sums) {
      for (size_t s = 0; s < std::size(sums); ++s) {
        const Real old = load(top + k + s * kWidth);
        sums[s] = (old + sums[s]) * -tau;
        store(top + k + s * kWidth, old + sums[s]);
      }
      for (int64_t i = 0; i < own.count; ++i) {
        const Real share = splat(own.data[i]);
        double* at = rows[i] + k;
        for (const Real& sum : sums) store(at, mul_add(share, sum, load(at))), at += kWidth;
      }
    });
  }
};

// The squares of the columns in the vector that begins at column k.
SKETCH_INLINE Real column_squares(Grid rows, int64_t count, int64_t k) {
  Real squares{};
  for (int64_t i = 0; i < count; ++i) squares = add_square(load(rows[i] + k), squares);
  return squares;
}

}  // namespace
}  // namespace sketch::cpu
