// Launch plans and tuning constants: host arithmetic only.
//
// The constants follow from counts of memory traffic, from the sizes of current GPUs and from
// bench/gpu_timer. None has been tuned on a card.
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

// Into how many parts, at most `most`, to cut the rows when each part makes `tasks` blocks and
// the device holds `slots` at once. The fewest that fill it with little of the last wave idle.
inline int64_t parts_to_fill(int64_t slots, int64_t tasks, int64_t most) {
  int64_t parts = ceil_div(slots, tasks);
  while (parts < most && 20 * parts * tasks < 19 * round_up(parts * tasks, slots)) ++parts;
  return greater<int64_t>(1, lesser(parts, most));
}

constexpr int kCodesADraw = 4;

// How many packs of sums a tile has across: a cache line, or less for a narrow A.
inline int log_packs_across(const Matrix& a, int item) {
  const int64_t packs = ceil_div(a.cols * greater(item, 4), kPackBytes);
  return lesser(ceil_log2(packs), ceil_log2(kLineBytes / kPackBytes));
}

// Scatter: tiles of A pass through shared memory and are added to Y atomically.

constexpr int kScatterBlocks = 3;  // on a multiprocessor at once, as far as registers go
constexpr int kScatterLoads = 4;   // packs that a thread has in flight

struct ScatterPlan {
  int log_packs, log_width, height;
  int64_t panels, parts, shared_bytes;
};

inline ScatterPlan plan_scatter(const Device& device, const CountSketchParams& p, int item) {
  ScatterPlan plan{};
  plan.log_packs = log_packs_across(p.a, item);
  const int pitch = kPackBytes / greater(item, 4) << plan.log_packs;
  plan.log_width = ceil_log2(lesser<int64_t>(p.a.cols, pitch));
  plan.height = kThreads * kScatterLoads >> plan.log_packs;
  plan.panels = ceil_div(p.a.cols, pitch);
  plan.parts = parts_to_fill(kScatterBlocks * device.multiprocessors, plan.panels,
                             ceil_div(p.a.rows, plan.height));
  plan.shared_bytes = plan.height * ((kPackBytes << plan.log_packs) + kCodesADraw * sizeof(Code));
  return plan;
}

// Owners: one block to a multiprocessor, whose registers hold a panel of Y.

constexpr int kOwnerThreads = 512;
constexpr int kOwnerRounds = 18;  // packs of sums that a thread has, in 72 of its 128 registers
constexpr int kOwnerRows = 4096;  // the most in a tile
// Longer lists gain little, and with no more a multiprocessor orders several tiles at once.
constexpr int kOwnerEntries = 8192;
static_assert(kOwnerThreads * kMaxNnz < 1 << 16, "the order of a tile counts in 16 bits");
// Entries sorted at once, for each multiprocessor. This bounds the workspace.
constexpr int64_t kSortEntriesPerMultiprocessor = 1 << 18;
// With no more, a card is older than `cp.async`, and two tiles would be too short anyway.
constexpr int kSharedBytesOfTuring = 64 << 10;
// With no more, a card is a consumer's, and slow at float64.
constexpr int kSharedBytesOfConsumerCard = 100 << 10;

struct OwnerPlan {
  int log_packs, height;
  int log_copies;  // a small k gets several lists for each bucket, so that every thread has work
  int rounds;
  int nnz;
  bool copies_ahead;  // the next tile arrives in a second buffer, while this one is summed
  int64_t panels, slab_rows;

  bool fits() const { return rounds <= kOwnerRounds; }
  SKETCH_INLINE int lists() const { return rounds * (kOwnerThreads >> log_packs); }
  // Where each list starts and the last ends, the entries, and one more to be read ahead.
  SKETCH_INLINE int order_packs() const {
    return int(ceil_div(2 * (lists() + 1 + height * nnz + 1), kPackBytes));
  }
  SKETCH_INLINE int buffer_packs() const { return (height << log_packs) + order_packs(); }
  int shared_bytes() const { return (copies_ahead ? 2 : 1) * buffer_packs() * kPackBytes; }
  // The kernel that orders a tile also has a count for each list, and a word for each entry.
  int ordering_bytes() const {
    return order_packs() * kPackBytes + 4 * (kWarps + lists() + height * nnz);
  }
};

