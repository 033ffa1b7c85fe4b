// Products of small matrices by a whole warp, as "Matrix Fragments for mma" in the PTX manual lays
// them out. With g = lane / 4 and t = lane % 4, a lane gives element t of rows g and g + 8 of the
// left factor and of column g of the right one. It holds sums (g, 2t) and (g, 2t + 1), and then the
// same of row g + 8. Where there are no tensor cores, shuffles stand in for them.
#pragma once

#include <cmath>

#include "memory.cuh"

namespace sketch::cuda {

// sums += a b, for 8 x 4 times 4 x 8 in float64.
SKETCH_DEVICE void multiply_8x8(double& first, double& second, double a, double b) {
#if __CUDA_ARCH__ >= 800
  asm volatile("mma.sync.aligned.m8n8k4.row.col.f64.f64.f64.f64 {%0, %1}, {%2}, {%3}, {%0, %1};"
               : "+d"(first), "+d"(second)
               : "d"(a), "d"(b));
#else
  const int lane = threadIdx.x % kWarp;
  SKETCH_ROLLED
  for (int k = 0; k < 4; ++k) {
    const double left = __shfl_sync(kWholeWarp, a, lane / 4 * 4 + k);
    first = fma(left, __shfl_sync(kWholeWarp, b, lane % 4 * 8 + k), first);
    second = fma(left, __shfl_sync(kWholeWarp, b, lane % 4 * 8 + 4 + k), second);
  }
#endif
}

// The same with 16 rows. The lower 8 may be left out unless `wants_lower`.
SKETCH_DEVICE void multiply_doubles(double (&sums)[4], double upper, double lower, double b,
                                    [[maybe_unused]] bool wants_lower) {
#if __CUDA_ARCH__ == 900  // which reaches its peak only with 16 rows
  asm volatile(
      "mma.sync.aligned.m16n8k4.row.col.f64.f64.f64.f64 "
      "{%0, %1, %2, %3}, {%4, %5}, {%6}, {%0, %1, %2, %3};"
      : "+d"(sums[0]), "+d"(sums[1]), "+d"(sums[2]), "+d"(sums[3])
      : "d"(upper), "d"(lower), "d"(b));
#else
  multiply_8x8(sums[0], sums[1], upper, b);
  if (wants_lower) multiply_8x8(sums[2], sums[3], lower, b);
#endif
}

// sums += a b, for 8 x 16 times 16 x 8 in signed bytes. An element is a word of four.
SKETCH_DEVICE void multiply_8x8(uint32_t& first, uint32_t& second, uint32_t a, uint32_t b) {
#if __CUDA_ARCH__ >= 750
  asm volatile("mma.sync.aligned.m8n8k16.row.col.s32.s8.s8.s32 {%0, %1}, {%2}, {%3}, {%0, %1};"
               : "+r"(first), "+r"(second)
               : "r"(a), "r"(b));
#else
  const auto dot = [](uint32_t x, uint32_t y) {
    int sum = 0;
    for (int shift = 0; shift < 32; shift += 8) sum += int8_t(x >> shift) * int8_t(y >> shift);
    return uint32_t(sum);
  };
  const int lane = threadIdx.x % kWarp;
  SKETCH_ROLLED
  for (int k = 0; k < 4; ++k) {
    const uint32_t left = __shfl_sync(kWholeWarp, a, lane / 4 * 4 + k);
    first += dot(left, __shfl_sync(kWholeWarp, b, lane % 4 * 8 + k));
    second += dot(left, __shfl_sync(kWholeWarp, b, lane % 4 * 8 + 4 + k));
  }
#endif
}

// The same with 16 rows.
SKETCH_DEVICE void multiply_bytes(uint32_t (&sums)[4], uint32_t upper, uint32_t lower, uint32_t b) {
#if __CUDA_ARCH__ >= 800
  asm volatile(
      "mma.sync.aligned.m16n8k16.row.col.s32.s8.s8.s32 "
      "{%0, %1, %2, %3}, {%4, %5}, {%6}, {%0, %1, %2, %3};"
      : "+r"(sums[0]), "+r"(sums[1]), "+r"(sums[2]), "+r"(sums[3])
      : "r"(upper), "r"(lower), "r"(b));
#else
  multiply_8x8(sums[0], sums[1], upper, b);
  multiply_8x8(sums[2], sums[3], lower, b);
#endif
}

}  // namespace sketch::cuda
