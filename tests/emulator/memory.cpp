// Checks each access to global memory, and counts the 32-byte sectors of each request.
//
// A request is one instruction of one warp. No cache is assumed: a sector that two requests touch
// counts twice.
#include <algorithm>
#include <map>
#include <tuple>
#include <utility>
#include <vector>

#include "machine.h"

namespace emulator {
namespace {

struct Buffer {
  uintptr_t begin, end;
  bool writable;
};

std::vector<Buffer> buffers;
Traffic traffic;
// How often each thread has come to each instruction, and the sectors touched at each turn.
std::map<std::pair<void*, unsigned>, int> turns;
std::vector<std::tuple<void*, int, Access, uintptr_t>> touched;

}  // namespace

void register_buffer(const void* data, int64_t bytes, bool writable) {
  const uintptr_t begin = reinterpret_cast<uintptr_t>(data);
  buffers.push_back({begin, begin + bytes, writable});
}

void touch(Access kind, const void* pointer, int bytes) {
  const uintptr_t at = reinterpret_cast<uintptr_t>(pointer);
  if (at % bytes) fail("misaligned access of %d bytes", bytes);
  bool allowed = false;
  for (const Buffer& b : buffers) {
    allowed |= at >= b.begin && at + bytes <= b.end && (kind == kRead || b.writable);
  }
  if (!allowed) fail("out of bounds: a %s of %d bytes", kind == kRead ? "read" : "write", bytes);
  if (!settings.count) return;
  void* const instruction = __builtin_return_address(0);
  touched.emplace_back(instruction, turns[{instruction, threadIdx.x}]++, kind, at / 32);
  traffic.atomics += kind == kAtomic;
}

void close_requests() {
  if (touched.empty()) return;
  std::sort(touched.begin(), touched.end());
  touched.erase(std::unique(touched.begin(), touched.end()), touched.end());
  for (const auto& sector : touched) ++traffic.sectors[std::get<Access>(sector)];
  touched.clear();
  turns.clear();
}

Traffic take_traffic() { return std::exchange(traffic, {}); }

}  // namespace emulator
