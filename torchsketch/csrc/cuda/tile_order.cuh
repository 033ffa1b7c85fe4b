// Orders the entries of a sparse sketch by bucket, within each tile of rows: a counting sort.
//
// The order of a tile is an array of 16-bit words. First comes where each list starts, and where
// the last ends. Then come the entries. Each is twice the place of its row in the tile, in packs,
// plus one if it subtracts.
#pragma once

#include "codes.cuh"
#include "scan.cuh"

namespace sketch::cuda {

struct OrderArgs {
  Buckets buckets;
  OwnerPlan plan;
  int64_t first_row, rows;
  uint4* orders;
};

// Until the lists have their places, an entry is kept as its list, its sign and its rank there.
constexpr int kRankBits = 16;
constexpr uint32_t kInNoList = ~0u;

static __global__ void __launch_bounds__(kThreads, 1) order_kernel(OrderArgs args) {
  const OwnerPlan& plan = args.plan;
  const int thread = threadIdx.x, lists = plan.lists(), copies = 1 << plan.log_copies;
  uint4* const order = reinterpret_cast<uint4*>(dynamic_shared());
  uint16_t* const starts = reinterpret_cast<uint16_t*>(order);
  uint16_t* const entries = starts + lists + 1;
  uint32_t* const scratch = reinterpret_cast<uint32_t*>(order + plan.order_packs());
  uint32_t* const counts = scratch + kWarps;
  uint32_t* const ranked = counts + lists;
  // The lists of a thread in the scan. An odd number keeps the lanes to different banks.
  const int share = int(ceil_div(lists, kThreads)) | 1;
  const int first = lesser(thread * share, lists), last = lesser(first + share, lists);

  for (int64_t tile = blockIdx.x; tile * plan.height < args.rows; tile += gridDim.x) {
    const int64_t top = args.first_row + tile * plan.height;
    const int rows = int(lesser<int64_t>(plan.height, args.rows - tile * plan.height));
    for (int list = first; list < last; ++list) counts[list] = 0;
    __syncthreads();

    for (int r = thread; r < rows; r += kThreads) {
      for_codes(args.buckets, top + r, [&](int s, Code code) {
        const uint32_t list = (code >> 1) * copies + (r & (copies - 1));
        const bool is_in_range = code >> 1 < args.buckets.key.k;
        ranked[s * plan.height + r] =
            is_in_range ? (list << 1 | (code & 1)) << kRankBits | atomicAdd(counts + list, 1u)
                        : kInNoList;
      });
    }
    __syncthreads();

    uint32_t own = 0;
    for (int list = first; list < last; ++list) own += counts[list];
    const Scan scan = block_scan(own, scratch);
    uint32_t start = scan.before;
    for (int list = first; list < last; start += counts[list++]) starts[list] = uint16_t(start);
    if (thread == 0) starts[lists] = uint16_t(scan.total);
    __syncthreads();

    SKETCH_ROLLED
    for (int s = 0; s < plan.nnz; ++s) {
      for (int r = thread; r < rows; r += kThreads) {
        const uint32_t entry = ranked[s * plan.height + r], code = entry >> kRankBits;
        if (entry == kInNoList) continue;
        entries[starts[code >> 1] + uint16_t(entry)] =
            uint16_t(r << plan.log_packs << 1 | (code & 1));
      }
    }
    __syncthreads();

    uint4* const out = args.orders + tile * plan.order_packs();
    for (int i = thread; i < plan.order_packs(); i += kThreads) write(out + i, order[i]);
  }
}

}  // namespace sketch::cuda
