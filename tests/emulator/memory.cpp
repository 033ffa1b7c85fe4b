// Checks each access to global memory for bounds and alignment.
#include <vector>

#include "machine.h"

namespace emulator {
namespace {

struct Buffer {
  uintptr_t begin, end;
  bool writable;
};

std::vector<Buffer> buffers;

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
}

}  // namespace emulator
