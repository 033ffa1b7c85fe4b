// Folds blocks of rows into a triangle by Householder reflections, as LAPACK's tpqrt does.
//
// A lane owns two whole columns of the block and of the triangle. So no sum crosses lanes: only the
// column of the reflection goes round. And a lane can rescale its columns alone as their entries
// grow, which keeps every square in range with no second read.
#pragma once

#include "team.cuh"

namespace sketch::cuda {

// The level of a column is the exponent of its largest entry so far, plus kUnitLevel. It is 0 while
// there are only zeros.
constexpr int kUnitLevel = 4096, kNotFiniteLevel = 2 * kUnitLevel;
constexpr int kUnitStep = 400;  // so that the largest entry stays within kFoldRange

SKETCH_DEVICE int level_of_words(unsigned high, unsigned low) {
  const int field = high >> 20;
  return (high | low) == 0 ? 0 : field == 2047 ? kNotFiniteLevel : field - 1023 + kUnitLevel;
}

SKETCH_DEVICE int level_of(double x) {
  const uint2 words = bit_cast<uint2>(x);
  return level_of_words(words.y & 0x7fffffffu, words.x);
}

// The exponent of the root of the unit in which a column of this level is held.
SKETCH_DEVICE int root_exponent(int level) {
  if (level == 0 || level >= kNotFiniteLevel) return 0;
  constexpr int kSteps = kUnitLevel / kUnitStep;
  const unsigned lifted = level - kUnitLevel + kSteps * kUnitStep + kUnitStep / 2;
  return (int(lifted / kUnitStep) - kSteps) * (kUnitStep / 2);
}

using RowBlock = double[2][kFoldRows];

class Folder {
 public:
  // The first is the lower, and is -1 where there is none.
  int column[2], level[2];
  double tail[2];

  SKETCH_DEVICE Folder(const FoldLayout& layout, const Team& team, double* pivot, double* triangle)
      : team_(team),
        n_(layout.n),
        lows_(layout.cols - team.width),
        pitch_(layout.teams * layout.cols),
        pivot_(pivot),
        triangle_(triangle) {
    column[0] = team.exists ? team.rank + lows_ - team.width : -1;
    column[1] = team.exists ? team.rank + lows_ : -1;
  }

  SKETCH_DEVICE double& at(int row, int col) const { return triangle_[row * pitch_ + col]; }
  // Of another triangle in shared memory, which is so many doubles further on.
  SKETCH_DEVICE double beside(int distance, int row, int col) const {
    return triangle_[distance + row * pitch_ + col];
  }
  SKETCH_DEVICE void move(int distance) { triangle_ += distance; }
  SKETCH_DEVICE int height(int h) const { return lesser(column[h] + 1, n_); }
  SKETCH_DEVICE static int as_level(double stored) { return int(bit_cast<int64_t>(stored)); }

  // Starts as a copy of the triangle whose entries `get` gives if `present`, and otherwise empty.
  template <class Get>
  SKETCH_DEVICE void start(bool present, Get get) {
    SKETCH_UNROLL
    for (int h = 0; h < 2; ++h) {
      const bool own = present && column[h] >= 0;
      SKETCH_ROLLED
      for (int i = 0; i < height(h); ++i) at(i, column[h]) = own ? get(i, column[h]) : 0;
      tail[h] = own ? get(n_, column[h]) : 0;
      level[h] = own ? as_level(get(n_ + 1, column[h])) : 0;
    }
  }

  SKETCH_DEVICE void clear() {
    start(false, [](int, int) { return 0.0; });
  }

  // Completes the triangle in shared memory, for other lanes to read.
  SKETCH_DEVICE void publish() const {
    SKETCH_UNROLL
    for (int h = 0; h < 2; ++h) {
      if (column[h] < 0) continue;
      at(n_, column[h]) = tail[h];
      at(n_ + 1, column[h]) = bit_cast<double>(int64_t{level[h]});
    }
  }

  // Makes room in a column for entries of this level.
  SKETCH_DEVICE void raise(int h, int wanted) {
    if (wanted <= level[h]) return;
    const int shift = root_exponent(level[h]) - root_exponent(wanted);
    level[h] = wanted;
    if (shift >= 0) return;
    const double half = power_of_two(shift);
    SKETCH_ROLLED
    for (int i = 0; i < height(h); ++i) at(i, column[h]) = at(i, column[h]) * half * half;
    tail[h] = tail[h] * half * half * half * half;
  }

  // Destroys the block, which is in the units of the triangle and is zero before column `first`.
  SKETCH_DEVICE void fold(RowBlock& block, int first) {
    int j = first;
    SKETCH_ROLLED
    for (; j < lesser(lows_, n_); ++j) reflect<0>(block, j);
    SKETCH_ROLLED
    for (; j < n_; ++j) reflect<1>(block, j);
    SKETCH_UNROLL
    for (int h = 0; h < 2; ++h) {
      if (column[h] >= n_) tail[h] += dot(block[h], block[h]);
    }
  }

