// Every access to global memory goes through this file.
#pragma once

#include "plans.h"
#include "runtime.cuh"

#define SKETCH_DEVICE __device__ __forceinline__
// For a loop of any length whose loads should be in flight together.
#ifdef __CUDACC__
#define SKETCH_UNROLL_4 _Pragma("unroll 4")
#define SKETCH_UNROLL_8 _Pragma("unroll 8")
#else
#define SKETCH_UNROLL_4
#define SKETCH_UNROLL_8
#endif

namespace sketch::cuda {

constexpr unsigned kWholeWarp = 0xffffffffu;

template <class T>
SKETCH_DEVICE T read(const T* p) {
  SKETCH_TOUCH(kRead, p, sizeof(T));
  return *p;
}

template <class T>
SKETCH_DEVICE void write(T* p, T value) {
  SKETCH_TOUCH(kWrite, p, sizeof(T));
  *p = value;
}

// A hint to bring a cache line to the L2 cache.
SKETCH_DEVICE void prefetch([[maybe_unused]] const void* p) {
#ifdef __CUDA_ARCH__
  asm volatile("prefetch.global.L2 [%0];" ::"l"(p));
#endif
}

// Copies 16 bytes to shared memory, past the registers. They are there after `finish_copies`.
SKETCH_DEVICE void start_copy(void* shared, const uint4* global) {
#if __CUDA_ARCH__ >= 800
  const unsigned address = unsigned(__cvta_generic_to_shared(shared));
  asm volatile("cp.async.cg.shared.global [%0], [%1], 16;" ::"r"(address),
               "l"(__cvta_generic_to_global(global))
               : "memory");
#else
  *static_cast<uint4*>(shared) = read(global);
#endif
}

// A barrier for the block, after which it sees all that it has copied.
SKETCH_DEVICE void finish_copies() {
#if __CUDA_ARCH__ >= 800
  asm volatile("cp.async.wait_all;" ::: "memory");
#endif
  __syncthreads();
}

// In float32 this flushes subnormal numbers to zero.
template <class T>
SKETCH_DEVICE void atomic_add(T* p, T value) {
  SKETCH_TOUCH(kAtomic, p, sizeof(T));
  atomicAdd(p, value);
}

// CUDA's own vector types, which nvcc never splits into narrower accesses.
template <int Bytes>
struct Wire {
  using type = uint4;
};
template <>
struct Wire<8> {
  using type = uint2;
};

template <class T, int V>
struct Values {
  T at[V];
};

// The same, for 16-byte accesses to shared memory.
template <class T, int V>
struct alignas(kPackBytes) Aligned {
  T at[V];
};

// V elements as one load brought them. They are taken apart only where they are used, so that
// nothing waits on a load before the next is issued.
template <class T, int V>
struct Pack {
  typename Wire<V * sizeof(T)>::type raw;

  SKETCH_DEVICE Acc<T> operator[](int i) const { return widen(bit_cast<Values<T, V>>(raw).at[i]); }
};

template <int Bytes>
SKETCH_DEVICE bool is_aligned(const void* p) {
  return reinterpret_cast<uintptr_t>(p) % Bytes == 0;
}

// Whether a matrix is made of aligned packs that run along its rows, or down its columns.
template <class T, int V>
SKETCH_DEVICE bool runs_across(const Matrix& a) {
  return a.col_stride == 1 && a.row_stride % V == 0 && is_aligned<V * sizeof(T)>(a.data);
}

template <class T, int V>
SKETCH_DEVICE bool runs_down(const Matrix& a) {
  const bool even = a.col_stride % V == 0 || a.cols == 1;
  return a.row_stride == 1 && even && is_aligned<V * sizeof(T)>(a.data);
}

// The first `count` of V elements that are `stride` apart, and zeros for the rest. If `packed`,
// they are adjacent and aligned.
template <class T, int V>
SKETCH_DEVICE Pack<T, V> read_run(const T* p, int64_t stride, int count, bool packed) {
  using Raw = typename Wire<V * sizeof(T)>::type;
  if (packed && count >= V) return {read(reinterpret_cast<const Raw*>(p))};
  Values<T, V> pack;
  SKETCH_UNROLL
  for (int i = 0; i < V; ++i) pack.at[i] = i < count ? read(p + i * stride) : T{};
  return {bit_cast<Raw>(pack)};
}

// A tile of a matrix, 2^log_width columns across, whose elements are numbered row by row.
// It may reach past the matrix on any side but the left.
struct Window {
  int64_t row, col;
  int log_width;