// Whether A is made of packs that can go to shared memory as they are.
inline bool is_copyable(const Matrix& a, int item) {
  const int pack = kPackBytes / item;
  const bool is_aligned = reinterpret_cast<uintptr_t>(a.data) % kPackBytes == 0;
  return item >= 4 && is_aligned && a.col_stride == 1 && a.row_stride % pack == 0 &&
         a.cols % pack == 0;
}

// The teams of a warp wait for the longest of their lists. Where float64 additions bound the
// kernel, half as many teams are up to a tenth faster, unless they leave more lanes without a
// column.
inline bool takes_two_lines(const Device& device, const CountSketchParams& p, int item) {
  const bool is_bound_by_sums =
      item == 8 && p.buckets.nnz > 1 && device.shared_bytes <= kSharedBytesOfConsumerCard;
  return is_bound_by_sums && ceil_div(p.a.cols * item, kLineBytes) % 2 == 0;
}

inline OwnerPlan plan_owners(const Device& device, const CountSketchParams& p, int item) {
  const int64_t k = p.buckets.k();
  OwnerPlan plan{};
  plan.copies_ahead = is_copyable(p.a, item) && device.shared_bytes > kSharedBytesOfTuring;
  plan.log_packs = log_packs_across(p.a, item);
  if (plan.copies_ahead && takes_two_lines(device, p, item)) ++plan.log_packs;
  const int narrowest = p.a.row_major() ? ceil_log2(kSectorBytes / kPackBytes) : 0;
  while (plan.log_packs > narrowest && k << plan.log_packs > kOwnerRounds * kOwnerThreads) {
    --plan.log_packs;
  }
  const int teams = kOwnerThreads >> plan.log_packs;
  plan.log_copies = ceil_log2(ceil_div(2 * teams, k));
  plan.rounds = int(lesser<int64_t>(ceil_div(k << plan.log_copies, teams), kOwnerRounds + 1));
  plan.nnz = p.buckets.nnz;
  const auto is_too_tall = [&] {
    return greater(plan.shared_bytes(), plan.ordering_bytes()) > device.shared_bytes;
  };
  plan.height = greater(teams, lesser(kOwnerRows, kOwnerEntries / plan.nnz / kWarp * kWarp));
  while (plan.height >= teams && is_too_tall()) plan.height -= kWarp;
  if (plan.height < teams) plan.rounds = kOwnerRounds + 1;
  if (!plan.fits()) return plan;
  plan.panels = ceil_div(p.a.cols * greater(item, 4), kPackBytes << plan.log_packs);
  const int64_t entries = kSortEntriesPerMultiprocessor * device.multiprocessors;
  const int64_t slabs =
      ceil_div(p.a.rows, entries / (plan.order_packs() * kPackBytes / 2) * plan.height);
  plan.slab_rows = round_up(ceil_div(p.a.rows, slabs), plan.height);
  return plan;
}

// Each part of the rows adds a whole panel to Y.
inline int64_t owner_parts(const Device& device, const OwnerPlan& plan, int64_t rows, int64_t k) {
  const int64_t most = rows / greater<int64_t>(plan.height, 4 * k);
  return parts_to_fill(device.multiprocessors, plan.panels, most);
}

// Sort: a stable radix sort of the entries by bucket.

