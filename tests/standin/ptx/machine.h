// The state of a running kernel.
#pragma once

#include <cstring>
#include <functional>
#include <type_traits>

#include "program.h"

namespace ptx {

// clang-format off
#define PTX_COUNTS(X) \
  X(warp_instructions) X(thread_instructions) X(load_sectors) X(global_atomics) X(shared_atomics) \
  X(barriers) X(flushed_subnormals)
// clang-format on

struct Counts {
#define X(name) uint64_t name = 0;
  PTX_COUNTS(X)
#undef X
};

struct Range {
  uint64_t begin = 0, end = 0;
  char* host = nullptr;  // where `begin` is kept
};

struct Launch {
  uint32_t grid, threads, shared_bytes;
  std::vector<char> parameters;
  std::function<Range(uint64_t)> allocation_at;  // throws Fault if the kernel may not touch it
};

// Which warps touched a byte of shared memory since the last barrier.
struct Touch {
  uint32_t phase = 0;
  Mask readers = 0, writers = 0, adders = 0;
};

struct Block {
  const Launch& launch;
  Counts counts;
  std::vector<char> shared;
  std::vector<Touch> touches;
  uint32_t phase = 0;
  Range recent;  // the allocation of the last global access
};

struct alignas(64) Register {
  uint64_t lane[kLanes];
};

struct Warp {
  struct Path {
    int at, meet;
    Mask lanes;
  };
  // A `cp.async` that its lane has not yet waited for.
  struct Copy {
    int lane;
    uint64_t offset;
    char bytes[16];
  };
  Block* block;
  Register* registers;
  int index;
  Mask alive;
  std::vector<Path> paths;
  std::vector<Copy> copies;

  uint64_t* operator[](int number) const { return registers[number].lane; }
};

// execute.cpp. Adds to profile[i] the number of times that a warp ran instruction i.
Counts execute(const Kernel& kernel, const Launch& launch, std::vector<uint64_t>& profile);

// A register holds an integer extended to 64 bits, or the bits of a float.
template <class T>
inline T from_bits(uint64_t bits) {
  if constexpr (std::is_same_v<T, float>)
    return __builtin_bit_cast(float, uint32_t(bits));
  else if constexpr (std::is_same_v<T, double>)
    return __builtin_bit_cast(double, bits);
  else
    return T(bits);
}

template <class T>
inline uint64_t to_bits(T value) {
  if constexpr (std::is_same_v<T, float>)
    return __builtin_bit_cast(uint32_t, value);
  else if constexpr (std::is_same_v<T, double>)
    return __builtin_bit_cast(uint64_t, value);
  else
    return uint64_t(value);
}

// Sets to[lane] = f(lane) in the lanes of the mask. f is called for every lane.
template <class F>
inline void assign(uint64_t* to, Mask mask, F f) {
  if (mask == kAllLanes) {
#pragma GCC ivdep
    for (int lane = 0; lane < kLanes; ++lane) to[lane] = f(lane);
    return;
  }
#pragma GCC ivdep
  for (uint64_t lane = 0; lane < kLanes; ++lane) {
    const uint64_t keep = (uint64_t{mask} >> lane & 1) - 1;
    to[lane] = (to[lane] & keep) | (f(lane) & ~keep);
  }
}

template <class F>
inline void for_lanes(Mask mask, F f) {
  for (; mask; mask &= mask - 1) f(__builtin_ctz(mask));
}

// Returns f(T{}) for the C++ type T of a PTX type, or null.
template <class F>
Handler with_integer(const std::string& type, F f) {
  if (type == "s8") return f(int8_t{});
  if (type == "s16") return f(int16_t{});
  if (type == "s32") return f(int32_t{});
  if (type == "s64") return f(int64_t{});
  if (type == "u8" || type == "b8") return f(uint8_t{});
  if (type == "u16" || type == "b16") return f(uint16_t{});
  if (type == "u32" || type == "b32") return f(uint32_t{});
  if (type == "u64" || type == "b64") return f(uint64_t{});
  return nullptr;
}

template <class F>
Handler with_float(const std::string& type, F f) {
  return type == "f32" ? f(float{}) : type == "f64" ? f(double{}) : nullptr;
}

template <class F>
Handler with_number(const std::string& type, F f) {
  return type[0] == 'f' ? with_float(type, f) : with_integer(type, f);
}

}  // namespace ptx
