"""The ways to a thin QR or SVD: Householder's, and for a tall matrix Cholesky QR."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import ops
from ..factors.choice import exact_factor
from ..factors.orthogonal import Finish, orthogonalised, with_positive_diagonal
from ..factors.pilot import from_sketch, is_short
from ..inputs import converted, is_dense_tensor, is_sparse
from ..rows import Rows, require_finite, sparse, within_range
from ..sketches import check_fits
from .arguments import check_factor_fits, wants_gradient
from .problem import Problem, unflattened
from .qr_and_svd_gradients import Factorisation, qr_gradient, svd_gradient

# A smaller matrix takes torch less time than our Python takes.
_LEAST_BYTES = 2**21
# With so many columns a row and so many bytes, a product with Q is faster than its reflections.
_LONG, _LONG_BYTES = 4, 2**18
_REAL = torch.float32, torch.float64


def is_bare(A: Any, seed: object) -> bool:
    """Whether A needs no converting and has no gradient. Our checks cost as much as a small QR."""
    plain = type(A) is Tensor and A.is_cpu and A.layout == torch.strided and A.dtype in _REAL
    usual = plain and A.ndim >= 2 and type(seed) is int and not seed
    return usual and not A.requires_grad and not ops.transformed()


def is_small(A: Tensor) -> bool:
    return A.numel() * A.itemsize < _LEAST_BYTES


def is_tall(shape: tuple[int, ...], dtype: torch.dtype) -> bool:
    """Whether Cholesky QR beats Householder's. Under a transform, torch's rules take over."""
    d, n = shape[-2:]
    large = d * n * dtype.itemsize >= _LEAST_BYTES and math.prod(shape) > 0
    return large and not is_short(d, n) and not ops.transformed()


def as_dense(problem: Problem) -> Tensor:
    if is_dense_tensor(A := problem.A):
        return A
    check_fits("A as a dense matrix", math.prod(A.shape), problem.dtype, problem.b.device)
    return sparse.dense(A) if is_sparse(A := converted(A, problem.dtype, problem.b.device)) else A


def require_finite_factor(A: Tensor | None, factor: Tensor | None) -> None:
    """Names what made a factor of A, or the attempt at one, fail."""
    if ops.transformed() or (factor is not None and factor.isfinite().all()):
        return
    if A is not None and A.numel():
        require_finite(Problem.of_matrix(A).rows(), (A * 0).sum(-2).real.reshape(-1, A.shape[-1]))
    if factor is not None:
        raise torch.linalg.LinAlgError(f"R is too large for {factor.dtype}; rescale A")


def is_long(A: Tensor) -> bool:
    """Whether A is work for `long_qr`. At the thresholds, it is about as fast as torch's."""
    d, n = A.shape[-2:]
    return n >= _LONG * d and d * n * A.itemsize >= _LONG_BYTES and not wants_gradient([A])


def long_qr(A: Tensor) -> tuple[Tensor, Tensor]:
    """The first columns of a wide A settle Q, and one product gives the rest of R."""
    d, dtype = A.shape[-2], ops.product_dtype(A)
    Q, first = ops.torch_qr(A[..., :d])
    with ops.no_autocast(A.device):
        R = (Q.mH.to(dtype) @ A.to(dtype)).to(A.dtype)
    R[..., :d] = first
    return Q, R


def householder(A: Tensor) -> tuple[Tensor, Tensor]:
    """Checked, and with no negative diagonal entry."""
    if not wants_gradient([A]) and (found := ops.small_qr(A, False)):
        return found[0], found[1]
    Q, R = long_qr(A) if is_long(A) else ops.torch_qr(A)
    if R.is_cpu and not R.requires_grad and not ops.transformed():  # NumPy's calls cost far less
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
    return lambda U: Q if U is None else (Q.to(U.dtype) @ U).to(Q.dtype), R.to(
        ops.wide_dtype(R.dtype)
    )


def tall_factors(problem: Problem, seed: int, of_R: Callable[[Tensor], Any], gradient: Any) -> Any:
    """Those of R, with Q times the first. `gradient` takes them all, and then their own."""

    def one(member: Problem) -> tuple[Tensor, ...]:
        finish, R = orthogonalise(member, seed)
        U, *rest = of_R(R)
        dtypes = {torch.float64: member.dtype.to_real(), R.dtype: member.dtype}
        return finish(U), *(t.to(dtypes.get(t.dtype, t.dtype)) for t in rest)

    factorise = functools.partial(problem.checked().each, one)
    if wants_gradient([problem.A]):
        return Factorisation.apply(problem.A, factorise, gradient)
    return factorise()


def thin_qr(problem: Problem, seed: int) -> tuple[Tensor, ...]:
    if is_tall(problem.A.shape, problem.dtype):
        return tall_factors(problem, seed, lambda R: (None, R), qr_gradient)
    return householder(as_dense(problem))


def triangle(problem: Problem, seed: int) -> Tensor:
    """R alone, in float64."""

    def one(part: Problem) -> tuple[Tensor]:
        check_factor_fits(rows := part.rows())
        R, roots = exact_factor(rows, seed)
        R = (R * roots.unsqueeze(-2) * roots.unsqueeze(-2))[..., : rows.d, :]
        require_finite_factor(None, R.to(rows.dtype))
        return (unflattened(with_positive_diagonal(R), part.batch()),)

    if is_tall((problem := problem.checked()).A.shape, problem.dtype):
        return problem.each(one)[0]
    return one(problem._replace(A=as_dense(problem)))[0]


def is_oblong(shape: tuple[int, ...], dtype: torch.dtype) -> bool:
    """Whether A or its adjoint is tall."""
    return is_tall((*shape[:-2], max(shape[-2:]), min(shape[-2:])), dtype)


def oblong_svd(problem: Problem, seed: int) -> tuple[Tensor, ...]:
    if problem.A.shape[-2] >= problem.A.shape[-1]:
        return tall_factors(problem, seed, ops.accurate_svd, svd_gradient)
    try:
        V, S, Uh = oblong_svd(Problem.of_matrix((A := as_dense(problem)).mH), seed)
    except torch.linalg.LinAlgError:
        require_finite_factor(A, None)  # which names the column of A itself
        raise
    return Uh.mH.resolve_conj(), S, V.mH.resolve_conj()
