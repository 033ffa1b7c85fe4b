"""What the factorisations share: Householder's QR, and for a tall matrix Cholesky QR."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..factors.orthogonal import Finish, orthogonalised
from ..factors.pilot import from_sketch, is_short
from ..inputs import converted, is_dense_tensor, is_sparse
from ..ops.factorise import small_qr
from ..ops.gradients import transformed
from ..ops.lapack import torch_qr
from ..ops.precision import no_autocast, product_dtype, wide_dtype
from ..rows import sparse
from ..rows.arrays import member_name
from ..rows.base import Rows
from ..rows.scaling import within_range
from ..sketches.arguments import check_fits
from .calls import check_factor_fits
from .factor_gradients import Factorisation
from .gradients import wants_gradient
from .problem import Problem

# A smaller matrix takes torch less time than our Python takes.
LEAST_BYTES = 2**21
# With so many columns a row and so many bytes, a product with Q is faster than its reflections.
_LONG, _LONG_BYTES = 4, 2**18
_REAL = torch.float32, torch.float64


def is_bare(A: Any, seed: object) -> bool:
    """Whether A needs no converting and has no gradient. Our checks cost as much as a small QR."""
    plain = type(A) is Tensor and A.is_cpu and A.layout == torch.strided and A.dtype in _REAL
    usual = plain and A.ndim >= 2 and type(seed) is int and not seed
    return usual and not A.requires_grad and not transformed()


def is_tall(shape: tuple[int, ...], dtype: torch.dtype) -> bool:
    """Whether Cholesky QR beats Householder's. Under a transform, torch's rules take over."""
    d, n = shape[-2:]
    large = d * n * dtype.itemsize >= LEAST_BYTES and math.prod(shape) > 0
    return large and not is_short(d, n) and not transformed()


def each_matrix(
    problem: Problem, one: Callable[[Problem], tuple[Tensor, ...]]
) -> tuple[Tensor, ...]:
    """For members that are large. There is at least one."""
    if not (batch := problem.batch()):
        return one(problem)
    return tuple(torch.stack(t).unflatten(0, batch) for t in zip(*problem.each(one), strict=True))


def as_dense(problem: Problem) -> Tensor:
    if is_dense_tensor(A := problem.A):
        return A
    check_fits("A as a dense matrix", math.prod(A.shape), problem.dtype, problem.b.device)
    return sparse.dense(A) if is_sparse(A := converted(A, problem.dtype, problem.b.device)) else A


def require_finite_factor(A: Tensor, factor: Tensor | None) -> None:
    """Names what made a factor of A, or the attempt at one, fail."""
    if transformed() or (factor is not None and factor.isfinite().all()):
        return
    for *member, column in (~A.isfinite().all(-2)).nonzero()[:1].tolist():
        batch = tuple(A.shape[:-2])
        name = member_name(int(np.ravel_multi_index(member, batch)), batch) if batch else ""
        where = f" in column {column}" if A.shape[-1] > 1 else ""
        raise torch.linalg.LinAlgError(
            f"{name}A contains NaN or Inf{where}; drop or fill those rows"
        )
    if factor is not None:
        raise torch.linalg.LinAlgError(f"R is too large for {A.dtype}; rescale A")


def is_long(A: Tensor) -> bool:
    """Whether A is work for `long_qr`. At the thresholds, it is about as fast as torch's."""
    d, n = A.shape[-2:]
    return n >= _LONG * d and d * n * A.itemsize >= _LONG_BYTES and not wants_gradient([A])


def long_qr(A: Tensor) -> tuple[Tensor, Tensor]:
    """The first columns of a wide A settle Q, and one product gives the rest of R."""
    d, dtype = A.shape[-2], product_dtype(A)
    Q, first = torch_qr(A[..., :d])
    with no_autocast(A.device):
        R = (Q.mH.to(dtype) @ A.to(dtype)).to(A.dtype)
    R[..., :d] = first
    return Q, R


def householder(A: Tensor) -> tuple[Tensor, Tensor]:
    """Checked, and with no negative diagonal entry."""
    if not wants_gradient([A]) and (found := small_qr(A, False)):
        return found[0], found[1]
    Q, R = long_qr(A) if is_long(A) else torch_qr(A)
    if R.is_cpu and not R.requires_grad and not transformed():  # NumPy's calls cost far less
        q, r = Q.numpy(), R.numpy()
        if not np.isfinite(r.sum()):
            require_finite_factor(A, R)
        flips = np.copysign(1, r.diagonal(0, -2, -1).real)
        q *= flips[..., None, :]
        r *= flips[..., None]
        return Q, R
    require_finite_factor(A, R)
    signs = 1 - 2 * (R.diagonal(0, -2, -1).real < 0).to(R.dtype)
    return Q * signs.unsqueeze(-2), R * signs.unsqueeze(-1)


def orthogonalise(problem: Problem, seed: int) -> tuple[Finish, Tensor]:
    """The way to Q, and R in float64. Householder's method takes over where A is not tall, or so
    near to lacking rank that Cholesky QR does not succeed."""

    def by_cholesky(rows: Rows) -> tuple[Finish, Tensor] | None:
        check_factor_fits(rows)
        pilot = from_sketch(rows, seed)
        return orthogonalised(rows, pilot.R, strict=True) if math.isfinite(pilot.growth) else None

    if is_tall(problem.A.shape, problem.dtype) and (
        found := within_range(problem.rows(), by_cholesky)
    ):
        return found
    Q, R = householder(as_dense(problem))
    return lambda U: Q if U is None else (Q.to(U.dtype) @ U).to(Q.dtype), R.to(wide_dtype(R.dtype))


def tall_factors(problem: Problem, seed: int, of_R: Callable[[Tensor], Any], gradient: Any) -> Any:
    """Those of R, with Q times the first. `gradient` takes them all, and then their own."""

    def one(member: Problem) -> tuple[Tensor, ...]:
        finish, R = orthogonalise(member, seed)
        U, *rest = of_R(R)
        dtypes = {torch.float64: member.dtype.to_real(), R.dtype: member.dtype}
        return finish(U), *(t.to(dtypes.get(t.dtype, t.dtype)) for t in rest)

    factorise = functools.partial(each_matrix, problem.checked(), one)
    if wants_gradient([problem.A]):
        return Factorisation.apply(problem.A, factorise, gradient)
    return factorise()
