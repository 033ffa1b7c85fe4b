// Runs a grid, one block at a time. Each warp runs as far as it can before the next starts, and
// each lane likewise: the greatest skew that CUDA allows, so a missing barrier shows.
#include <unistd.h>

#include <algorithm>
#include <cstdarg>
#include <cstdio>
#include <cstdlib>
#include <numeric>
#include <random>
#include <vector>

#include "machine.h"

namespace emulator {
namespace {

enum class Wait { kDone, kWarp, kBlock };

struct Thread {
  Fiber* fiber;
  Wait wait;
  Site site;

  bool waits_with(const Thread& other) const {
    return wait == other.wait && site.line == other.site.line && site.file == other.site.file;
  }
};

Thread threads[1024];
uint64_t brought[32], exchanged[32];
const std::function<void()>* kernel;
const char* kernel_name = "";
unsigned char* shared;

void wait_for(Wait wait, Site site) {
  threads[threadIdx.x].wait = wait;
  threads[threadIdx.x].site = site;
  suspend();
}

void thread_main() {
  while (true) {
    (*kernel)();
    wait_for(Wait::kDone, {"the end of the kernel", 0});
  }
}

std::vector<int64_t> in_order(int64_t first, int64_t end) {
  static std::mt19937 random(settings.order);
  std::vector<int64_t> items(end - first);
  std::iota(items.begin(), items.end(), first);
  if (settings.order == 1) std::reverse(items.begin(), items.end());
  if (settings.order > 1) std::shuffle(items.begin(), items.end(), random);
  return items;
}

// Returns what the threads wait for, which must be the same for all.
Wait common_wait(int first, int count) {
  const Thread& a = threads[first];
  for (int i = first + 1; i < first + count; ++i) {
    const Thread& b = threads[i];
    if (a.waits_with(b)) continue;
    fail("divergent barrier: thread %d is at %s:%d, and thread %d at %s:%d", first, a.site.file,
         a.site.line, i, b.site.file, b.site.line);
  }
  return a.wait;
}

void run_warp(int first) {
  const std::vector<int64_t> lanes = in_order(first, first + 32);
  do {
    for (int64_t thread : lanes) {
      threadIdx.x = thread;
      resume(threads[thread].fiber);
    }
    std::copy_n(brought, 32, exchanged);
  } while (common_wait(first, 32) == Wait::kWarp);
}

}  // namespace

void fail(const char* format, ...) {
  va_list arguments;
  va_start(arguments, format);
  fprintf(stderr, "%s: ", kernel_name);
  vfprintf(stderr, format, arguments);
  _exit(1);
}

unsigned char* shared_memory() { return shared; }

void block_barrier(Site site) { wait_for(Wait::kBlock, site); }

const uint64_t* warp_exchange(unsigned mask, uint64_t value, Site site) {
  if (mask != ~0u) fail("only whole warps are emulated");
  brought[threadIdx.x % 32] = value;
  wait_for(Wait::kWarp, site);
  return exchanged;
}

void run_grid(const sketch::cuda::Device& device, const char* name, int64_t grid, int count,
              int64_t shared_bytes, const std::function<void()>& body) {
  kernel_name = name;
  kernel = &body;
  if (grid < 1 || grid > device.max_grid || count < 1 || count > 1024 || count % 32 ||
      shared_bytes > device.shared_bytes) {
    fail("launch past the device's limits: %ld blocks, %d threads, %ld bytes", grid, count,
         shared_bytes);
  }
  gridDim.x = grid;
  blockDim.x = count;
  for (int i = 0; i < count; ++i) {
    if (!threads[i].fiber) threads[i].fiber = make_fiber(thread_main);
  }
  shared = static_cast<unsigned char*>(malloc(shared_bytes));  // exact, for AddressSanitizer

  int64_t blocks = settings.last_blocks < 0 ? grid : std::min(grid, settings.last_blocks);
  if (settings.skip == name) blocks = 0;
  for (int64_t block : in_order(grid - blocks, grid)) {
    blockIdx.x = block;
    std::fill_n(shared, shared_bytes, 0xff);  // NaN in every float type
    do {
      for (int64_t warp : in_order(0, count / 32)) run_warp(32 * warp);
    } while (common_wait(0, count) == Wait::kBlock);
  }
  free(shared);
  printf("%s %ld %ld\n", name, grid, shared_bytes);
}

}  // namespace emulator
