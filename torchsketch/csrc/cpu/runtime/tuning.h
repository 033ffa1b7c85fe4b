// The tuning constants of the CPU kernels. docs/performance.md says where they were measured.
#pragma once

#include <cstdint>

namespace sketch::cpu {

// Less work than this for a thread does not pay for waking it.
constexpr int64_t kTaskBytes = 128 << 10;
// What a kernel keeps in the level-1 cache.
constexpr int64_t kLevel1Bytes = 16 << 10;
// How far prefetches run ahead of the loads: in A, in its columns, and in the sums.
constexpr int64_t kPrefetchBytes = 4096;
constexpr int64_t kColumnPrefetchBytes = 1024;
constexpr int64_t kSumPrefetchBytes = 2048;
// A block's sums are fetched all at once if each row adds to at most this much of them.
constexpr int64_t kFetchedSumBytes = 256;
// So many columns of a column-major A are read side by side, and fetched so many lines ahead.
constexpr int64_t kSquareColumns = 16, kSquareLead = 4;
// Rows that are hashed at once.
constexpr int kHashRows = 64;

// The widest panels. A row-major one is cut only past a page.
constexpr int64_t kRowPanelBytes = 4096;
constexpr int64_t kColumnPanelBytes = 256;
// What a thread of the SRHT may hold of a block and of the sums.
constexpr int64_t kSrhtBlockBytes = 6 << 20;
// The least block in which it transforms a row that is sketched by itself.
constexpr int64_t kSrhtRowBlockBytes = 16 << 10;
// The narrowest panel of a strided pass of butterflies.
constexpr int64_t kRunBytes = 512;

// Gather takes rows of at least this size, once a thread has fewer than so many for each bucket.
constexpr int64_t kGatherRowBytes = 256;
constexpr int64_t kRowsPerCopiedBucket = 64;
// With fewer rows than this for each bucket, a thread does not get a copy of y at all.
constexpr int64_t kMinRowsPerBucket = 4;
// Rows of this size are read at nearly full speed in any order, if their pages are looked up so
// many rows earlier still.
constexpr int64_t kFarRowBytes = 2048;
constexpr int64_t kPageWalkRows = 12;
// Rows that gather reads side by side.
constexpr int kGatheredRows = 4;

// Rows in a block of the Gram kernel, and blocks between two compensated additions.
constexpr int kGramRows = 96;
constexpr int kGramBlocksPerFlush = 16;

// From so many bytes in a row, the Gram kernel packs slabs of rows.
constexpr int64_t kPackedRowBytes = 1536;
constexpr int kSlabRows = 192, kSlabsPerFlush = 32;
// A task of that kernel is a block of so many panels, times a span of so many, or less if a
// worker would otherwise have too few tasks.
constexpr int64_t kBlockPanels = 8, kSpanPanels = 32, kTasksPerWorker = 8;
// Up to this many columns, each thread sums a dense Gram matrix of its own.
constexpr int64_t kOwnGramColumns = 512;
// The terms of a product with a right factor that are summed at once.
constexpr int kProductDepth = 192;

// Up to this many columns, each thread sums a sparse Gram matrix of its own.
constexpr int64_t kCopiedGramColumns = 1024;

// A block of the fold stays in the level-1 cache if it can. More rows than the most would lengthen
// its sums, and fewer than the least would not pay for a reflection's square root.
constexpr int64_t kFoldBlockBytes = 20 << 10, kLeastFoldRows = 16, kMostFoldRows = 32;
// From so many real columns, or from the second number if half of the lanes would have no member,
// the columns fill the lanes themselves. Half of such a block is still in use, on average.
constexpr int64_t kSingleColumns = 40, kIdleSingleColumns = 16, kSingleBlockBytes = 64 << 10;
// Each block adds a rounding to a triangle, so a new one is begun after so many, or after twice as
// many rows as there are columns, by when joining two costs little.
constexpr int64_t kBlocksPerLeaf = 8;
// A tile of the Gram matrix in lanes needs this many columns, and one of the Gram kernel is the
// faster from the second number.
constexpr int64_t kLeastGramColumns = 6, kLeastTileColumns = 24;
// The Gram matrix of a tall member is summed in parts, which threads can share. Each costs the
// clearing and adding of a triangle, so there are k of them only from k^2 times this many rows.
constexpr int64_t kMemberPartRows = 512;
// Vector multiply-adds that pay for waking a thread.
constexpr int64_t kTaskProducts = 1 << 16;
// The work of threads that share one fold, over that of a single one: they wait, and join alone.
constexpr double kTeamOverhead = 1.25;

// The share of the level-2 cache that a working set may take.
constexpr int64_t cache_budget(int64_t cache_bytes) { return cache_bytes * 5 / 8; }

}  // namespace sketch::cpu
