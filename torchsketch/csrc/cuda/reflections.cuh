// Folds blocks of rows into a triangle by Householder reflections, as LAPACK's tpqrt does.
//
// A lane owns two whole columns of the block and of the triangle. So no sum crosses lanes: only the
// column of the reflection goes round. And a lane can rescale its columns alone as their entries
// grow, which keeps every square in range with no second read.
#pragma once

#include "reciprocals.cuh"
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

// A triangle that another team has left: in shared memory, or by an earlier launch.
template <bool kIsShared>
struct StoredTriangle {
  const double* data;
  int pitch;

  SKETCH_DEVICE double at(int row, int col) const { return get(data + row * pitch + col); }

  // So many entries of a column from `top` on, and zeros after them.
  SKETCH_DEVICE void load(int top, int col, int count, double (&entries)[kFoldRows]) const {
    const double* next = data + top * pitch + col;
    SKETCH_UNROLL
    for (int i = 0; i < kFoldRows; ++i, next += pitch) entries[i] = i < count ? get(next) : 0;
  }

  SKETCH_DEVICE static double get(const double* entry) { return kIsShared ? *entry : read(entry); }
};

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
  // Another triangle in shared memory, which is so many doubles further on.
  SKETCH_DEVICE StoredTriangle<true> beside(int distance) const {
    return {triangle_ + distance, pitch_};
  }
  SKETCH_DEVICE void move(int distance) { triangle_ += distance; }
  SKETCH_DEVICE int height(int h) const { return lesser(column[h] + 1, n_); }
  SKETCH_DEVICE static int as_level(double stored) { return int(bit_cast<int64_t>(stored)); }

  // Of the two values that each lane has for its columns, that for column j.
  SKETCH_DEVICE double from_owner(int j, const double (&values)[2]) const {
    return j < lows_ ? team_.from(j - lows_ + team_.width, values[0])
                     : team_.from(j - lows_, values[1]);
  }

  // Starts as a copy of another triangle if that is `present`, and otherwise empty.
  SKETCH_DEVICE void start(bool present, StoredTriangle<false> other) {
    SKETCH_UNROLL
    for (int h = 0; h < 2; ++h) {
      const bool own = present && column[h] >= 0;
      tail[h] = own ? other.at(n_, column[h]) : 0;
      level[h] = own ? as_level(other.at(n_ + 1, column[h])) : 0;
      SKETCH_ROLLED
      for (int top = 0; top < height(h); top += kFoldRows) {
        double entries[kFoldRows];
        other.load(top, column[h], own ? height(h) - top : 0, entries);
        SKETCH_UNROLL
        for (int i = 0; i < kFoldRows; ++i) {
          if (top + i < height(h)) at(top + i, column[h]) = entries[i];
        }
      }
    }
  }

  SKETCH_DEVICE void clear() {
    SKETCH_UNROLL
    for (int h = 0; h < 2; ++h) {
      SKETCH_ROLLED
      for (int i = 0; i < height(h); ++i) at(i, column[h]) = 0;
      tail[h] = 0;
      level[h] = 0;
    }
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
    add_to_tails(block);
  }

  // While the triangle is that of a Gram matrix: adds the products of the block.
  SKETCH_DEVICE void add_products(const RowBlock& block) {
    int j = 0;
    SKETCH_ROLLED
    for (; j < lesser(lows_, n_); ++j) multiply<0>(block, j);
    SKETCH_ROLLED
    for (; j < n_; ++j) multiply<1>(block, j);
    add_to_tails(block);
  }

  // Folds another triangle into this one, in those teams for which one is `present`.
  template <bool kIsShared>
  SKETCH_DEVICE void join(bool present, StoredTriangle<kIsShared> other) {
    if (!__any_sync(kWholeWarp, present)) return;
    double half[2], tails[2];
    int rows[2], levels[2];
    SKETCH_UNROLL
    for (int h = 0; h < 2; ++h) {
      rows[h] = present ? height(h) : 0;
      levels[h] = rows[h] ? as_level(other.at(n_ + 1, column[h])) : 0;
      tails[h] = rows[h] ? other.at(n_, column[h]) : 0;
    }
    SKETCH_UNROLL
    for (int h = 0; h < 2; ++h) {
      raise(h, levels[h]);
      half[h] = power_of_two(root_exponent(levels[h]) - root_exponent(level[h]));
      if (levels[h]) tail[h] += tails[h] * half[h] * half[h] * half[h] * half[h];
    }
    SKETCH_ROLLED
    for (int top = 0; top < n_; top += kFoldRows) {
      RowBlock block;
      SKETCH_UNROLL
      for (int h = 0; h < 2; ++h) other.load(top, column[h], rows[h] - top, block[h]);
      SKETCH_UNROLL
      for (int h = 0; h < 2; ++h) {
        if (half[h] == 1) continue;
        SKETCH_UNROLL
        for (int i = 0; i < kFoldRows; ++i) block[h][i] = block[h][i] * half[h] * half[h];
      }
      // The first columns of a triangle end in the upper half of the block.
      const int end = lesser(top + kFoldRows / 2, lesser(lows_, n_));
      int j = top;
      SKETCH_ROLLED
      for (; j < end; ++j) reflect<0, kFoldRows / 2>(block, j);
      fold(block, j);
    }
  }

 private:
  SKETCH_DEVICE void add_to_tails(const RowBlock& block) {
    SKETCH_UNROLL
    for (int h = 0; h < 2; ++h) {
      if (column[h] >= n_) tail[h] += dot(block[h], block[h]);
    }
  }

  // In two chains, which halves both the wait and the rounding.
  template <int Rows>
  SKETCH_DEVICE static double dot(const double (&x)[Rows], const double (&y)[kFoldRows]) {
    double even = x[0] * y[0], odd = x[1] * y[1];
    SKETCH_UNROLL
    for (int i = 2; i < Rows; i += 2) {
      even = fma(x[i], y[i], even);
      odd = fma(x[i + 1], y[i + 1], odd);
    }
    return even + odd;
  }

  // Hands column j of the block to the team. It is the `Own` one of its lane.
  template <int Own, int Rows>
  SKETCH_DEVICE void broadcast(const RowBlock& block, int j, double (&v)[Rows]) const {
    auto* const pairs = reinterpret_cast<Aligned<double, 2>*>(pivot_);
    if (column[Own] == j) {
      SKETCH_UNROLL
      for (int i = 0; i < Rows; i += 2) pairs[i / 2] = {{block[Own][i], block[Own][i + 1]}};
    }
    __syncwarp();
    SKETCH_UNROLL
    for (int i = 0; i < Rows; i += 2) {
      const Aligned<double, 2> pair = pairs[i / 2];
      v[i] = pair.at[0], v[i + 1] = pair.at[1];
    }
  }

  template <int Own>
  SKETCH_DEVICE void multiply(const RowBlock& block, int j) {
    double v[kFoldRows];
    broadcast<Own>(block, j, v);
    __syncwarp();
    SKETCH_UNROLL
    for (int h = Own; h < 2; ++h) {
      const double product = dot(v, block[h]);
      if (column[h] >= j) at(j, column[h]) += product;
    }
  }

  // Lower columns are done once `Own` is the second. What a lane makes of a column that is done is
  // never used. Column j is zero below so many `Rows`, which the reflection then leaves alone.
  template <int Own, int Rows = kFoldRows>
  SKETCH_DEVICE void reflect(RowBlock& block, int j) {
    double v[Rows], dots[2], row[2], entry[2];
    broadcast<Own>(block, j, v);
    const double r = at(j, j);
    SKETCH_UNROLL
    for (int h = Own; h < 2; ++h) row[h] = at(j, greater(column[h], j));
    __syncwarp();
    SKETCH_UNROLL
    for (int h = Own; h < 2; ++h) dots[h] = dot(v, block[h]);
    const double squares = team_.from(j - lows_ + (Own ? 0 : team_.width), dots[Own]);
    const double total = fma(r, r, squares);
    // A team with nothing to fold must not write: another may be reading its triangle.
    const bool folds = total > kFoldFloor && squares != 0;
    const double inverse = reciprocal_root(total), norm = root_of(total, inverse);
    SKETCH_UNROLL
    for (int h = Own; h < 2; ++h) {
      entry[h] = fma(row[h], r, dots[h]) * inverse;
      if (folds && column[h] >= j) at(j, column[h]) = column[h] == j ? norm : entry[h];
    }
    // A row of the block that leads changes places with that of the triangle.
    double lead = r, pivot_row[2] = {row[Own], row[1]};
    int place = -1;
    if (squares > kPivotLead * r * r && folds) {
      place = leading_place(v, r);
      lead = entry_at(v, place, r);
      SKETCH_UNROLL
      for (int h = Own; h < 2; ++h) {
        const double of_pivot = entry_at(block[h], place, row[h]);
        pivot_row[h] = lead < 0 ? -of_pivot : of_pivot;
      }
    }
    const double unit = -reciprocal(norm + fabs(lead));
    SKETCH_UNROLL
    for (int h = Own; h < 2; ++h) {
      const double share = folds ? (pivot_row[h] + entry[h]) * unit : 0;
      row[h] = fma(share, r, row[h]);
      SKETCH_UNROLL
      for (int i = 0; i < Rows; ++i) block[h][i] = fma(share, v[i], block[h][i]);
    }
    if (place < 0) return;
    SKETCH_UNROLL
    for (int h = Own; h < 2; ++h) {
      SKETCH_UNROLL
      for (int i = 0; i < Rows; ++i) block[h][i] = i == place ? row[h] : block[h][i];
    }
  }

  // Of the largest entry, or -1 unless that leads r.
  template <int Rows>
  SKETCH_DEVICE static int leading_place(const double (&v)[Rows], double r) {
    // The high word of a double orders it well enough, and costs no float64 arithmetic.
    unsigned best = bit_cast<uint2>(sqrt(kPivotLead) * r).y;
    int place = -1;
    SKETCH_UNROLL
    for (int i = 0; i < Rows; ++i) {
      const unsigned size = bit_cast<uint2>(v[i]).y & 0x7fffffffu;
      place = size > best ? i : place;
      best = greater(size, best);
    }
    return place;
  }

  // Registers have no index, so each entry is looked at.
  template <int Rows>
  SKETCH_DEVICE static double entry_at(const double (&entries)[Rows], int place, double otherwise) {
    SKETCH_UNROLL
    for (int i = 0; i < Rows; ++i) otherwise = i == place ? entries[i] : otherwise;
    return otherwise;
  }

  const Team team_;
  const int n_, lows_, pitch_;
  double* const pivot_;
  double* triangle_;
};

}  // namespace sketch::cuda
