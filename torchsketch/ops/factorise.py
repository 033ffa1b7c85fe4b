"""The native ops that factorise, and the shapes for which they beat LAPACK and cuSOLVER."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import binaries, cuda
from .lapack import accurate_svd, accurate_svdvals

# The flags of a solve, for each member. csrc/common/params.h has the same.
DOUBTFUL = 1  # A may lack rank
NOT_FINITE = 2  # the data holds NaN or Inf
OVERFLOW = 4  # x is not finite
RESCALED = 8  # a column was scaled, in a further pass
REFINED = 16  # x is worth refining, which takes a further pass
BY_GRAM = 32  # the triangle is the Cholesky factor of a Gram matrix
GRAM_FAILED = 64  # a Gram matrix was tried first, in a pass of its own
CLOSE_FIT = 128  # the squared residuals are too small for a Gram matrix to give them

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
_QR_COLUMNS = 32
# A block of the batched QR takes so many entries in the time that torch takes for any one member.
_QR_ENTRIES_A_MEMBER = 2**12
# A larger member fills a card by itself.
_QR_MOST = 2**19
# torch gives more right-hand sides than this to a solver that is slow, and wrong for batches.
_CUDA_SIDES = 524_280


class SolveLimits(NamedTuple):
    """What a kernel is handed. With unit columns, g is |R^-1|_F, and r is the residual of x."""

    clear_inverse_norm: float  # a larger g makes the rank DOUBTFUL
    benign_inverse_norm: float  # up to this g, x is not refined
    consistent_residual: float  # beyond it, x is refined where |r| / |x| is below this,
    residual_error_share: float  # plus this over g
    gram_inverse_norm: float  # up to this g, R may come from a Gram matrix. With 0, none is tried


class MinimumNormLimits(NamedTuple):
    """What a kernel is handed of the rank rule, and of when the x of least norm is kept."""

    cutoff: float  # of the relative singular values, for unit columns
    rcond: float  # the same for A as given, or 0. Only a CPU takes it
    even_spread: float  # columns whose norms are within this factor need no echelon form
    negligible: float  # a misfit of so many eps of b counts for nothing
    alike: float  # an x that is at most so many times another rounds about as well
    misfit_rounding: float  # as a share of |x| for unit columns


def has_kernels(device: torch.device) -> bool:
    if device.type == "cpu":
        return binaries.HAS_CPU
    return device.type == "cuda" and not cuda.obstacle(device)


def has_tsqr_kernel(n: int, m: int, dtype: torch.dtype, device: torch.device) -> bool:
    if n < 1 or not has_kernels(device):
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


def tsqr(A: Tensor, b: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    """The triangle of [A b], and the square roots of its column scale."""
    return _call("_fold", A, b, weights, None)


def tsqr_solve(
    A: Tensor, b: Tensor, weights: Tensor | None, ridge: Tensor | None, limits: SolveLimits
) -> tuple[Tensor, ...]:
    """The same with the ridge, and then x, its squared residuals, and the flags.

    Where a member is flagged as REFINED, `tsqr_refine_` has to follow.
    """
    return _call("_fold_solve", A, b, weights, ridge, *limits)


def tsqr_refine_(
    A: Tensor,
    b: Tensor,
    weights: Tensor | None,
    ridge: Tensor | None,
    x: Tensor,
    squares: Tensor,
    flags: Tensor,
) -> None:
    """Changes the results of the flagged members. A CPU has done that while they were in its cache.

    On a GPU it is a call of its own: idle, its launches are modelled as a tenth of a small solve.
    """
    if A.is_cuda and A.dtype == torch.float64:
        _call("_fold_refine", A, b, weights, ridge, x, squares, flags)


def has_minimum_norm_kernel(n: int, m: int, dtype: torch.dtype, device: torch.device) -> bool:
    if n > _LEAST_NORM_COLUMNS or dtype.is_complex:
        return False
    return has_tsqr_kernel(n, m, dtype, device)


def minimum_norm(T: Tensor, flags: Tensor, x: Tensor, limits: MinimumNormLimits) -> Tensor:
    """Makes x that of least norm where A lacks rank. Returns the ranks, or -1 where it cannot."""
    members = flags.numel()
    T = T.reshape(members, *T.shape[-2:])
    x = x.view(members, *x.shape[-2:])
    return _call("_least_norm", T, flags.view(-1), x, *limits).view(flags.shape)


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


def has_batched_qr(A: Tensor) -> bool:
    """Whether our kernel takes A, and sooner than torch's loop over the members would."""
    if not A.is_cuda or A.dtype not in (torch.float32, torch.float64) or not A.numel():
        return False
    *batch, d, n = A.shape
    members = math.prod(batch)
    if members < 2 or n > _QR_COLUMNS or d * n > min(members * _QR_ENTRIES_A_MEMBER, _QR_MOST):
        return False
    return has_kernels(A.device)


def batched_qr(A: Tensor, *, makes_diagonal_positive: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Q, R, and for each member whether R is finite, in one launch."""
    Q, R, is_finite = _call("_batched_qr", A.flatten(0, -3), makes_diagonal_positive)
    if A.ndim > 3:
        Q, R = (t.unflatten(0, A.shape[:-2]) for t in (Q, R))
    return Q, R, is_finite


def is_small_svd(t: Tensor) -> bool:
    (columns, rows), most = sorted(t.shape[-2:]), _CPU_JACOBI if t.is_cpu else _CUDA_JACOBI
    suits = t.dtype == torch.float64 and has_kernels(t.device)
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


def solve_triangular(R: Tensor, B: Tensor, *, upper: bool = True, left: bool = True) -> Tensor:
    """`torch.linalg.solve_triangular`, for any number of right-hand sides."""
    dim = -1 if left else -2
    if not B.is_cuda or B.shape[dim] <= _CUDA_SIDES:
        return torch.linalg.solve_triangular(R, B, upper=upper, left=left)
    parts = B.split(_CUDA_SIDES, dim)
    return torch.cat([solve_triangular(R, part, upper=upper, left=left) for part in parts], dim)


def solve_by_cholesky(R: Tensor, B: Tensor) -> Tensor:
    """(R^H R)^-1 B."""
    return solve_triangular(R, solve_triangular(R.mH, B, upper=False))
