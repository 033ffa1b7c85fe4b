// The triangle of each short float32 member by way of its Gram matrix in float64, with under half
// the arithmetic of a fold. A member for which that has too few digits is flagged, and folded.
#pragma once

#include "fold_finish.cuh"
#include "fold_rows.cuh"

namespace sketch::cuda {

// Cholesky's method, in place. A pivot that is not positive leaves NaN, and so does a column whose
// squares are not safely in range.
SKETCH_DEVICE void factorise_products(Folder& folder, int n) {
  SKETCH_UNROLL
  for (int h = 0; h < 2; ++h) {
    const int c = folder.column[h];
    folder.level[h] = kUnitLevel;
    if (c < 0) continue;
    const double squares = c < n ? folder.at(c, c) : folder.tail[h];
    const bool is_in_range =
        squares >= 1 / kFoldRange / kFoldRange && squares <= kFoldRange * kFoldRange;
    if (!is_in_range) folder.at(0, c) = NAN;
  }
  SKETCH_ROLLED
  for (int j = 0; j < n; ++j) {
    __syncwarp();
    double entries[2];
    SKETCH_UNROLL
    for (int h = 0; h < 2; ++h) entries[h] = folder.at(j, greater(folder.column[h], j));
    SKETCH_ROLLED
    for (int i = 0; i < j; ++i) {
      const double above = folder.at(i, j);
      SKETCH_UNROLL
      for (int h = 0; h < 2; ++h) {
        entries[h] = fma(-above, folder.at(i, greater(folder.column[h], j)), entries[h]);
      }
    }
    const double inverse = reciprocal_root(folder.from_owner(j, entries));
    SKETCH_UNROLL
    for (int h = 0; h < 2; ++h) {
      const double entry = entries[h] * inverse;
      if (folder.column[h] >= j) folder.at(j, folder.column[h]) = entry;
      if (folder.column[h] >= n) folder.tail[h] = fma(-entry, entry, folder.tail[h]);
    }
  }
}

static __global__ void __launch_bounds__(kFoldWarps* kWarp, kFoldBlocks)
    member_gram_kernel(FoldArgs args) {
  FoldTask task(args.layout);
  task.take(args, args.first_block + blockIdx.x);
  task.folder.clear();
  const int rows = args.stage.share;
  const RowReader<float> reader(args, task, task.live ? rows : 0);
  SKETCH_ROLLED
  for (int done = 0; done < rows; done += kFoldRows) {
    RowBlock block;
    reader.load(done, block);
    if (args.p.weights.data) {
      SKETCH_UNROLL
      for (int i = 0; i < kFoldRows; ++i) {
        const double root = reader.roots()[i];
        SKETCH_UNROLL
        for (int h = 0; h < 2; ++h) block[h][i] = root == 0 ? 0 : block[h][i] * root;
      }
      __syncwarp();
    }
    task.folder.add_products(block);
  }
  factorise_products(task.folder, args.layout.n);
  task.folder.publish();
  __syncwarp();
  Finisher(args, task, /*by_gram=*/true).run();
}

}  // namespace sketch::cuda
