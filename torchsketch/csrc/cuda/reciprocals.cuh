// Reciprocals of positive normal numbers, to about one unit in the last place. CUDA's own test for
// other numbers, by a branch that costs a chain of dependent steps as much as the arithmetic.
#pragma once

#include <cmath>

#include "memory.cuh"

namespace sketch::cuda {

// The card's guess has 20 bits, and one step of third order makes them 57.
SKETCH_DEVICE double reciprocal(double x) {
  double y;
#ifdef __CUDA_ARCH__
  asm("rcp.approx.ftz.f64 %0, %1;" : "=d"(y) : "d"(x));
#else
  y = bit_cast<double>(bit_cast<uint64_t>(1 / x) >> 32 << 32);
#endif
  const double error = fma(-x, y, 1.0);
  return fma(y, fma(error, error, error), y);
}

SKETCH_DEVICE double reciprocal_root(double x) {
  double y;
#ifdef __CUDA_ARCH__
  asm("rsqrt.approx.ftz.f64 %0, %1;" : "=d"(y) : "d"(x));
#else
  y = bit_cast<double>(bit_cast<uint64_t>(1 / std::sqrt(x)) >> 32 << 32);
#endif
  const double error = fma(-x * y, y, 1.0);
  return fma(y * error, fma(error, 0.375, 0.5), y);
}

// The root of x, from its reciprocal.
SKETCH_DEVICE double root_of(double x, double inverse) {
  const double root = x * inverse;
  return fma(fma(-root, root, x), 0.5 * inverse, root);
}

}  // namespace sketch::cuda