  SKETCH_DEVICE int64_t row_of(int e) const { return row + (e >> log_width); }
  SKETCH_DEVICE int64_t col_of(int e) const { return col + (e & ((1 << log_width) - 1)); }
  SKETCH_DEVICE bool holds(const Matrix& a, int e) const {
    return uint64_t(row_of(e)) < uint64_t(a.rows) && col_of(e) < a.cols;
  }
  template <class T>
  SKETCH_DEVICE T* address(const Matrix& a, int e) const {
    return const_cast<T*>(a.at<T>(row_of(e), col_of(e)));
  }

  // Whether elements e to e + V - 1 exist, and are adjacent and aligned in memory.
  template <class T, int V>
  SKETCH_DEVICE bool is_pack(const Matrix& a, int e) const {
    const int width = 1 << log_width;
    const bool adjacent = a.row_major() && (width >= V || a.row_stride == width);
    return adjacent && holds(a, e) && holds(a, e + V - 1) &&
           is_aligned<V * sizeof(T)>(address<T>(a, e));
  }
};

// Elements e to e + V - 1 of a window, and zeros where the matrix has none. V divides e.
template <class T, int V>
SKETCH_DEVICE Pack<T, V> read_pack(const Matrix& a, const Window& w, int e) {
  using Raw = typename Wire<V * sizeof(T)>::type;
  if (w.is_pack<T, V>(a, e)) return {read(reinterpret_cast<const Raw*>(w.address<T>(a, e)))};
  Values<T, V> pack;
  SKETCH_UNROLL
  for (int i = 0; i < V; ++i) pack.at[i] = w.holds(a, e + i) ? read(w.address<T>(a, e + i)) : T{};
  return {bit_cast<Raw>(pack)};
}

template <class T, int V>
SKETCH_DEVICE void write_pack(const Matrix& a, const Window& w, int e, const Values<T, V>& pack) {
  using Raw = typename Wire<V * sizeof(T)>::type;
  if (w.is_pack<T, V>(a, e)) {
    return write(reinterpret_cast<Raw*>(w.address<T>(a, e)), bit_cast<Raw>(pack));
  }
  SKETCH_UNROLL
  for (int i = 0; i < V; ++i) {
    if (w.holds(a, e + i)) write(w.address<T>(a, e + i), pack.at[i]);
  }
}

// 2^exponent, or the nearest normal number.
SKETCH_DEVICE double power_of_two(int exponent) {
  return bit_cast<double>(int64_t{greater(1, lesser(exponent + 1023, 2046))} << 52);
}

// Returns x as it was rounded.
SKETCH_DEVICE double write_as(Dtype dtype, void* data, int64_t at, double x) {
  if (dtype == Dtype::kFloat64) {
    write(static_cast<double*>(data) + at, x);
    return x;
  }
  write(static_cast<float*>(data) + at, float(x));
  return float(x);
}

SKETCH_INLINE Matrix dense(const void* data, int64_t rows, int64_t cols) {
  return {data, Dtype{}, rows, cols, cols, 1};
}

// For loops in which each thread of the grid takes items of its own.
SKETCH_DEVICE int64_t grid_thread() { return int64_t{blockIdx.x} * blockDim.x + threadIdx.x; }
SKETCH_DEVICE int64_t grid_threads() { return int64_t{gridDim.x} * blockDim.x; }

}  // namespace sketch::cuda
