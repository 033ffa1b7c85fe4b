// Element types and integer helpers for host and device code.
#pragma once

#include <cstdint>
#include <cstring>

#ifdef __CUDACC__
#include <cuda_bf16.h>
#include <cuda_fp16.h>
#define SKETCH_INLINE __host__ __device__ __forceinline__
#define SKETCH_UNROLL _Pragma("unroll")
#define SKETCH_ROLLED _Pragma("unroll 1")
#else
#define SKETCH_INLINE inline __attribute__((always_inline))
#define SKETCH_UNROLL _Pragma("GCC unroll 32")
#define SKETCH_ROLLED
#endif

namespace sketch {

template <class T>
SKETCH_INLINE constexpr T lesser(T a, T b) {
  return a < b ? a : b;
}

template <class T>
SKETCH_INLINE constexpr T greater(T a, T b) {
  return a < b ? b : a;
}

SKETCH_INLINE constexpr int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }

SKETCH_INLINE constexpr int64_t round_up(int64_t a, int64_t b) { return ceil_div(a, b) * b; }

SKETCH_INLINE constexpr bool is_power_of_two(int64_t a) { return a > 0 && (a & (a - 1)) == 0; }

SKETCH_INLINE constexpr int ceil_log2(int64_t a) {
  int bits = 0;
  while ((int64_t{1} << bits) < a) ++bits;
  return bits;
}

template <class To, class From>
SKETCH_INLINE To bit_cast(From from) {
  static_assert(sizeof(To) == sizeof(From));
  To to;
  memcpy(&to, &from, sizeof(To));
  return to;
}

struct Half {
  uint16_t bits;
};

struct BFloat16 {
  uint16_t bits;
};

SKETCH_INLINE double widen(double x) { return x; }
SKETCH_INLINE float widen(float x) { return x; }

SKETCH_INLINE float widen(BFloat16 x) {
#ifdef __CUDA_ARCH__
  return __bfloat162float(__ushort_as_bfloat16(x.bits));
#else
  return bit_cast<float>(uint32_t{x.bits} << 16);
#endif
}

SKETCH_INLINE float widen(Half x) {
#ifdef __CUDA_ARCH__
  return __half2float(__ushort_as_half(x.bits));
#else
  // Masks instead of branches, so that loops over this vectorise.
  const uint32_t magnitude = x.bits & 0x7fffu;
  const uint32_t special = -uint32_t{magnitude >= 0x7c00u};
  const uint32_t subnormal = -uint32_t{magnitude < 0x0400u};
  const uint32_t rebased = ((magnitude << 13) + (112u << 23)) | (special & 0x7f800000u);
  const uint32_t scaled = bit_cast<uint32_t>(float(int32_t(magnitude)) * 0x1p-24f);
  const uint32_t sign = (x.bits & 0x8000u) << 16;
  return bit_cast<float>(sign | (subnormal & scaled) | (~subnormal & rebased));
#endif
}

// The type that sums of T are kept in.
template <class T>
using Acc = decltype(widen(T{}));

// Rounds to the nearest T, ties to even.
template <class T>
SKETCH_INLINE T narrow(Acc<T> x) {
  return x;
}

template <>
SKETCH_INLINE BFloat16 narrow<BFloat16>(float x) {
#ifdef __CUDA_ARCH__
  return {__bfloat16_as_ushort(__float2bfloat16_rn(x))};
#else
  const uint32_t bits = bit_cast<uint32_t>(x);
  const uint32_t rounded = (bits + 0x7fffu + ((bits >> 16) & 1)) >> 16;
  return {uint16_t((bits & 0x7fffffffu) > 0x7f800000u ? 0x7fc0u : rounded)};
#endif
}

template <>
SKETCH_INLINE Half narrow<Half>(float x) {
#ifdef __CUDA_ARCH__
  return {__half_as_ushort(__float2half_rn(x))};
#else
  const uint32_t bits = bit_cast<uint32_t>(x), magnitude = bits & 0x7fffffffu;
  // The last place of 0.5f is 2^-24, the spacing of subnormal halves: the addition rounds.
  const uint32_t tiny = bit_cast<uint32_t>(bit_cast<float>(magnitude) + 0.5f) - 0x3f000000u;
  const uint32_t normal = (magnitude - (112u << 23) + 0xfffu + ((magnitude >> 13) & 1)) >> 13;
  const uint32_t subnormal = -uint32_t{magnitude < (113u << 23)};
  const uint32_t finite = (subnormal & tiny) | (~subnormal & lesser(normal, 0x7c00u));
  const uint32_t nan = -uint32_t{magnitude > 0x7f800000u} & 0x0200u;
  return {uint16_t(((bits >> 16) & 0x8000u) | finite | nan)};
#endif
}

enum class Dtype { kFloat64, kFloat32, kFloat16, kBFloat16 };

// Calls f with a value of the C++ type that `dtype` names.
template <class F>
inline void with_type(Dtype dtype, F&& f) {
  switch (dtype) {
    case Dtype::kFloat64: return f(double{});
    case Dtype::kFloat32: return f(float{});
    case Dtype::kFloat16: return f(Half{});
    case Dtype::kBFloat16: return f(BFloat16{});
  }
}

// The same for kernels that exist in float64 and float32 only.
template <class F>
inline void with_acc_type(Dtype dtype, F&& f) {
  dtype == Dtype::kFloat64 ? f(double{}) : f(float{});
}

}  // namespace sketch