constexpr int kSortChunk = 4096;
constexpr int kMaxDigitBits = 8;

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
//   determinism is asked for                     gather, the only one with a fixed order
//   a panel of Y fits a block, and d >= 8 k      shared, by owners: one read of A
//   A is large with rows of a cache line         gather: no atomics, and nnz reads of A
//   otherwise                                    scatter, the paper's kernel
inline Kernel choose_kernel(const Context& context, const CountSketchParams& p, int item) {
  if (context.deterministic) return Kernel::kGather;
  const OwnerPlan owners = plan_owners(context.device, p, item);
  if (context.forced == Kernel::kShared && !owners.fits()) return Kernel::kScatter;
  if (context.forced != Kernel::kAuto) return context.forced;
  const int64_t row_bytes = p.a.cols * item;
  const bool gathers =
      p.a.row_major() && row_bytes >= kLineBytes && p.a.rows >= kGatherMinBytes / row_bytes;
  // A panel of one sector is hashed so often that one read by the gather costs less.
  if (gathers && p.buckets.nnz == 1 && owners.log_packs < 2) return Kernel::kGather;
  if (owners.fits() && p.a.rows >= 8 * p.buckets.k()) return Kernel::kShared;
  return gathers ? Kernel::kGather : Kernel::kScatter;
}

// Transforms: a block holds a tile in registers. It has 2^log_chunks warps, and each thread has as
// many packs.

constexpr int kLogChunks = 3;
constexpr int kLargeLogChunks = 4;

constexpr int tile_bits(int pack, int log_chunks) {
  return ceil_log2(pack * kWarp) + 2 * log_chunks;
}

// The values of each pack that pass through shared memory at once. A large tile has room for one.
SKETCH_INLINE constexpr int exchange_width(int acc, int log_chunks) {
  return log_chunks == kLogChunks ? kPackBytes / acc : 1;
}

constexpr int64_t exchange_bytes(int acc, int log_chunks) {
  return int64_t{exchange_width(acc, log_chunks) * acc * kWarp} << (2 * log_chunks);
}

// Where the bits of the chunk start: at the top of those that are transformed, but above those of
// the lanes that share a cache line.
SKETCH_INLINE int chunk_shift_for(int pack, int log_chunks, int end_of_bits) {
  return greater(end_of_bits - log_chunks, ceil_log2(pack * kLineBytes / kPackBytes));
}

