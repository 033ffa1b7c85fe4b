// Compiles every CPU kernel for one instruction set. The including file defines SKETCH_TABLE,
// SKETCH_NAME, SKETCH_VECTOR_BYTES and, unless the compiler's baseline will do, SKETCH_TARGET.
//
// Headers that other files share come before the target is raised, and the kernels after it have
// internal linkage. So the linker can never hand AVX-512 code to a machine without it.
#include <algorithm>
#include <atomic>
#include <limits>
#include <numeric>
#include <optional>
#include <type_traits>
#include <utility>
#include <vector>

#include "runtime/api.h"

#define SKETCH_STRING(x) #x
#define SKETCH_PRAGMA(x) _Pragma(SKETCH_STRING(x))

#ifdef SKETCH_TARGET
#include <immintrin.h>
#ifdef __clang__
SKETCH_PRAGMA(clang attribute push(__attribute__((target(SKETCH_TARGET))), apply_to = function))
#else
SKETCH_PRAGMA(GCC target(SKETCH_TARGET))
#endif
#endif

#include "gram/grouped_gram.h"
#include "gram/normal_sums.h"
#include "gram/sparse_sums.h"
#include "hadamard/fwht.h"
#include "hadamard/kronecker.h"
#include "qr/divide.h"
#include "qr/fold.h"
#include "qr/householder.h"
#include "qr/multiply.h"
#include "sketch/countsketch.h"
#include "sketch/countsketch_csr.h"
#include "sketch/gaussian.h"
#include "sketch/of_rows.h"
#include "sketch/srht.h"
#include "svd/jacobi.h"
#include "svd/least_norm.h"

#if defined(SKETCH_TARGET) && defined(__clang__)
#pragma clang attribute pop
#endif

namespace sketch::cpu {

const Kernels SKETCH_TABLE = {SKETCH_NAME,
                              run_countsketch,
                              run_countsketch_adjoint,
                              run_countsketch_csr,
                              run_fwht,
                              run_kronecker,
                              run_srht,
                              run_countsketch_of_rows,
                              run_srht_of_rows,
                              run_gaussian,
                              run_draw,
                              run_normal_sums,
                              run_sparse_sums,
                              run_grouped_gram,
                              run_fold,
                              run_small_svd,
                              run_divide,
                              run_multiply,
                              run_small_qr,
                              run_least_norm};

}  // namespace sketch::cpu
