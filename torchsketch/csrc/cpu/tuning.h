// The tuning constants of the CPU kernels. docs/performance.md says where they were measured.
#pragma once

#include <cstdint>
#include <cstdlib>

namespace sketch::cpu {

inline int64_t knob(const char* name, int64_t v) {
  const char* e = getenv(name);
  return e ? atoll(e) : v;
}

// Less work than this for a thread does not pay for waking it.
constexpr int64_t kTaskBytes = 128 << 10;
// What a kernel keeps in the level-1 cache.
constexpr int64_t kLevel1Bytes = 16 << 10;
// How far the prefetches run ahead of the loads.
inline int64_t kPrefetchBytes = knob("PF", 4096);
// Rows that are hashed at once.
constexpr int kHashRows = 64;
// The widest panel of a column-major matrix: each column is a stream for the prefetcher.
inline int64_t kColumnPanelBytes = knob("CP", 128);
// Rows of at least this size are read at nearly full speed in any order.
inline int64_t kGatherRowBytes = knob("GR", 256);
// The shortest contiguous run that a strided pass reads.
inline int64_t kRunBytes = knob("RUN", 256);
// Rows in a block of the Gram kernel, and blocks between two compensated additions.
constexpr int kGramRows = 96;
constexpr int kGramBlocksPerFlush = 16;

// The share of the level-2 cache that a working set may take.
inline int64_t cache_budget(int64_t cache_bytes) { return cache_bytes * knob("CB", 5) / 8; }

}  // namespace sketch::cpu
