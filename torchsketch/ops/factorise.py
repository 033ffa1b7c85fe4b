"""The native ops that factorise, and the shapes for which they beat LAPACK and cuSOLVER."""

from typing import Any

import torch
from torch import Tensor

from . import binaries, cuda
from .lapack import accurate_svd, accurate_svdvals

# The flags of a solve by the fold. csrc/common/params.h has the same.
DOUBTFUL, NOT_FINITE, OVERFLOW, RESCALED, REFINED, BY_GRAM = 1, 2, 4, 8, 16, 32

# Beyond these, a CPU's triangles leave its level-2 cache, and LAPACK's blocks are the faster.
_CPU_COLUMNS, _CPU_SIDE_ENTRIES = 256, 2**15
# Complex members take a lane each, so their triangles leave it sooner.
_COMPLEX_COLUMNS = 128
# Jacobi's sweeps cost a CPU more than LAPACK's SVD beyond this shape.
_CPU_JACOBI = 256, 32
# LAPACK's blocked QR is the faster beyond so many entries. With pivoting it has no blocks, and the
# limit is the level-3 cache. More rows than the last would lengthen the plain sums.
_QR_ENTRIES, _PIVOTED_BYTES, _QR_ROWS = 2**16, 2**24, 2048
# What a warp can hold, as in csrc/common/params.h.
_CUDA_COLUMNS, _CUDA_JACOBI, _LEAST_NORM_COLUMNS = 48, (64, 48), 32
# torch gives more right-hand sides than this to a solver that is slow, and wrong for batches.
_CUDA_SIDES = 524_280


def _has_kernels(device: torch.device) -> bool:
    if device.type == "cpu":
        return binaries.HAS_CPU
    return device.type == "cuda" and not cuda.obstacle(device)


def can_fold(n: int, m: int, dtype: torch.dtype, device: torch.device) -> bool:
    if n < 1 or not _has_kernels(device):
        return False
    if device.type == "cpu":
        most = _COMPLEX_COLUMNS if dtype.is_complex else _CPU_COLUMNS
        return n <= most and n * m <= _CPU_SIDE_ENTRIES
    return n + m <= _CUDA_COLUMNS and not dtype.is_complex


def _call(name: str, first: Tensor, *args: object) -> Any:
    with torch._C._AutoDispatchBelowAutograd():  # nothing here has a gradient to refuse
        if first.is_cpu:
            return getattr(torch.ops.sketch, name).default(first, *args)
        return cuda.native(name, first, *args)


def fold(A: Tensor, b: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    return _call("_fold", A, b, weights, None)


def fold_solve(
    A: Tensor, b: Tensor, weights: Tensor | None, ridge: Tensor | None, rule: tuple[float, ...]
) -> tuple[Tensor, ...]:
    """The triangle, the roots of its units, x, the squares of its residuals, and the flags."""
    return _call("_fold_solve", A, b, weights, ridge, *rule)


def can_shorten(n: int, m: int, dtype: torch.dtype, device: torch.device) -> bool:
    return (device.type == "cpu" or n <= _LEAST_NORM_COLUMNS) and can_fold(n, m, dtype, device)


def folds_wide(n: int, m: int, dtype: torch.dtype, device: torch.device) -> bool:
    """Whether a wide A is best made a triangle of order n, whose SVD `shorten` can then take."""
    return n <= _LEAST_NORM_COLUMNS and not dtype.is_complex and can_fold(n, m, dtype, device)


def shorten(T: Tensor, flags: Tensor, x: Tensor, limits: tuple[float, ...]) -> Tensor:
    """Makes x that of least norm where A lacks rank. Returns the ranks, or -1 where it cannot.

    On a CPU, T may have fewer rows than a triangle, and is then of any form.
    """
    members = (
        T.reshape(flags.numel(), *T.shape[-2:]),
        flags.view(-1),
        x.view(flags.numel(), *x.shape[-2:]),
    )
    return _call("_least_norm", *members, *limits).view(flags.shape)


def small_qr(A: Tensor, pivoting: bool) -> tuple[Tensor, ...] | None:
    """Q, an R with no negative diagonal entry, and the pivots, without a gradient.

    None if this is not work for the native op, or A is not finite or near the ends of the range.
    """
    if not binaries.on_native_cpu(A) or A.dtype not in (torch.float32, torch.float64):
        return None
    *batch, d, n = A.shape
    most = _PIVOTED_BYTES // A.itemsize if pivoting else _QR_ENTRIES
    if d > _QR_ROWS or d * n > most or not A.numel():
        return None
    found = _call("_small_qr", A.flatten(0, -3) if len(batch) > 1 else A, pivoting)
    if not found[3]:
        return None
    return tuple(t.unflatten(0, batch) for t in found[:3]) if len(batch) > 1 else found[:3]


def is_small_svd(t: Tensor) -> bool:
    (columns, rows), most = sorted(t.shape[-2:]), _CPU_JACOBI if t.is_cpu else _CUDA_JACOBI
    suits = t.dtype == torch.float64 and _has_kernels(t.device)
    return suits and rows <= most[0] and 0 < columns <= most[1]


def thin_svd(t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """U, sigma and V. A vector whose sigma is zero may be zero too."""
    if t.shape[-2] < t.shape[-1]:  # LAPACK is faster on the tall one as well
        V, sigma, U = thin_svd(t.mH)
        return U, sigma, V
    if not is_small_svd(t):
        U, sigma, Vh = accurate_svd(t)
        return U, sigma, Vh.mH
    if t.ndim <= 3:
        return _call("_small_svd", t)
    U, sigma, V = (f.unflatten(0, t.shape[:-2]) for f in _call("_small_svd", t.flatten(0, -3)))
    return U, sigma, V


def singular_values(t: Tensor) -> Tensor:
    """A batch of small matrices takes one call, where torch's accurate driver takes one each."""
    if t.is_cuda and t.is_complex() and t.ndim > 2:  # this real matrix has each value twice
        real = torch.cat([torch.cat([t.real, -t.imag], -1), torch.cat([t.imag, t.real], -1)], -2)
        if is_small_svd(real):
            return thin_svd(real)[1][..., ::2]
    together = is_small_svd(t) and (t.is_cuda or t.ndim > 2)
    return thin_svd(t)[1] if together else accurate_svdvals(t)


def substituted(R: Tensor, B: Tensor, *, upper: bool = True, left: bool = True) -> Tensor:
    """`torch.linalg.solve_triangular`, for any number of right-hand sides."""
    dim = -1 if left else -2
    if not B.is_cuda or B.shape[dim] <= _CUDA_SIDES:
        return torch.linalg.solve_triangular(R, B, upper=upper, left=left)
    parts = B.split(_CUDA_SIDES, dim)
    return torch.cat([substituted(R, part, upper=upper, left=left) for part in parts], dim)
