"""The thin QR factorisation, of any rank."""

from typing import Any, NamedTuple

from torch import Tensor

from ..factors.pivots import pivots
from ..fit.arguments import eager, wants_gradient
from ..fit.problem import Problem
from ..fit.qr_and_svd import (
    as_dense,
    householder,
    is_bare,
    is_tall,
    require_finite_factor,
    tall_factors,
    thin_qr,
    triangle,
)
from ..inputs import is_sparse
from ..ops import refusing, small_qr, tracked, transformed
from ..sketches import resolve_seed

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
    bare = mode == "reduced" and not pivoting and is_bare(A, seed)
    if bare and (found := small_qr(A, False)):
        return QRResult(found[0], found[1])
    seed, followed = resolve_seed(seed), tracked(_NAME, [A]) if is_sparse(A) else []
    problem = Problem.of_matrix(A)
    if mode == "r" and not wants_gradient([problem.A]):
        R = triangle(problem, seed)
        R, *order = _pivoted(R)[1:] if pivoting else (R,)
        fields = R.to(problem.dtype), *order
    else:
        fields = (_with_pivots if pivoting else thin_qr)(problem, seed)[mode == "r" :]
    fields = refusing(_NAME, tuple(t.to(problem.device) for t in fields), followed)
    if mode == "r":
        return PivotedRResult(*fields) if pivoting else fields[0]
    return PivotedQRResult(*fields) if pivoting else QRResult(*fields)


def _pivoted(R: Tensor) -> tuple[Tensor, ...]:
    """U, T and p with R[:, p] = U T."""
    if found := small_qr(R, True):
        return found
    order = pivots(R)
    return *householder(R.take_along_dim(order.unsqueeze(-2), -1)), order


def _with_pivots(problem: Problem, seed: int) -> tuple[Tensor, ...]:
    differentiated = wants_gradient([problem.A])
    if is_tall(problem.A.shape, problem.dtype) and not differentiated:
        return tall_factors(problem, seed, _pivoted, None)
    problem = problem._replace(A=(A := as_dense(problem)))
    if not differentiated and (found := small_qr(A, True)):
        return found
    require_finite_factor(A, None)
    thin = A.shape[-2] > 2 * A.shape[-1] and not transformed()
    order = pivots(triangle(problem, seed) if thin else A, may_look=not transformed())
    ordered = A.gather(-1, order.unsqueeze(-2).expand(A.shape))
    return *thin_qr(problem._replace(A=ordered), seed), order