// Whether one of these bits lies between those of the lane and of the chunk.
SKETCH_INLINE bool needs_exchange(int pack, int chunk_shift, unsigned bits) {
  return (bits & ((1u << chunk_shift) - 1)) >= unsigned(pack * kWarp);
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
constexpr int kSrhtSlotGroup = 4;  // a thread's samples come in whole groups
constexpr int kSrhtDepth =
    4;  // a larger k gets this many tiles' worth of sums, and one block an SM

struct SrhtPlan {
  int log_width, block_bits, depth;
  int samples;  // of one thread block; a larger k takes several slabs, and each reads A
  int slots;    // samples of one thread
  int64_t panels, slabs, parts, first_block, blocks, shared_bytes;
};

inline SrhtPlan plan_srht(const Device& device, const SrhtParams& p, int item) {
  const int acc = greater(item, 4), bits = tile_bits(kPackBytes / acc, kLogChunks);
  const int64_t k = p.key.k;
  SrhtPlan plan{};
  const int roomy = p.a.row_major() ? bits - ceil_log2(lesser<int64_t>(k, kSrhtSamples)) : 0;
  const int wanted = lesser(greater(roomy, ceil_log2(kSectorBytes / item)), ceil_log2(kWarp));
  plan.log_width = lesser(ceil_log2(p.a.cols), wanted);
  plan.block_bits = bits - plan.log_width;
  const int rows = 1 << plan.block_bits, teams = kThreads >> plan.log_width;
  const auto slots = [&](int64_t samples) {
    return int(round_up(ceil_div(samples, teams), kSrhtSlotGroup));
  };
  const auto bytes = [&](int64_t samples) {
    return (int64_t{acc} << bits) + 12 * teams * (slots(samples) | 1) + rows / 8;
  };
  const int shallow = lesser(kSrhtSamples, rows);
  const bool deep = k > shallow && bytes(kSrhtDepth * shallow) <= device.shared_bytes;
  plan.depth = deep ? kSrhtDepth : 1;
  plan.samples = int(lesser<int64_t>(k, plan.depth * shallow));
  plan.panels = ceil_div(p.a.cols, 1 << plan.log_width);
  plan.slots = slots(plan.samples);
  plan.slabs = ceil_div(k, plan.samples);
  plan.first_block = p.offset >> plan.block_bits;
  plan.blocks = ((p.offset + p.a.rows - 1) >> plan.block_bits) - plan.first_block + 1;
  // Each part writes a Y that is read again: keep that under a sixteenth of A.
  const int64_t most = lesser(plan.blocks, p.a.rows * item / (32 * k * acc));
  plan.parts =
      parts_to_fill((deep ? 1 : 2) * device.multiprocessors, plan.panels * plan.slabs, most);
  plan.shared_bytes = bytes(plan.samples);
  return plan;
}

// QR of a batch: a block to a member, with more warps for a taller one.

constexpr int kMostQrThreads = 512;
constexpr int kQrRowsAThread =
    32;  // below this, the barriers of another warp cost more than it saves

struct QrPlan {
  int log_width, threads;
  bool is_in_shared;
  int64_t shared_bytes;
};

inline QrPlan plan_qr(const Device& device, const QrParams& p, int item) {
  QrPlan plan{ceil_log2(p.a.cols)};
  const int64_t wanted = ceil_div(p.a.rows << plan.log_width, kQrRowsAThread);
  plan.threads = greater(kWarp, 1 << ceil_log2(lesser<int64_t>(wanted, kMostQrThreads)));
  const int64_t with_matrix = (plan.threads + p.a.rows * p.a.cols) * item;
  plan.is_in_shared = with_matrix <= device.shared_bytes;
  plan.shared_bytes = plan.is_in_shared ? with_matrix : plan.threads * item;
  return plan;
}

// Residual: the threads across a row hold kResidualColumns of its columns each.

constexpr int kResidualThreads = 512;
constexpr int kResidualColumns = 8;
constexpr int kResidualLanes = 16;  // across; the others go down, to fill the sectors of a column
constexpr int kResidualSides = 4;   // right-hand sides to a read of A, if shared memory allows
static_assert(kMaxResidualColumns == kResidualThreads / kWarp * kResidualLanes * kResidualColumns);

struct ResidualPlan {
  int log_lanes, log_warps;  // across a row
  int sides;
  int64_t groups, parts, shared_bytes;
};

inline ResidualPlan plan_residual(const Device& device, const ResidualParams& p, int item) {
  const int log_across = ceil_log2(ceil_div(p.a.cols, kResidualColumns)), rows = kPackBytes / item;
  ResidualPlan plan{};
  plan.log_lanes = lesser(log_across, ceil_log2(kResidualLanes));
  plan.log_warps = log_across - plan.log_lanes;
  const int64_t dots = 8 * 2 * rows * kResidualThreads / kResidualLanes;
  const int64_t side =
      8 * ((kResidualColumns + 1) * kResidualThreads + (kResidualColumns << log_across));
  const int64_t room = greater<int64_t>(1, (device.shared_bytes - dots) / side);
  plan.sides = int(lesser<int64_t>(lesser(room, p.b.cols), kResidualSides));
  plan.groups = ceil_div(p.b.cols, plan.sides);
  // The parts do not depend on the batch, so that a member gets the bits that it would alone.
  const int64_t tiles = ceil_div(p.a.rows, (kResidualThreads >> log_across) * rows);
  plan.parts = parts_to_fill(device.multiprocessors, plan.groups, ceil_div(tiles, 4));
  plan.shared_bytes = plan.sides * side + dots;
  return plan;
}

}  // namespace sketch::cuda
