// Launch plans and tuning constants: host arithmetic only.
//
// The constants follow from counts of memory traffic and from the sizes of current GPUs.
// None has been tuned by timing.
#pragma once

#include <vector>

#include "api.h"

namespace sketch::cuda {

constexpr int kWarp = 32;
constexpr int kThreads = 256;
constexpr int kWarps = kThreads / kWarp;
constexpr int kPackBytes = 16;
constexpr int kSectorBytes = 32;
constexpr int kLineBytes = 128;

// A grid may be smaller than the number of tasks: the kernel or its launcher then loops.
inline int64_t grid_for(const Device& device, int64_t blocks) {
  return lesser(blocks, device.max_grid);
}

// A grid for `items` independent items, one or more a thread.
inline int64_t flat_grid(const Device& device, int64_t items) {
  return grid_for(device, lesser<int64_t>(ceil_div(items, kThreads), 32 * device.multiprocessors));
}

// Scatter: tiles of A pass through shared memory and are added atomically, to Y or to a panel of Y
// in shared memory.

constexpr int kScatterBlocks = 3;     // on a multiprocessor at once, as far as registers go
constexpr int kScatterLoads = 2;      // 16-byte loads that a thread has in flight
constexpr int kScatterCodes = 2048;   // codes of a tile
constexpr int kContendedSums = 1024;  // a smaller panel is replicated, to spread the atomics

struct ScatterPlan {
  int log_width, log_rows, log_copies;
  int64_t panels, parts;
  int64_t tile_bytes, code_bytes, sum_bytes;

