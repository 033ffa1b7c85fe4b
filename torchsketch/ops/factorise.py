"""The native ops that factorise, and the shapes for which they beat LAPACK and cuSOLVER."""

import torch
from torch import Tensor

from .precision import accurate_svd

# The flags of a solve by the fold. csrc/common/params.h has the same.
DOUBTFUL, NOT_FINITE, OVERFLOW, RESCALED, REFINED = 1, 2, 4, 8, 16

# Beyond these, the triangles in a CPU's lanes leave its level-2 cache.
_CPU_COLUMNS, _CPU_SIDE_ENTRIES = 128, 2**15
# Jacobi's sweeps cost more than LAPACK's SVD beyond this shape.
_JACOBI_ROWS, _JACOBI_COLUMNS = 256, 32


def can_fold(n: int, m: int, dtype: torch.dtype, device: torch.device) -> bool:
    return device.type == "cpu" and 0 < n <= _CPU_COLUMNS and n * m <= _CPU_SIDE_ENTRIES


def fold(A: Tensor, b: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    with torch._C._AutoDispatchBelowAutograd():  # nothing here has a gradient to refuse
        return torch.ops.sketch._fold.default(A, b, weights, None)


def fold_solve(
    A: Tensor, b: Tensor, weights: Tensor | None, ridge: Tensor | None, rule: tuple[float, ...]
) -> tuple[Tensor, ...]:
    """The triangle, the roots of its units, x, the squares of its residuals, and the flags."""
    with torch._C._AutoDispatchBelowAutograd():
        return torch.ops.sketch._fold_solve.default(A, b, weights, ridge, *rule)


def is_small_svd(t: Tensor) -> bool:
    columns, rows = sorted(t.shape[-2:])
    suits = t.is_cpu and t.dtype == torch.float64 and t.ndim <= 3
    return suits and rows <= _JACOBI_ROWS and 0 < columns <= _JACOBI_COLUMNS


def thin_svd(t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """U, sigma and V. A vector whose sigma is zero may be zero too."""
    if t.shape[-2] < t.shape[-1]:  # LAPACK is faster on the tall one as well
        V, sigma, U = thin_svd(t.mH)
        return U, sigma, V
    if is_small_svd(t):
        with torch._C._AutoDispatchBelowAutograd():
            return torch.ops.sketch._small_svd.default(t)
    U, sigma, Vh = accurate_svd(t)
    return U, sigma, Vh.mH