  // Folds another triangle into this one, in those teams for which one is `present`.
  template <class Get>
  SKETCH_DEVICE void join(bool present, Get get) {
    if (!__any_sync(kWholeWarp, present)) return;
    double half[2];
    int rows[2];
    SKETCH_UNROLL
    for (int h = 0; h < 2; ++h) {
      rows[h] = present ? height(h) : 0;
      const int theirs = rows[h] ? as_level(get(n_ + 1, column[h])) : 0;
      raise(h, theirs);
      half[h] = power_of_two(root_exponent(theirs) - root_exponent(level[h]));
      if (theirs) tail[h] += get(n_, column[h]) * half[h] * half[h] * half[h] * half[h];
    }
    SKETCH_ROLLED
    for (int top = 0; top < n_; top += kFoldRows) {
      RowBlock block;
      SKETCH_UNROLL
      for (int h = 0; h < 2; ++h) {
        SKETCH_UNROLL
        for (int i = 0; i < kFoldRows; ++i)
          block[h][i] = top + i < rows[h] ? get(top + i, column[h]) * half[h] * half[h] : 0;
      }
      fold(block, top);
    }
  }

 private:
  // In two chains, which halves both the wait and the rounding.
  SKETCH_DEVICE static double dot(const double (&x)[kFoldRows], const double (&y)[kFoldRows]) {
    double even = x[0] * y[0], odd = x[1] * y[1];
    SKETCH_UNROLL
    for (int i = 2; i < kFoldRows; i += 2) {
      even = fma(x[i], y[i], even);
      odd = fma(x[i + 1], y[i + 1], odd);
    }
    return even + odd;
  }

  // Column j is the `Own` one of its lane. Lower columns are done once that is the second.
  template <int Own>
  SKETCH_DEVICE void reflect(RowBlock& block, int j) {
    auto* const pairs = reinterpret_cast<Aligned<double, 2>*>(pivot_);
    if (column[Own] == j) {
      SKETCH_UNROLL
      for (int i = 0; i < kFoldRows; i += 2) pairs[i / 2] = {{block[Own][i], block[Own][i + 1]}};
      pivot_[kFoldRows] = at(j, j);
    }
    __syncwarp();
    double v[kFoldRows], dots[2];
    SKETCH_UNROLL
    for (int i = 0; i < kFoldRows; i += 2) {
      const Aligned<double, 2> pair = pairs[i / 2];
      v[i] = pair.at[0], v[i + 1] = pair.at[1];
    }
    const double r = pivot_[kFoldRows];
    __syncwarp();
    SKETCH_UNROLL
    for (int h = Own; h < 2; ++h) dots[h] = dot(v, block[h]);
    const double squares = team_.from(j - lows_ + (Own ? 0 : team_.width), dots[Own]);
    const double total = fma(r, r, squares);
    // A team with nothing to fold must not write: another may be reading its triangle.
    if (!(total > kFoldFloor) || squares == 0) return;

    const double norm = sqrt(total), inverse = 1 / norm;
    double row[2], entry[2], lead = r;
    SKETCH_UNROLL
    for (int h = Own; h < 2; ++h) {
      row[h] = column[h] > j ? at(j, column[h]) : 0;
      entry[h] = fma(row[h], r, dots[h]) * inverse;
      if (column[h] >= j) at(j, column[h]) = column[h] == j ? norm : entry[h];
    }
    if (squares > kPivotLead * r * r) take_pivot<Own>(block, v, row, lead);
    const double unit = -1 / (norm + fabs(lead));
    SKETCH_UNROLL
    for (int h = Own; h < 2; ++h) {
      const double share = (row[h] + entry[h]) * unit;
      SKETCH_UNROLL
      for (int i = 0; i < kFoldRows; ++i) block[h][i] = fma(share, v[i], block[h][i]);
    }
  }

  SKETCH_DEVICE static void exchange(double& x, double& y) {
    const double given = x;
    x = y, y = given;
  }

  // Exchanges the row of the triangle with that of the block which is largest in v, if one leads.
  template <int Own>
  SKETCH_DEVICE static void take_pivot(RowBlock& block, double (&v)[kFoldRows], double (&row)[2],
                                       double& lead) {
    // The high word of a double orders it well enough, and costs no float64 arithmetic.
    unsigned best = bit_cast<uint2>(sqrt(kPivotLead) * lead).y;
    int place = -1;
    SKETCH_UNROLL
    for (int i = 0; i < kFoldRows; ++i) {
      const unsigned size = bit_cast<uint2>(v[i]).y & 0x7fffffffu;
      place = size > best ? i : place;
      best = greater(size, best);
    }
    if (place < 0) return;
    SKETCH_UNROLL
    for (int i = 0; i < kFoldRows; ++i) {
      if (i != place) continue;
      exchange(v[i], lead);
      SKETCH_UNROLL
      for (int h = Own; h < 2; ++h) exchange(block[h][i], row[h]);
    }
    SKETCH_UNROLL
    for (int h = Own; h < 2; ++h) row[h] = lead < 0 ? -row[h] : row[h];
  }

  const Team team_;
  const int n_, lows_, pitch_;
  double* const pivot_;
  double* triangle_;
};

}  // namespace sketch::cuda
