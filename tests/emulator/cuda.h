// CUDA's built-in names for a host compiler. With this included first, the shipped .cu files
// compile as C++, and each CUDA thread runs as a fiber.
#pragma once

#include <algorithm>
#include <cmath>
#include <functional>
#include <utility>

#include "cuda/api.h"

namespace emulator {

// Where in the source a thread waits. All that wait together must wait at the same place.
struct Site {
  const char* file;
  int line;
};

enum Access { kRead, kWrite, kAtomic };

[[noreturn]] void fail(const char* format, ...);
void run_grid(const sketch::cuda::Device& device, const char* name, int64_t grid, int threads,
              int64_t shared_bytes, const std::function<void()>& body);
unsigned char* shared_memory();
void block_barrier(Site site);
// Waits for the warp, and returns what each of its lanes brought.
const uint64_t* warp_exchange(unsigned mask, uint64_t value, Site site);
void touch(Access kind, const void* pointer, int bytes);

}  // namespace emulator

#define __global__
#define __device__
#define __forceinline__ inline __attribute__((always_inline))
#define __launch_bounds__(...)
#define SKETCH_TOUCH(kind, pointer, bytes) emulator::touch(emulator::kind, pointer, bytes)
#define EMULATOR_SITE emulator::Site site = {__builtin_FILE(), __builtin_LINE()}

struct Index {
  unsigned x;
};
inline Index threadIdx, blockIdx, blockDim, gridDim;

struct alignas(16) uint4 {
  unsigned x, y, z, w;
};
struct alignas(8) uint2 {
  unsigned x, y;
};

inline void __syncthreads(EMULATOR_SITE) { emulator::block_barrier(site); }
inline void __syncwarp(unsigned mask = ~0u, EMULATOR_SITE) {
  emulator::warp_exchange(mask, 0, site);
}

template <class T>
T __shfl_sync(unsigned mask, T value, int lane, EMULATOR_SITE) {
  uint64_t bits = 0;
  memcpy(&bits, &value, sizeof(T));
  memcpy(&value, emulator::warp_exchange(mask, bits, site) + (lane & 31), sizeof(T));
  return value;
}

template <class T>
T __shfl_xor_sync(unsigned mask, T value, int distance, EMULATOR_SITE) {
  return __shfl_sync(mask, value, threadIdx.x ^ distance, site);
}

template <class T>
T __shfl_up_sync(unsigned mask, T value, int distance, EMULATOR_SITE) {
  const int lane = threadIdx.x % 32;
  return __shfl_sync(mask, value, lane >= distance ? lane - distance : lane, site);
}

inline unsigned __match_any_sync(unsigned mask, int value, EMULATOR_SITE) {
  const uint64_t* values = emulator::warp_exchange(mask, unsigned(value), site);
  unsigned peers = 0;
  for (int lane = 0; lane < 32; ++lane) peers |= unsigned(values[lane] == unsigned(value)) << lane;
  return peers;
}

inline bool __any_sync(unsigned mask, bool value, EMULATOR_SITE) {
  const uint64_t* values = emulator::warp_exchange(mask, value, site);
  return std::any_of(values, values + 32, [](uint64_t own) { return own != 0; });
}

inline int __popc(unsigned x) { return __builtin_popcount(x); }
inline int __popcll(unsigned long long x) { return __builtin_popcountll(x); }

inline unsigned __byte_perm(unsigned low, unsigned high, unsigned selectors) {
  const uint64_t bytes = uint64_t{high} << 32 | low;
  unsigned result = 0;
  for (int i = 0; i < 4; ++i)
    result |= unsigned(bytes >> 8 * (selectors >> 4 * i & 7) & 255) << 8 * i;
  return result;
}

inline int __float2int_rn(float x) {
  return x != x ? 0 : int(std::clamp<double>(std::nearbyint(x), INT32_MIN, INT32_MAX));
}

// Fibers change only where they wait, so every addition is atomic.
template <class T>
T atomicAdd(T* p, T value) {
  const T old = *p;
  *p += value;
  return old;
}

inline int atomicMax(int* p, int value) { return std::exchange(*p, std::max(*p, value)); }
inline int atomicOr(int* p, int value) { return std::exchange(*p, *p | value); }

namespace sketch::cuda {

template <class Args>
void launch(const Context& context, const char* name, void (*kernel)(Args), int64_t grid,
            int threads, int64_t shared_bytes, const Args& args) {
  static_assert(sizeof(Args) <= 4096, "the limit of a kernel's parameters");
  emulator::run_grid(context.device, name, grid, threads, shared_bytes, [&] { kernel(args); });
}

inline unsigned char* dynamic_shared() { return emulator::shared_memory(); }

}  // namespace sketch::cuda
