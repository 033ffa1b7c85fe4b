"""`lstsq` for arrays as users bring them: any dtype, shape and batch."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from ..ops.gradients import tracked
from .arrays import Array, ArrayRows, as_array, home_device, working_dtype
from .calls import eager
from .solve import LstsqReport, LstsqResult, Options, Solved, deliver, solve

_NAME = "torchsketch.lstsq"
_DRIVERS = (None, "gels", "gelsy", "gelsd", "gelss")


@eager
def lstsq(
    A: Any,
    b: Any,
    rcond: float | None = None,
    ridge: float = 0.0,
    weights: Any = None,
    *,
    seed: int | None = 0,
    report: Callable[[LstsqReport], object] | None = None,
    driver: str | None = None,
) -> LstsqResult:
    """Minimises sum(weights * |A x - b|^2) + ridge * |x|^2, with the accuracy of Householder QR.

    A is (..., d, n), and b is (..., d) or (..., d, m). They may be tensors, NumPy arrays, memory
    maps or DataFrames, and A may be a sparse tensor. Where A lacks rank, x is the solution of least
    norm. By default the rank does not depend on the scales of the columns; `rcond` also drops the
    singular values of A below `rcond` times the largest.

    `report`, such as `print`, is called with an `LstsqReport` for each matrix, at the cost of one
    more pass. `driver` is accepted so that calls of `torch.linalg.lstsq` run, and has no effect.

    Equivalent to `torch.linalg.lstsq(A, b, driver="gelsd")`.
    """
    if driver not in _DRIVERS:
        raise ValueError(f"driver must be one of {_DRIVERS}, not {driver!r}")
    options = Options.checked(rcond, ridge, seed, report)
    followed = tracked(_NAME, (A, b, weights))
    device = home_device(A, b, weights)
    A, b = as_array("A", A), as_array("b", b)
    weights = None if weights is None else as_array("weights", weights)
    if A.ndim < 2 or b.ndim < 1:
        raise ValueError(
            f"A must have at least 2 dimensions and b at least 1, not shapes {tuple(A.shape)} and "
            f"{tuple(b.shape)}"
        )
    dtype = working_dtype(A, b)
    vector = b.ndim == 1 or tuple(b.shape) == tuple(A.shape[:-1])
    d, n = A.shape[-2:]

    def solve_one(A: Array, b: Array, weights: Array | None = None) -> Solved:
        rows = ArrayRows(A, b, dtype, device, weights)
        if options.ridge and 0 < d < n:
            return _solve_wide_ridge(rows, options)
        return solve(rows, options)

    operands = [(A, 2), (b, 1 if vector else 2)] + ([] if weights is None else [(weights, 1)])
    batch = _batch_shape(operands)
    if not batch:
        return deliver(_NAME, solve_one(A, b, weights).result(d > n, vector), device, followed)

    m = 1 if vector else b.shape[-1]
    x = torch.empty(*batch, n, m, dtype=dtype, device=device)
    squares = x.new_empty(*batch, m, dtype=dtype.to_real())
    rank, sigma = x.new_empty(batch, dtype=torch.int64), squares.new_empty(*batch, min(d, n))
    for index in np.ndindex(*batch):
        solved = solve_one(*(_select(a, core, index) for a, core in operands))
        x[index], squares[index], rank[index], sigma[index] = solved
    residuals = squares if d > n and (rank == n).all() else squares.new_empty(0)
    result = LstsqResult(x.squeeze(-1) if vector else x, residuals, rank, sigma)
    return deliver(_NAME, result, device, followed)


def _batch_shape(operands: list[tuple[Array, int]]) -> tuple[int, ...]:
    """Takes each array with the number of its last dimensions that belong to one problem."""
    try:
        return np.broadcast_shapes(*(tuple(a.shape[:-core]) for a, core in operands))
    except ValueError:
        shapes = " and ".join(str(tuple(a.shape)) for a, _ in operands)
        raise ValueError(f"the batch dimensions of the shapes {shapes} do not broadcast") from None


def _select(a: Array, core: int, index: tuple[int, ...]) -> Array:
    sizes = a.shape[:-core]
    own = index[len(index) - len(sizes) :]
    return a[tuple(i % size for i, size in zip(own, sizes, strict=True))] if sizes else a


def _solve_wide_ridge(rows: ArrayRows, options: Options) -> Solved:
    """x leads the shortest solution of [A, sqrt(ridge) I] [x; s] = b, with no n x n block."""
    whole = rows.whole()
    slack = math.sqrt(options.ridge) * torch.eye(rows.d, dtype=rows.dtype, device=rows.device)
    joined = ArrayRows(torch.cat([whole.A, slack], dim=1), whole.b, rows.dtype, rows.device)
    solved = solve(joined, dataclasses.replace(options, ridge=0.0))
    rank = rows.n if solved.rank == rows.d else solved.rank
    return solved._replace(x=solved.x[: rows.n], rank=rank)
