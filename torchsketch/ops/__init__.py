"""Loads the binaries and completes `torch.ops.sketch`. Nothing in this package is public."""

from . import binaries, composite, cuda, plain, rules
from .binaries import cpu_path, library, on_native_cpu
from .checks import MAX_ROWS
from .costs import fold_beats_gram
from .factorise import (
    BY_GRAM,
    DOUBTFUL,
    NOT_FINITE,
    OVERFLOW,
    REFINED,
    RESCALED,
    can_fold,
    can_shorten,
    fold,
    fold_solve,
    folds_wide,
    is_small_svd,
    shorten,
    singular_values,
    small_qr,
    substituted,
    thin_svd,
)
from .gradients import is_followed, leading, refusal, refusing, tracked, transformed
from .lapack import accurate_svd, torch_qr, torch_svd
from .memory import free_memory
from .precision import no_autocast, product_dtype, wide_dtype
