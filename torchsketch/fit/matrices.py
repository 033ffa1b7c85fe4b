"""What `qr`, `svd` and `leverage_scores` share: their argument, batches, and the way to a Q."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..factors import pilot as pilots
from ..factors.orthogonal import diagonal_signs, given_R, orthogonalised, with_positive_diagonal
from ..inputs import Array, as_array, float_dtype, home_device, is_sparse, working_device
from ..rows import sparse
from ..rows.arrays import ArrayRows, matrix_error, member_name
from ..rows.base import Rows, to_host
from ..rows.passes import largest_entries
from ..rows.scaling import require_finite, within_range
from ..sketches.arguments import check_fits
from .calls import as_member, check_factor_fits

# Gives Q, or Q U for a square U. It may be called once.
Finish = Callable[[Tensor | None], Tensor]


def as_matrix(A: Any) -> tuple[Array, torch.device]:
    matrix = as_array("A", A)
    if matrix.ndim < 2:
        raise matrix_error(tuple(matrix.shape))
    return matrix, home_device(A)


def rows_without_sides(A: Array, device: torch.device) -> ArrayRows:
    dtype = float_dtype(A) or torch.float64
    b = torch.empty(A.shape[0], 0, dtype=dtype, device=working_device(device))
    rows = ArrayRows(A, b, dtype, device)
    if rows.is_sparse:
        check_factor_fits(min(rows.n, math.isqrt(rows.d * rows.n)), rows)
    return rows


def each_matrix(
    A: Array, device: torch.device, one: Callable[[Array], tuple[Tensor, ...]]
) -> tuple[Tensor, ...]:
    if A.ndim == 2:
        return tuple(t.to(device) for t in one(A))
    batch = tuple(A.shape[:-2])
    places = enumerate(np.ndindex(*batch))
    members = [as_member(member_name(i, batch), one, A[at]) for i, at in places]  # type: ignore[index]
    if not members:
        like = one(torch.zeros(A.shape[-2:], dtype=float_dtype(A) or torch.float64, device=device))
        return tuple(t.new_empty(*batch, *t.shape, device=device) for t in like)
    fields = (torch.stack(parts) for parts in zip(*members, strict=True))
    return tuple(t.unflatten(0, batch).to(device) for t in fields)


def dense_rows(rows: ArrayRows) -> Tensor:
    check_fits("A as a dense matrix", rows.d * rows.n, rows.dtype, rows.device)
    A = rows.whole().A
    return sparse.dense(A) if is_sparse(A) else A


def orthogonalise(source: ArrayRows, seed: int) -> tuple[Finish, Tensor]:
    """R in float64, with no negative diagonal entry, and the way to Q.

    Householder's method takes over where A is short, or so near to lacking rank that Cholesky QR
    does not succeed.
    """

    def by_cholesky(rows: Rows) -> tuple[Finish, Tensor] | None:
        pilot = pilots.from_sketch(rows, None, seed)
        found = orthogonalised(rows, pilot.R, strict=True) if np.isfinite(pilot.growth) else None
        return None if found is None else (found.finished, given_R(rows, found.R))

    if source.n and not pilots.is_short(source) and (found := within_range(source, by_cholesky)):
        return found
    A = dense_rows(source)
    Q, R = torch.linalg.qr(A)
    if not to_host(R.isfinite().all())[0]:
        require_finite(source, largest_entries(A))
        raise torch.linalg.LinAlgError(f"R is too large for {source.dtype}; rescale A")
    signs = diagonal_signs(R)

    def finish(U: Tensor | None) -> Tensor:
        if U is None:
            return Q.mul_(signs)
        return (Q.to(source.wide) @ (signs.unsqueeze(1) * U)).to(Q.dtype)

    return finish, with_positive_diagonal(R).to(source.wide)
