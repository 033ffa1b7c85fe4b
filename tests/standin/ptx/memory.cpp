// Loads, stores and atomics. Each is checked for bounds and alignment, and counted.
#include <algorithm>
#include <cmath>
#include <utility>

#include "machine.h"

namespace ptx {
namespace {

enum Space { kGlobal, kShared, kParameter };
enum Access { kLoad, kStore, kAdd };

[[noreturn]] void fail(const char* what, int lane, uint64_t address, int bytes) {
  char text[200];
  snprintf(text, sizeof text, "%s: lane %d, %d bytes at %#lx", what, lane, bytes, address);
  throw Fault(text);
}

int distinct_sectors(char* const* places, Mask mask) {
  uint64_t sectors[kLanes];
  int count = 0;
  for_lanes(mask, [&](int lane) {
    const uint64_t sector = uint64_t(places[lane]) / 32;
    if (count > 0 && sectors[count - 1] == sector) return;
    if (std::find(sectors, sectors + count, sector) == sectors + count) sectors[count++] = sector;
  });
  return count;
}

// Two warps race if they touch one byte between two barriers, unless both read or both add.
void check_race(const Warp& warp, int lane, uint64_t offset, int bytes, Access access) {
  Block& block = *warp.block;
  const Mask self = 1u << warp.index;
  for (int i = 0; i < bytes; ++i) {
    Touch& touch = block.touches[offset + i];
    if (touch.phase != block.phase) touch = {block.phase};
    const Mask rivals =
        touch.writers | (access == kLoad ? 0 : touch.readers) | (access == kAdd ? 0 : touch.adders);
    if (rivals & ~self) fail("two warps race in shared memory", lane, offset, bytes);
    (access == kLoad ? touch.readers : access == kStore ? touch.writers : touch.adders) |= self;
  }
}

template <Space S>
void locate(Warp& warp, const Instruction& step, Mask mask, int bytes, Access access, char** places,
            int operand = 0) {
  Block& block = *warp.block;
  const uint64_t* base = warp[step.in[operand]];
  for_lanes(mask, [&](int lane) {
    const uint64_t address = base[lane] + step.offset;
    if (address & (bytes - 1)) fail("misaligned address", lane, address, bytes);
    if constexpr (S == kGlobal) {
      Range& range = block.recent;
      if (address < range.begin || address >= range.end)
        range = block.launch.allocation_at(address);
      if (address + bytes > range.end) fail("out of bounds in global memory", lane, address, bytes);
      places[lane] = range.host + (address - range.begin);
    } else if constexpr (S == kShared) {
      const uint64_t offset = uint32_t(address - kSharedBase);
      if (offset + bytes > block.shared.size()) {
        fail("out of bounds in shared memory", lane, offset, bytes);
      }
      check_race(warp, lane, offset, bytes, access);
      places[lane] = block.shared.data() + offset;
    } else {
      const std::vector<char>& parameters = block.launch.parameters;
      if (address >= parameters.size() || address + bytes > parameters.size()) {
        fail("out of bounds in the parameters", lane, address, bytes);
      }
      places[lane] = const_cast<char*>(parameters.data()) + address;
    }
  });
  if (S == kGlobal && access == kLoad) block.counts.load_sectors += distinct_sectors(places, mask);
}

template <Space S, class T>
void load(Warp& warp, const Instruction& step, Mask mask) {
  char* places[kLanes];
  locate<S>(warp, step, mask, sizeof(T) * step.outputs, kLoad, places);
  for (int i = 0; i < step.outputs; ++i) {
    uint64_t* to = warp[step.out[i]];
    for_lanes(mask, [&](int lane) { to[lane] = to_bits(reinterpret_cast<T*>(places[lane])[i]); });
  }
}

template <Space S, class T>
void store(Warp& warp, const Instruction& step, Mask mask) {
  char* places[kLanes];
  locate<S>(warp, step, mask, sizeof(T) * (step.inputs - 1), kStore, places);
  for (int i = 0; i + 1 < step.inputs; ++i) {
    const uint64_t* from = warp[step.in[i + 1]];
    for_lanes(mask,
              [&](int lane) { reinterpret_cast<T*>(places[lane])[i] = from_bits<T>(from[lane]); });
  }
}

// The bytes may arrive at any time until their lane waits. So the place holds NaN until then, and
// counts as written at both ends.
void start_copy(Warp& warp, const Instruction& step, Mask mask) {
  constexpr int kBytes = sizeof(Warp::Copy::bytes);
  if (step.inputs != 3 || step.offset || warp[step.in[2]][0] != kBytes) {
    throw Fault("only a cp.async of 16 bytes between two registers' addresses is known");
  }
  char *to[kLanes], *from[kLanes];
  locate<kShared>(warp, step, mask, kBytes, kStore, to);
  locate<kGlobal>(warp, step, mask, kBytes, kLoad, from, 1);
  for_lanes(mask, [&](int lane) {
    Warp::Copy& copy = warp.copies.emplace_back(lane, to[lane] - warp.block->shared.data());
    std::memcpy(copy.bytes, from[lane], kBytes);
    std::memset(to[lane], 0xff, kBytes);
  });
}

void wait_for_copies(Warp& warp, const Instruction&, Mask mask) {
  std::erase_if(warp.copies, [&](const Warp::Copy& copy) {
    if (!(mask >> copy.lane & 1)) return false;
    check_race(warp, copy.lane, copy.offset, sizeof copy.bytes, kStore);
    std::memcpy(warp.block->shared.data() + copy.offset, copy.bytes, sizeof copy.bytes);
    return true;
  });
}

// An atomic on a word, which leaves F(what it held, the operand).
template <Space S, class F>
void update(Warp& warp, const Instruction& step, Mask mask) {
  char* places[kLanes];
  locate<S>(warp, step, mask, sizeof(int32_t), kAdd, places);
  for_lanes(mask, [&](int lane) {
    int32_t& word = *reinterpret_cast<int32_t*>(places[lane]);
    const int32_t old = std::exchange(word, F{}(word, from_bits<int32_t>(warp[step.in[1]][lane])));
    if (step.outputs) warp[step.out[0]][lane] = uint32_t(old);
  });
}

template <Space S>
Handler decode_update(const std::string& op, const std::string& type) {
  const auto by = []<class F>(F) -> Handler { return update<S, F>; };
  if (op == "or" && type == "b32") return by([](int32_t a, int32_t b) { return a | b; });
  if (op == "max" && type == "s32") return by([](int32_t a, int32_t b) { return std::max(a, b); });
  return nullptr;
}

// A prefetch changes nothing, but it must stay within an allocation all the same.
void prefetch(Warp& warp, const Instruction& step, Mask mask) {
  Block& block = *warp.block;
  for_lanes(mask, [&](int lane) {
    const uint64_t address = warp[step.in[0]][lane] + step.offset;
    if (address < block.recent.begin || address >= block.recent.end) {
      block.recent = block.launch.allocation_at(address);
    }
    if (address >= block.recent.end) fail("a prefetch is out of bounds", lane, address, 1);
  });
}

template <Space S, class T>
void add(Warp& warp, const Instruction& step, Mask mask) {
  char* places[kLanes];
  locate<S>(warp, step, mask, sizeof(T), kAdd, places);
  Counts& counts = warp.block->counts;
  if constexpr (std::is_floating_point_v<T>) {
    (S == kGlobal ? counts.global_atomics : counts.shared_atomics) += __builtin_popcount(mask);
  }
  // As the PTX manual says, atom.add.f32 in global memory flushes subnormal inputs and results.
  const auto flushed = [&](T x) {
    if constexpr (S == kGlobal && std::is_same_v<T, float>) {
      if (std::fpclassify(x) == FP_SUBNORMAL)
        return ++counts.flushed_subnormals, std::copysign(0.f, x);
    }
    return x;
  };
  for_lanes(mask, [&](int lane) {
    T& sum = *reinterpret_cast<T*>(places[lane]);
    const T old = sum;
    sum = flushed(flushed(old) + flushed(from_bits<T>(warp[step.in[1]][lane])));
    if (step.outputs) warp[step.out[0]][lane] = to_bits(old);
  });
}

template <Space S>
Handler decode(const Opcode& opcode) {
  const std::string& op = opcode[0];
  const bool is_atomic = (op == "atom" || op == "red") && opcode.size() == 4;
  const bool adds = is_atomic && opcode[2] == "add";
  if (is_atomic && !adds) return decode_update<S>(opcode[2], opcode[3]);
  for (size_t i = 2; !adds && i + 1 < opcode.size(); ++i) {
    if (opcode[i] != "v2" && opcode[i] != "v4" && opcode[i] != "nc") return nullptr;
  }
  return with_number(opcode.back(), [&]<class T>(T) -> Handler {
    if (adds) return add<S, T>;
    if (op == "ld") return load<S, T>;
    if (op == "st" && S != kParameter) return store<S, T>;
    return nullptr;
  });
}

}  // namespace

Handler decode_memory(const Opcode& opcode) {
  if (opcode.size() < 3) return nullptr;
  if (opcode == Opcode{"cp", "async", "cg", "shared", "global"}) return start_copy;
  if (opcode == Opcode{"cp", "async", "wait_all"}) return wait_for_copies;
  if (opcode[0] == "prefetch") return prefetch;
  if (opcode[1] == "global") return decode<kGlobal>(opcode);
  if (opcode[1] == "shared") return decode<kShared>(opcode);
  return opcode[1] == "param" ? decode<kParameter>(opcode) : nullptr;
}

}  // namespace ptx
