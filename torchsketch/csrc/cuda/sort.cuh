// A stable radix sort of a sketch's entries by bucket.
//
// Entry s of row r is 2 (r nnz + s), plus one if it subtracts. Its bucket is hashed again in each
// pass, so the sort moves four bytes an entry and no keys.
#pragma once

#include "codes.cuh"
#include "scan.cuh"

namespace sketch::cuda {

static_assert(kThreads == 1 << kMaxDigitBits, "a thread looks after one digit");

struct SortArgs {
  Buckets buckets;
  int64_t first_row;
  int count, chunks, shift, digits;
  const uint32_t* in;  // null in the first pass, where the entries are still in order
  uint32_t* out;
  uint16_t* marks;   // for each entry of `in`: twice its digit, plus one if it subtracts
  uint32_t* counts;  // digits x chunks
  uint32_t* totals;  // digits
  uint32_t* starts;  // k + 1
};

// Entry i of `in`, without its sign.
SKETCH_DEVICE uint32_t id_at(const SortArgs& p, int i) { return p.in ? read(p.in + i) >> 1 : i; }

SKETCH_DEVICE Code code_at(const SortArgs& p, int i) {
  const uint32_t id = id_at(p, i), nnz = p.buckets.nnz;
  return code_of(p.buckets, p.first_row + id / nnz, id % nnz);
}

static __global__ void __launch_bounds__(kThreads) sort_count_kernel(SortArgs p) {
  uint32_t* const counts = reinterpret_cast<uint32_t*>(dynamic_shared());
  const int thread = threadIdx.x;
  for (int chunk = blockIdx.x; chunk < p.chunks; chunk += gridDim.x) {
    counts[thread] = 0;
    __syncthreads();
    const int end = lesser(p.count, (chunk + 1) * kSortChunk);
    for (int i = chunk * kSortChunk + thread; i < end; i += kThreads) {
      const Code code = code_at(p, i);
      const int digit = (code >> 1 >> p.shift) & (p.digits - 1);
      atomicAdd(counts + digit, 1u);
      write(p.marks + i, uint16_t(digit << 1 | (code & 1)));
    }
    __syncthreads();
    if (thread < p.digits) write(p.counts + thread * p.chunks + chunk, counts[thread]);
  }
}

// Turns each digit's counts into the number of its entries in earlier chunks.
static __global__ void __launch_bounds__(kThreads) sort_scan_kernel(SortArgs p) {
  uint32_t* const scratch = reinterpret_cast<uint32_t*>(dynamic_shared());
  for (int digit = blockIdx.x; digit < p.digits; digit += gridDim.x) {
    uint32_t* const counts = p.counts + digit * p.chunks;
    uint32_t seen = 0;
    for (int first = 0; first < p.chunks; first += kThreads) {
      const int chunk = first + threadIdx.x;
      const Scan scan = block_scan(chunk < p.chunks ? read(counts + chunk) : 0, scratch);
      if (chunk < p.chunks) write(counts + chunk, seen + scan.before);
      seen += scan.total;
    }
    if (threadIdx.x == 0) write(p.totals + digit, seen);
  }
}

struct PlaceShared {
  uint32_t entries[kSortChunk];
  uint32_t targets[kThreads];  // an entry's place in the output, less its place in the chunk
  uint32_t scratch[kWarps];
  uint16_t ranks[kSortChunk];  // among the entries of the same warp and digit
  uint16_t order[kSortChunk];
  uint16_t firsts[kWarps][kThreads];
  uint8_t digits[kSortChunk];
};

// Orders a chunk in shared memory, so that the entries of each digit leave in one run.
static __global__ void __launch_bounds__(kThreads) sort_place_kernel(SortArgs p) {
  constexpr int kShare = kSortChunk / kWarps;
  PlaceShared& s = *reinterpret_cast<PlaceShared*>(dynamic_shared());
  const int thread = threadIdx.x, lane = thread % kWarp, warp = thread / kWarp;
  const bool has_digit = thread < p.digits;
  const uint32_t digit_start =
      block_scan(has_digit ? read(p.totals + thread) : 0, s.scratch).before;

  for (int chunk = blockIdx.x; chunk < p.chunks; chunk += gridDim.x) {
    const int first = chunk * kSortChunk, size = lesser(kSortChunk, p.count - first);
    __syncthreads();  // the last chunk has left
    for (int w = 0; w < kWarps; ++w) s.firsts[w][thread] = 0;
    SKETCH_UNROLL_8
    for (int i = thread; i < size; i += kThreads) {
      const uint32_t mark = read(p.marks + first + i);
      s.entries[i] = id_at(p, first + i) << 1 | (mark & 1);
      s.digits[i] = uint8_t(mark >> 1);
    }
    __syncthreads();

    for (int base = warp * kShare; base < lesser(size, (warp + 1) * kShare); base += kWarp) {
      const int i = base + lane;
      const int digit = i < size ? s.digits[i] : -1;
      const unsigned peers = __match_any_sync(kWholeWarp, digit);
      const int earlier = __popc(peers & ((1u << lane) - 1));
      if (i < size) s.ranks[i] = uint16_t(s.firsts[warp][digit] + earlier);
      __syncwarp();
      if (i < size && earlier == 0) s.firsts[warp][digit] += __popc(peers);
      __syncwarp();
    }
    __syncthreads();

    uint32_t count = 0;
    for (int w = 0; w < kWarps; ++w) count += s.firsts[w][thread];
    uint32_t place = block_scan(count, s.scratch).before;
    if (has_digit)
      s.targets[thread] = digit_start + read(p.counts + thread * p.chunks + chunk) - place;
    for (int w = 0; w < kWarps; ++w) {
      const uint32_t in_warp = s.firsts[w][thread];
      s.firsts[w][thread] = uint16_t(place);
      place += in_warp;
    }
    __syncthreads();

    for (int i = thread; i < size; i += kThreads) {
      s.order[s.firsts[i / kShare][s.digits[i]] + s.ranks[i]] = uint16_t(i);
    }
    __syncthreads();
    for (int at = thread; at < size; at += kThreads) {
      const int i = s.order[at];
      write(p.out + uint32_t(s.targets[s.digits[i]] + at), s.entries[i]);
    }
  }
}

// Finds where each bucket starts among the sorted entries `in`, by bisection.
static __global__ void __launch_bounds__(kThreads) sort_starts_kernel(SortArgs p) {
  for (int64_t bucket = grid_thread(); bucket <= p.buckets.k(); bucket += grid_threads()) {
    int low = 0, high = p.count;
    while (low < high) {
      const int middle = low + (high - low) / 2;
      if (code_at(p, middle) >> 1 < bucket) {
        low = middle + 1;
      } else {
        high = middle;
      }
    }
    write(p.starts + bucket, uint32_t(low));
  }
}

struct BucketLists {
  const uint32_t* entries;
  const uint32_t* starts;
};

// Sorts one slab of rows after another in the same workspace.
class Sorter {
 public:
  Sorter(const Context& context, const Buckets& buckets, const SortPlan& plan)
      : context_(context), plan_(plan) {
    const int64_t most = plan.slab_rows * buckets.nnz;
    args_.buckets = buckets;
    args_.digits = 1 << plan.digit_bits;
    for (int i = 0; i < lesser(plan.passes, 2); ++i)
      lists_[i] = context.workspace.take<uint32_t>(most);
    args_.marks = context.workspace.take<uint16_t>(most);
    args_.counts = context.workspace.take<uint32_t>(args_.digits * ceil_div(most, kSortChunk));
    args_.totals = context.workspace.take<uint32_t>(args_.digits);
    args_.starts = context.workspace.take<uint32_t>(buckets.k() + 1);
  }

  BucketLists sort(int64_t first_row, int64_t rows) const {
    const Device& device = context_.device;
    SortArgs a = args_;
    a.first_row = first_row;
    a.count = int(rows * a.buckets.nnz);
    a.chunks = int(ceil_div(a.count, kSortChunk));
    const int64_t grid = grid_for(device, a.chunks);
    for (int pass = 0; pass < plan_.passes; ++pass, a.in = a.out) {
      a.shift = pass * plan_.digit_bits;
      a.out = lists_[pass % 2];
      launch(context_, "sort_count", sort_count_kernel, grid, kThreads, 4 * kThreads, a);
      launch(context_, "sort_scan", sort_scan_kernel, grid_for(device, a.digits), kThreads,
             4 * kWarps, a);
      launch(context_, "sort_place", sort_place_kernel, grid, kThreads, sizeof(PlaceShared), a);
    }
    launch(context_, "sort_starts", sort_starts_kernel, flat_grid(device, a.buckets.k() + 1),
           kThreads, 0, a);
    return {a.in, a.starts};
  }

 private:
  const Context& context_;
  const SortPlan plan_;
  SortArgs args_{};
  uint32_t* lists_[2] = {};
};

}  // namespace sketch::cuda
