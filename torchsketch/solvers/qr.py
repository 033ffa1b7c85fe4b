"""The thin QR factorisation, of any rank."""

import functools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..factors.choice import exact_factor
from ..factors.fold import triangle_of
from ..factors.orthogonal import given_R, with_positive_diagonal
from ..factors.pivots import pivots
from ..fit.calls import eager
from ..fit.factor_gradients import DifferentiableQR
from ..fit.gradients import wants_gradient
from ..fit.matrices import (
    as_dense,
    as_matrix,
    dtype_of,
    each_matrix,
    factorable_rows,
    householder,
    is_bare,
    is_tall,
    orthogonalise,
    require_finite_factor,
)
from ..inputs import Array, is_sparse
from ..ops.factorise import small_qr
from ..ops.gradients import refusing, tracked, transformed
from ..ops.lapack import torch_qr
from ..rows.base import Block
from ..sketches.arguments import resolve_seed

_NAME = "torchsketch.qr of a sparse matrix"


class QRResult(NamedTuple):
    Q: Tensor
    R: Tensor


class PivotedQRResult(NamedTuple):
    Q: Tensor
    R: Tensor
    pivots: Tensor


class PivotedRResult(NamedTuple):
    R: Tensor
    pivots: Tensor


@eager
def qr(A: Any, mode: str = "reduced", *, pivoting: bool = False, seed: int | None = 0) -> Any:
    """A = Q R for A of shape (..., d, n) and any rank. With k = min(d, n), Q is d x k and R k x n.

    Q has orthonormal columns even where A lacks rank, and the diagonal of R is not negative.
    `mode="r"` returns R alone, and forms no Q unless a gradient is wanted. With `pivoting`, a
    permutation `pivots` comes last, such that A[:, pivots] = Q R and the diagonal of R falls.

    Equivalent to `scipy.linalg.qr(A, mode="economic", pivoting=pivoting)`, up to signs.
    """
    if mode not in ("reduced", "r"):
        raise ValueError(f'mode must be "reduced" or "r", not {mode!r}')
    if mode == "reduced" and not pivoting and is_bare(A, seed) and (found := small_qr(A, False)):
        return QRResult(found[0], found[1])
    seed, followed = resolve_seed(seed), tracked(_NAME, [A]) if is_sparse(A) else []
    matrix, device = as_matrix(A)
    differentiated = wants_gradient([matrix])
    if mode == "r" and not differentiated:
        R = triangle(matrix, device, seed)
        fields = _pivoted(R)[1:] if pivoting else (R,)
        fields = (fields[0].to(dtype_of(matrix)), *fields[1:])
    else:
        factorise = _with_pivots if pivoting else thin_qr
        fields = factorise(matrix, device, seed)[mode == "r" :]
    if followed or fields[0].device != device:
        fields = refusing(_NAME, tuple(t.to(device) for t in fields), followed)
    if mode == "r":
        return PivotedRResult(*fields) if pivoting else fields[0]
    return PivotedQRResult(*fields) if pivoting else QRResult(*fields)


def _is_tall(A: Array) -> bool:
    return is_tall(A.shape[-2], A.shape[-1], dtype_of(A)) and math.prod(A.shape) > 0


def thin_qr(A: Array, device: torch.device, seed: int) -> tuple[Tensor, ...]:
    if not _is_tall(A):
        return householder(as_dense(A, device))

    def one(member: Array) -> tuple[Tensor, ...]:
        finish, R = orthogonalise(factorable_rows(member, device), seed)
        return finish(None), R.to(dtype_of(A))

    factorise = functools.partial(each_matrix, one=one)
    return DifferentiableQR.apply(A, factorise) if wants_gradient([A]) else factorise(A)


def triangle(A: Array, device: torch.device, seed: int) -> Tensor:
    """R alone, in float64."""

    def one(member: Array) -> tuple[Tensor, ...]:
        start = exact_factor(rows := factorable_rows(member, device), seed)
        found, R = start.factor.R, rows.zeros(rows.n, rows.n)
        found = found if start.factor.whitener is None else torch_qr(found, "r").R
        R[: len(found)] = given_R(start.rows, found)
        return (with_positive_diagonal(R),)

    if _is_tall(A):
        return each_matrix(A, one)[0]
    M = as_dense(A, device).detach()
    flat = M.flatten(0, -3) if M.ndim > 3 else M
    if not M.numel():
        return torch_qr(M.to(torch.promote_types(M.dtype, torch.float64)), "r").R
    small = triangle_of(Block(0, flat, flat[..., :0]))
    roots = small.roots.unsqueeze(-2)
    R = with_positive_diagonal(small.R * roots * roots)
    require_finite_factor(M, R.to(M.dtype))
    return R.reshape(*M.shape[:-2], *R.shape[-2:])


def _pivoted(R: Tensor) -> tuple[Tensor, ...]:
    """U, T and p with R[:, p] = U T."""
    if found := small_qr(R, True):
        return found
    order = pivots(R)
    return *householder(R.take_along_dim(order.unsqueeze(-2), -1)), order


def _with_pivots(A: Array, device: torch.device, seed: int) -> tuple[Tensor, ...]:
    def one(member: Array) -> tuple[Tensor, ...]:
        finish, R = orthogonalise(factorable_rows(member, device), seed)
        U, R, order = _pivoted(R)
        return finish(U), R.to(dtype_of(A)), order

    if _is_tall(A) and not wants_gradient([A]):
        return each_matrix(A, one)
    M = as_dense(A, device)
    if not wants_gradient([M]) and (found := small_qr(M, True)):
        return found
    require_finite_factor(M, None)
    thin = M.shape[-2] > 2 * M.shape[-1] and not transformed()
    order = pivots(triangle(M, device, seed) if thin else M, may_look=not transformed())
    return *thin_qr(M.gather(-1, order.unsqueeze(-2).expand(M.shape)), device, seed), order
