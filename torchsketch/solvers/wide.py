"""Fewer rows than columns: the shortest solution is x = A^H y, where (A A^H + ridge) y = b."""

import functools

import numpy as np
import torch
from torch import Tensor

from ..factors.factor import USABLE, norms
from ..factors.gram import by_gram
from ..inputs import is_sparse
from ..ops.precision import accurate_svdvals
from ..rows import sparse
from ..rows.arrays import ArrayRows
from ..rows.products import product
from ..rows.scaling import are_in_range, require_representable, without_zeros
from .options import Options
from .result import Inverse, LstsqReport, Solved, as_tensors
from .solve import solve

_STEPS = 4
# With a ridge and more columns than this, no n x n factor is made.
_SQUARE_COLUMNS = 2048


def solve_wide(rows: ArrayRows, ridge: Tensor | None, options: Options) -> Solved | None:
    """`ridge` is of shape (1,). None leaves the problem to the general solver."""
    _, A, b, _ = rows.whole().weighted(rows.wide)
    found = None if options.rcond else _by_gram(rows, A, b, ridge, options)
    if found is not None or ridge is None or rows.n <= _SQUARE_COLUMNS:
        return found
    return _in_row_space(rows, sparse.dense(A) if is_sparse(A) else A, b, ridge, options)


def _by_gram(
    rows: ArrayRows, A: Tensor, b: Tensor, ridge: Tensor | None, options: Options
) -> Solved | None:
    Ah = sparse.adjoint(A).coalesce().to_sparse_csr() if is_sparse(A) else A.mH
    penalties = None if ridge is None else ridge.expand(rows.d)
    transposed = ArrayRows(Ah, b.new_empty(rows.n, 0), rows.wide, rows.device, None, penalties)
    factor = by_gram(transposed).factor
    columns = _column_norms(A).unsqueeze(1)
    spread = columns.max() / without_zeros(columns).min()
    least_norm = (columns.count_nonzero() / rows.d).sqrt()  # of A with unit columns
    x, y, r = rows.zeros(rows.n, rows.m), torch.zeros_like(b), b
    for count in range(1, _STEPS + 1):
        dy = factor.unwhiten(factor.whiten(r))
        x, y = x + product(Ah, dy), y + dy
        r = b - product(A, x) if ridge is None else b - product(A, x) - ridge * y
        if count == 1:
            continue
        contraction, sizes, unevenness, norm, misfit, size, of_b = rows.verdict(
            factor.contraction,
            factor.scale,
            spread,
            least_norm,
            norms(r),
            norms(columns * x),
            norms(b),
        )
        in_range = are_in_range(transposed, np.concatenate([sizes, of_b[of_b != 0]])).all()
        if not (
            contraction <= USABLE
            and in_range
            and (of_b.all() or rows.are_zero(rows.n + np.flatnonzero(of_b == 0)))
        ):
            return None
        error = misfit / (norm * size + of_b).clip(min=1e-300)
        if (error <= max(4, rows.n**0.5 / 16) * transposed.eps).all():  # r is a sum of n terms
            break
    else:
        return None
    # Where terms of columns of other sizes cancel, another solution may fit better once rounded.
    if unevenness > 8 and (size > max(256, rows.eps**-0.25) * of_b).any():
        return None
    if options.report is not None:
        (sigma,) = rows.verdict(accurate_svdvals(factor.R / factor.scale))
        condition, worst = float(sigma[0] / sigma[-1]), float(error.max(initial=0))
        options.report(LstsqReport("direct", 1, condition, worst))
    real = rows.dtype.to_real()
    return Solved(
        require_representable(rows, x),
        (norms(r if ridge is None else r + ridge * y) ** 2).to(real),
        rows.d if ridge is None else rows.n,
        functools.partial(_singular_values, factor.R, real),
        functools.partial(_inverse, A, ridge),
    )


def _column_norms(A: Tensor) -> Tensor:
    if not is_sparse(A):
        return norms(A)
    squares = A.values().abs().square()
    return squares.new_zeros(A.shape[1]).index_add_(0, A.col_indices(), squares).sqrt()


def _singular_values(R: Tensor, dtype: torch.dtype) -> Tensor:
    return accurate_svdvals(R).to(dtype)


def _in_row_space(
    rows: ArrayRows, A: Tensor, b: Tensor, ridge: Tensor, options: Options
) -> Solved | None:
    """A = L V^H turns the problem into a square one. The largest columns go first, which keeps
    the errors of each small beside that column."""
    order = A.abs().amax(0).argsort(descending=True)
    V, Lh = torch.linalg.qr(A.index_select(1, order).mH)
    if not rows.verdict(Lh.isfinite().all())[0]:
        return None
    small = solve(ArrayRows(Lh.mH, b, rows.wide, rows.device, None, ridge.expand(rows.d)), options)
    x = (V @ small.x).index_select(0, order.argsort())
    return small._replace(
        x=require_representable(rows, x),
        squares=small.squares.to(rows.dtype.to_real()),
        rank=rows.n if small.rank == rows.d else small.rank,
        inverse=functools.partial(_inverse, A, ridge),
    )


def _inverse(A: Tensor, ridge: Tensor | None) -> tuple[Tensor, ...]:
    V, Lh = torch.linalg.qr(A.mH)
    L = Lh.mH if ridge is None else torch.cat([Lh.mH, ridge.sqrt().expand(len(A)).diag()])
    W = torch.linalg.solve_triangular(torch.linalg.qr(L, "r").R, V, upper=True, left=False)
    return as_tensors(Inverse(W, V, 0 if ridge is None else 1 / float(ridge), ridge is None))
