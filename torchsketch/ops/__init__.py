"""Loads the binaries and completes `torch.ops.sketch`. Nothing in this package is public."""

from . import binaries, composite, cuda, plain, rules
from .binaries import cpu_path, has_vector_kernels, library, on_native_cpu
from .checks import MAX_ROWS
from .costs import ALWAYS_TSQR_ROWS, gram_beats_iteration, is_float64_slow, tsqr_beats_gram
from .eager import eager, uncompiled
from .factorise import (
    BY_GRAM,
    CLOSE_FIT,
    DOUBTFUL,
    GRAM_FAILED,
    NOT_FINITE,
    OVERFLOW,
    REFINED,
    RESCALED,
    MinimumNormLimits,
    SolveLimits,
    batched_qr,
    has_batched_qr,
    has_minimum_norm_kernel,
    has_tsqr_kernel,
    is_small_svd,
    minimum_norm,
    singular_values,
    small_qr,
    solve_by_cholesky,
    solve_triangular,
    thin_svd,
    tsqr,
    tsqr_refine_,
    tsqr_solve,
)
from .gradients import (
    inputs_needing_grad,
    is_followed,
    leading,
    raise_on_backward,
    refusal,
    transformed,
    wants_gradient,
)
from .gram import (
    GRAM_RANGE,
    GramLimits,
    Method,
    column_rounding,
    gram_solve,
    gram_sums,
    has_gram_kernel,
    has_gram_solve,
    method_for,
)
from .gram_check import is_gram_trusted
from .lapack import accurate_svd, torch_qr, torch_svd, torch_svdvals
from .memory import free_memory
from .precision import full_precision, is_single, product_dtype, wide_dtype
from .reflections import BATCHED_QR_ROWS, geqrf, ormqr