  int64_t shared_bytes() const { return tile_bytes + code_bytes + sum_bytes; }
};

inline ScatterPlan scatter_shape(const CountSketchParams& p, int item, int log_width, bool shared) {
  const int acc = greater(item, 4), nnz = p.buckets.nnz;
  ScatterPlan plan{};
  plan.log_width = log_width;
  plan.log_rows = lesser(ceil_log2(kThreads * kScatterLoads * kPackBytes / item) - log_width,
                         ceil_log2(kScatterCodes) - ceil_log2(nnz));
  plan.panels = ceil_div(p.a.cols, 1 << log_width);
  // Rows of the tile have an odd pitch, against bank conflicts when it is filled by columns.
  plan.tile_bytes = int64_t{((1 << log_width) | 1) * acc} << plan.log_rows;
  plan.code_bytes = int64_t{nnz * 4} << plan.log_rows;
  if (shared) {
    const int64_t sums = p.buckets.k() << log_width;
    plan.log_copies =
        lesser(ceil_log2(ceil_div(kContendedSums, sums)), ceil_log2(kThreads) - log_width);
    plan.sum_bytes = (sums << plan.log_copies) * acc;
  }
  return plan;
}

// A plan for `shared` may still exceed the device's shared memory: the caller looks.
inline ScatterPlan plan_scatter(const Device& device, const CountSketchParams& p, int item,
                                bool shared) {
  int log_width = lesser(ceil_log2(p.a.cols), ceil_log2(kWarp));
  const int narrowest = p.a.row_major() ? ceil_log2(kSectorBytes / item) : 0;
  ScatterPlan plan = scatter_shape(p, item, log_width, shared);
  // Half the memory leaves room for a second block, which hides the barriers of the first.
  while (log_width > narrowest && plan.shared_bytes() > device.shared_bytes / 2 && shared) {
    plan = scatter_shape(p, item, --log_width, shared);
  }
  const int64_t resident =
      lesser<int64_t>(kScatterBlocks, device.shared_bytes / plan.shared_bytes());
  int64_t most = ceil_div(p.a.rows, 1 << plan.log_rows);
  if (shared) most = lesser(most, p.a.rows / (8 * p.buckets.k()));  // a part flushes its panel
  plan.parts = greater<int64_t>(1, lesser(most, resident * device.multiprocessors / plan.panels));
  return plan;
}

// Sort: a stable radix sort of the entries by bucket.

constexpr int kSortChunk = 4096;
constexpr int kMaxDigitBits = 8;
// Entries sorted at once, for each multiprocessor. This bounds the workspace.
constexpr int64_t kSortEntriesPerMultiprocessor = 1 << 18;

struct SortPlan {
  int passes, digit_bits;
  int64_t slab_rows;
};

inline SortPlan plan_sort(const Device& device, const CountSketchParams& p) {
  // Listed rows that are out of range go to one bucket more, which is never read.
  const int bits = greater(1, ceil_log2(p.buckets.k() + p.buckets.is_listed()));
  const int passes = int(ceil_div(bits, kMaxDigitBits));
  const int64_t entries =
      lesser<int64_t>(kSortEntriesPerMultiprocessor * device.multiprocessors, 1 << 30);
  return {passes, int(ceil_div(bits, passes)), lesser(p.a.rows, entries / p.buckets.nnz)};
}

// Gather: a warp adds up the rows of one bucket, over a panel of at most 512 bytes.

constexpr int kGatherLoads = 4;

struct GatherPlan {
  int log_lanes;  // lanes across a row; the warp's other lanes take other rows
  int64_t panels, parts;
};

inline GatherPlan plan_gather(const Device& device, const CountSketchParams& p, int item) {
  const int64_t packs = ceil_div(p.a.cols * item, kPackBytes), k = p.buckets.k();
  const int log_lanes = lesser(ceil_log2(packs), ceil_log2(kWarp));
  const int64_t panels = ceil_div(packs, 1 << log_lanes);
  // Few long buckets are cut into parts, to fill the device. A part is at least 256 rows.
  const int64_t wanted = ceil_div(32 * device.multiprocessors, k * panels);
  return {log_lanes, panels, greater<int64_t>(1, lesser(wanted, p.a.rows / (256 * k)))};
}

// Below this, the launches of the sort are taken to cost more than atomics do.
constexpr int64_t kGatherMinBytes = 16 << 20;

// Chooses the CountSketch kernel.
//
//   determinism is asked for                            gather, the only one with a fixed order
//   A is large with rows of a cache line, and nnz = 1   gather: one read, one write, no atomics
//   a panel of Y fits shared memory, and d >= 8 k       shared: small k, n = 1, column-major A
//   A is large with rows of a cache line                gather, which reads A nnz times
//   otherwise                                           scatter, the paper's kernel
inline Kernel choose_kernel(const Context& context, const CountSketchParams& p, int item) {
  if (context.deterministic) return Kernel::kGather;
  const bool fits =
      plan_scatter(context.device, p, item, true).shared_bytes() <= context.device.shared_bytes;
  if (context.forced == Kernel::kShared && !fits) return Kernel::kScatter;
  if (context.forced != Kernel::kAuto) return context.forced;
  const int64_t row_bytes = p.a.cols * item;
  const bool gathers =
      p.a.row_major() && row_bytes >= kLineBytes && p.a.rows >= kGatherMinBytes / row_bytes;
  if (gathers && p.buckets.nnz == 1) return Kernel::kGather;
  if (fits && p.a.rows >= 8 * p.buckets.k()) return Kernel::kShared;
  return gathers ? Kernel::kGather : Kernel::kScatter;
}

// Transforms: a block holds a tile in registers. It has 2^log_chunks warps, and each thread has as
// many packs.

constexpr int kLogChunks = 3;
constexpr int kLargeLogChunks = 4;

constexpr int tile_bits(int pack, int log_chunks) {
  return ceil_log2(pack * kWarp) + 2 * log_chunks;
}

constexpr int64_t exchange_bytes(int acc, int log_chunks) {
  return int64_t{acc * kWarp} << (2 * log_chunks);
}

enum class FwhtTile {
  kUsual,  // 16 bytes of the accumulation type a pack
  kLarge,  // the same with four times the tile, where that saves the second pass
  kHalf,   // 16 bytes of a half type a pack
};

// Butterflies over 2^bits rows of a matrix of `cols` columns, in tiles 2^log_width across.
struct FwhtPass {
  FwhtTile tile;
  int bits, log_width;
  int64_t rows, cols, panels, tasks;
};

inline std::vector<FwhtPass> plan_fwht(const Device& device, const FwhtParams& p, int item) {
  const int acc = greater(item, 4), pack = kPackBytes / acc, total = ceil_log2(p.length);
  const auto size_of = [&](FwhtTile tile) {
    if (tile == FwhtTile::kHalf) return tile_bits(kPackBytes / item, kLogChunks);
    return tile_bits(pack, tile == FwhtTile::kLarge ? kLargeLogChunks : kLogChunks);
  };
  // A tile is at least a cache line across, and its other bits can be transformed.
  const auto reach = [&](FwhtTile tile, int done) {
    return size_of(tile) - lesser(ceil_log2(p.inner << done), ceil_log2(kLineBytes / acc));
  };
  const auto pass = [&](FwhtTile tile, int done, int bits) {
    const int64_t rows = p.outer * (p.length >> done), cols = p.inner << done;
    const int log_width = lesser(ceil_log2(cols), size_of(tile) - bits);
    const int64_t panels = ceil_div(cols, int64_t{1} << log_width);
    const int64_t tasks = panels * ceil_div(rows, int64_t{1} << (size_of(tile) - log_width));
    return FwhtPass{tile, bits, log_width, rows, cols, panels, tasks};
  };

  const FwhtTile small = item == 2 ? FwhtTile::kHalf : FwhtTile::kUsual;
  if (total <= reach(small, 0)) return {pass(small, 0, total)};
  if (total <= reach(FwhtTile::kLarge, 0) &&
      exchange_bytes(acc, kLargeLogChunks) <= device.shared_bytes) {
    return {pass(FwhtTile::kLarge, 0, total)};
  }
  std::vector<FwhtPass> passes;
  for (int done = 0; done < total; done += passes.back().bits) {
    passes.push_back(
        pass(FwhtTile::kUsual, done, lesser(total - done, reach(FwhtTile::kUsual, done))));
  }
  return passes;
}

// SRHT: a block transforms tiles of a panel in turn, and keeps its samples' sums in registers.

constexpr int kSrhtSamples = 1024;

struct SrhtPlan {
  int log_width, block_bits;
  int samples;  // of one thread block; a larger k takes several slabs, and each reads A
  int64_t panels, slabs, parts, first_block, blocks, shared_bytes;
};

inline SrhtPlan plan_srht(const Device& device, const SrhtParams& p, int item) {
  const int acc = greater(item, 4), bits = tile_bits(kPackBytes / acc, kLogChunks);
  const int64_t k = p.key.k;
  SrhtPlan plan{};
  const int roomy = bits - ceil_log2(lesser<int64_t>(k, kSrhtSamples));
  const int wanted = lesser(greater(roomy, ceil_log2(kSectorBytes / item)), ceil_log2(kWarp));
  plan.log_width = lesser(ceil_log2(p.a.cols), wanted);
  plan.block_bits = bits - plan.log_width;
  plan.samples = int(lesser<int64_t>(k, lesser(kSrhtSamples, 1 << plan.block_bits)));
  plan.panels = ceil_div(p.a.cols, 1 << plan.log_width);
  plan.slabs = ceil_div(k, plan.samples);
  plan.first_block = p.offset >> plan.block_bits;
  plan.blocks = ((p.offset + p.a.rows - 1) >> plan.block_bits) - plan.first_block + 1;
  // Each part writes a Y that is read again: keep that under a sixteenth of A.
  const int64_t most = lesser(plan.blocks, p.a.rows * item / (32 * k * acc));
  plan.parts =
      greater<int64_t>(1, lesser(most, 4 * device.multiprocessors / (plan.panels * plan.slabs)));
  plan.shared_bytes = (int64_t{acc} << bits) + 8 * plan.samples + (1 << plan.block_bits) / 8;
  return plan;
}

}  // namespace sketch::cuda
