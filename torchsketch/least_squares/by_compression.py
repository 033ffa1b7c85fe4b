"""The route COMPRESSED: a wide A with a ridge, as a nearly square problem.

In units that make their penalties alike, the penalised columns are L Q^H for a square L. A penalty
does not notice the rotation Q, so L and the free columns stand for A.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..factors.columns import norms
from ..factors.memory import check_factor_fits
from ..plan import LONG_ROWS
from ..rows import Rows, require_representable, to_host
from .job import Job, Options
from .rank.minimum_norm import NOTICEABLE
from .report import DIRECT
from .solved import Solved
from .wide import SortedQR, densified, free_columns, rows_like, settled_share, terms_cancel

# Beside a large column, A x may drift from L y. A second solve allows for that.
_MOST_SOLVES = 2
# Up to this many columns, a factor of order n is worth making where the ridge hardly counts: it
# finds the rank for unit columns, and an x that rounds better.
_MOST_ORDER = 2048


class Compressed(NamedTuple):
    """Of the weighted rows, in float64."""

    A: Tensor
    b: Tensor
    free: list[int]  # the columns of A that are also the last of L
    units: Tensor  # of the others, in which their penalties are alike
    qr: SortedQR  # of their adjoint
    L: Tensor
    ridge: Tensor  # for the columns of L


def compressed(rows: Rows) -> Compressed | None:
    """None if too many columns are free of the ridge."""
    ridge = rows.ridge
    assert ridge is not None
    d = rows.d or 0
    free = free_columns(ridge, d)
    if free is None or rows.n <= LONG_ROWS * d + len(free):
        return None
    check_factor_fits(rows, d)
    A, b, _, _ = rows.whole().weighted(rows.wide)
    A = densified(rows, A)

    penalties = ridge.clone()
    penalties[..., free] = torch.inf
    least_penalty = penalties.amin(-1, keepdim=True)
    units = (least_penalty / penalties).sqrt_().unsqueeze(-1)  # 0 for a free column
    qr = SortedQR.of(A.mH * units)
    L = torch.cat([qr.r_factor().mH, A[..., free]], dim=-1)
    small_ridge = torch.cat([least_penalty.expand(*rows.batch, d), ridge[..., free]], dim=-1)
    return Compressed(A, b, free, units, qr, L, small_ridge)


def solve_by_compression(job: Job, solve: Callable[[Rows, Options], Solved]) -> Solved | None:
    """`solve` takes the small problem."""
    rows = job.rows
    ridge = rows.ridge
    found = compressed(rows)
    if found is None or ridge is None:
        return None
    A, b, free, units, qr, L, small_ridge = found
    d, n = A.shape[-2:]
    is_finite, is_uniform = to_host(L.isfinite().all(), ((units == 1) | (units == 0)).all())
    if not is_finite or (job.rule.rcond is not None and not is_uniform):
        return None

    column_norms = norms(A)
    x = rows.zeros(n, rows.m)
    y = rows.zeros(L.shape[-1], rows.m)
    drift = torch.zeros_like(b)
    passes = 2  # the QR, and the norms of the columns
    for _ in range(_MOST_SOLVES):
        small = solve(rows_like(rows.base, L, b - drift, small_ridge), job.options)
        x += qr.q_times((small.x - y)[..., :d, :]) * units
        x[..., free, :] = small.x[..., d:, :]
        y = small.x
        drift = A @ x - L @ y
        passes += 1
        size = norms(column_norms.unsqueeze(-1) * x)
        has_drifted = norms(drift) > settled_share(n) * (size + norms(b))
        if not has_drifted.any():
            break

    misfit = (small.squares + norms(ridge.sqrt().unsqueeze(-1) * x) ** 2).sqrt()
    rounding = (rows.eps * size).where(terms_cancel(rows, column_norms, size, b), 0)
    is_noisy = (rounding + has_drifted * norms(drift) > NOTICEABLE * misfit).any()
    if n <= _MOST_ORDER and (small.rank is not None or is_noisy):
        return None
    rank = None if small.rank is None else small.rank.masked_fill(small.rank == L.shape[-1], n)
    solved = Solved(
        x=require_representable(rows, x),
        squares=small.squares.to(rows.dtype.to_real()),
        R=small.R,
        rank=rank,
        scale=small.scale,
        is_plain=rank is None,
        findings=tuple(found._replace(route=DIRECT, passes=passes) for found in small.findings),
    )
    if is_uniform:
        return solved
    return solved._replace(R=A.clone(), scale=None, ridge=ridge.clone())  # L has other values
