"""What the factorisations share: their argument, batches, and the way to a Q."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..factors import pilot as pilots
from ..factors.orthogonal import given_R, orthogonalised
from ..inputs import (
    Array,
    as_array,
    converted,
    float_dtype,
    home_device,
    is_dense_tensor,
    is_sparse,
    working_device,
)
from ..ops.factorise import small_qr
from ..ops.gradients import transformed
from ..ops.lapack import torch_qr
from ..ops.precision import no_autocast, product_dtype
from ..rows import sparse
from ..rows.arrays import ArrayRows, matrix_error, member_name
from ..rows.base import Rows
from ..rows.scaling import within_range
from ..sketches.arguments import check_fits
from .calls import as_member, check_factor_fits
from .gradients import wants_gradient

# Gives Q, or Q U for a square U. It may be called once.
Finish = Callable[[Tensor | None], Tensor]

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


def as_matrix(A: Any) -> tuple[Array, torch.device]:
    """A dense tensor keeps its gradient, and gets the dtype that it is factorised in."""
    matrix = A if is_dense_tensor(A) else as_array("A", A)
    if matrix.ndim < 2:
        raise matrix_error(tuple(matrix.shape))
    device = home_device(A)
    if isinstance(matrix, Tensor) and not is_sparse(matrix):
        matrix = converted(matrix, dtype_of(matrix), working_device(device))
    return matrix, device


def dtype_of(A: Array) -> torch.dtype:
    return float_dtype(A) or torch.float64


def is_tall(d: int, n: int, dtype: torch.dtype) -> bool:
    """Whether Cholesky QR beats Householder's. Under a transform, torch's rules take over."""
    large = d * n * dtype.itemsize >= LEAST_BYTES and n > 0
    return large and d > 2 * pilots.default_size(n) and not transformed()


def rows_without_sides(A: Array, device: torch.device) -> ArrayRows:
    b = torch.empty(A.shape[0], 0, dtype=dtype_of(A), device=working_device(device))
    return ArrayRows(A.detach() if is_dense_tensor(A) else A, b, b.dtype, device)  # type: ignore[union-attr]


def factorable_rows(A: Array, device: torch.device) -> ArrayRows:
    rows = rows_without_sides(A, device)
    if rows.is_sparse:
        check_factor_fits(min(rows.n, math.isqrt(rows.d * rows.n)), rows)
    return rows


def each_matrix(A: Array, one: Callable[[Array], tuple[Tensor, ...]]) -> tuple[Tensor, ...]:
    """For members that are large. There is at least one."""
    if A.ndim == 2:
        return one(A)
    batch = tuple(A.shape[:-2])
    places = enumerate(np.ndindex(*batch))
    members = [as_member(member_name(i, batch), one, A[at]) for i, at in places]  # type: ignore[index]
    return tuple(torch.stack(parts).unflatten(0, batch) for parts in zip(*members, strict=True))


def as_dense(A: Array, device: torch.device) -> Tensor:
    if isinstance(A, Tensor) and not is_sparse(A):
        return A
    dtype, device = dtype_of(A), working_device(device)
    check_fits("A as a dense matrix", math.prod(A.shape), dtype, device)
    whole = converted(A, dtype, device)
    return sparse.dense(whole) if is_sparse(whole) else whole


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


def orthogonalise(source: ArrayRows, seed: int) -> tuple[Finish, Tensor]:
    """R in float64, with no negative diagonal entry, and the way to Q.

    Householder's method takes over where A is not tall, or so near to lacking rank that Cholesky QR
    does not succeed.
    """

    def by_cholesky(rows: Rows) -> tuple[Finish, Tensor] | None:
        pilot = pilots.from_sketch(rows, None, seed)
        found = orthogonalised(rows, pilot.R, strict=True) if np.isfinite(pilot.growth) else None
        return None if found is None else (found.finished, given_R(rows, found.R))

    if is_tall(source.d, source.n, source.dtype) and (found := within_range(source, by_cholesky)):
        return found
    Q, R = householder(as_dense(source.whole().A, source.device))

    def finish(U: Tensor | None) -> Tensor:
        return Q if U is None else (Q.to(source.wide) @ U).to(Q.dtype)

    return finish, R.to(source.wide)
