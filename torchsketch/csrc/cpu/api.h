// The CPU kernels as the binding sees them: one table of functions for each instruction set.
#pragma once

#include <functional>

#include "../common/params.h"

namespace sketch::cpu {

struct Kernels;

struct Context {
  const Kernels& kernels;
  Workspace& workspace;
  int threads;
  int64_t cache_bytes;  // one core's level-2 cache
  Kernel forced;
  // Runs task(0) to task(count - 1), in parallel. A task must not throw or take workspace.
  void (*run)(int64_t count, const std::function<void(int64_t)>& task);
};

// y = S a for a CSR matrix. `starts` rises from 0, and `columns` lie in [0, cols).
struct CsrParams {
  const void* values;
  Dtype dtype;
  Indices starts, columns;
  int64_t rows, cols;
  Buckets buckets;
  void* y;
};

// With r = b - a x and q = a p: gram = q^T q, gradient = a^T r and squares = |r|^2 by column.
// a, b and p share a type, float32 or float64; the rest is float64.
struct NormalSumsParams {
  Matrix a, b;
  const double* x;  // n x m
  const void* p;    // n x n, or null for the identity
  double* gram;     // n x n, or null if not wanted
  double* gradient;
  double* squares;
};

struct Kernels {
  const char* name;
  void (*countsketch)(const Context&, const CountSketchParams&);
  void (*countsketch_adjoint)(const Context&, const AdjointParams&);
  void (*countsketch_csr)(const Context&, const CsrParams&);
  void (*fwht)(const Context&, const FwhtParams&);
  void (*srht)(const Context&, const SrhtParams&);
  void (*gaussian)(const Context&, const GaussianParams&);
  void (*draw)(const Context&, const DrawParams&);
  void (*normal_sums)(const Context&, const NormalSumsParams&);
};

extern const Kernels portable_kernels;
#ifdef __x86_64__
extern const Kernels avx2_kernels, avx512_kernels;
#endif

inline void countsketch(const Context& c, const CountSketchParams& p) {
  c.kernels.countsketch(c, p);
}
inline void countsketch_adjoint(const Context& c, const AdjointParams& p) {
  c.kernels.countsketch_adjoint(c, p);
}
inline void fwht(const Context& c, const FwhtParams& p) { c.kernels.fwht(c, p); }
inline void srht(const Context& c, const SrhtParams& p) { c.kernels.srht(c, p); }
inline void gaussian(const Context& c, const GaussianParams& p) { c.kernels.gaussian(c, p); }
inline void draw(const Context& c, const DrawParams& p) { c.kernels.draw(c, p); }

}  // namespace sketch::cpu
