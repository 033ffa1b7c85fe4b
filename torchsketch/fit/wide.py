"""Fewer rows than columns: x lies in the span of the rows, so no factor need be of order n."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..factors.factor import USABLE, Factor, growth_of, norms
from ..factors.gram import by_gram
from ..factors.rank import rank_cutoff
from ..inputs import is_sparse
from ..ops import factorise
from ..ops.lapack import torch_qr
from ..rows import sparse
from ..rows.arrays import ArrayRows, BatchRows
from ..rows.base import Block, Rows, to_host
from ..rows.products import product
from ..rows.scaling import are_in_range, require_representable, without_zeros
from .calls import check_factor_fits
from .matrices import orthogonalise
from .options import Options
from .rank import NOTICEABLE
from .result import LstsqReport
from .solve import solve
from .solved import Solved

# A usable factor of the dual needs at most three steps after the first.
_STEPS = 4
# Up to this many columns, the general solver takes less time than the Python here.
_FEW_COLUMNS = 32
# With a ridge and up to this many columns a row, a factor of order n costs less than a QR of A^H.
_NEARLY_SQUARE = 2
# Columns whose norms are within this factor have one shortest x, near enough, in any units.
_EVEN = 8
# Terms that exceed b by this factor, or by a quarter of the digits, count as cancelling.
_CANCELLING = 256
# Up to this many columns, a factor of order n is worth making where the ridge hardly counts:
# it finds the rank for unit columns, and an x that rounds better.
_MOST_ORDER = 2048
# A residual is down to its own rounding at so many eps, or at this many for each root of a term.
_SETTLED, _SETTLED_A_ROOT = 4, 1 / 16


def solve_wide(rows: ArrayRows | BatchRows, options: Options) -> Solved:
    d, n, ridge = rows.d, rows.n, rows.ridge
    free = None if ridge is None else (ridge == 0).view(-1, n).any(0).nonzero()[:, 0]
    free = free if free is None or len(free) <= d else None
    few = (
        n <= _FEW_COLUMNS
        and factorise.can_fold(n, rows.m, rows.dtype, rows.device)
        and not rows.is_sparse
    )
    solved = None
    if not few:
        _, A, b, _ = next(rows.blocks()).weighted(rows.wide) if rows.batch else _weighted(rows)
        uniform = ridge is None or ridge.stride(-1) == 0
        if uniform and rows.m and options.rcond is None and (free is None) == (ridge is None):
            solved = _by_dual(rows, A, b, options)
        if solved is None and free is not None and n > _NEARLY_SQUARE * d + len(free):
            solved = _compressed(rows, A, b, free, options)
    if solved is None and rows.is_sparse:
        check_factor_fits(math.isqrt(d * n) if ridge is None else n, rows)
    return (solved or solve(rows, options))._replace(free=free)


def _weighted(rows: ArrayRows | BatchRows) -> Block:
    assert isinstance(rows, ArrayRows)
    return rows.whole().weighted(rows.wide)


def _like(rows: Rows, A: Tensor, b: Tensor, ridge: Tensor | None) -> Rows:
    if isinstance(rows, BatchRows):
        return BatchRows(Block(0, A, b), ridge, rows.shape)
    return ArrayRows(A, b, rows.wide, rows.device, None, ridge)


def _column_norms(A: Tensor) -> Tensor:
    if not is_sparse(A):
        return norms(A)
    squares = A.values().abs().square()
    return squares.new_zeros(A.shape[1]).index_add_(0, A.col_indices(), squares).sqrt()


def _has_full_rank(rows: Rows, factor: Factor, columns: Tensor) -> bool:
    """For unit columns, whose condition number is at most that of A times their spread."""
    cutoff, largest = rank_cutoff(rows.n, rows.dtype), columns.amax(-1)
    top = (norms(factor.scale.unsqueeze(-1))[..., 0] / without_zeros(columns).amin(-1)).clamp(
        max=rows.n**0.5
    )
    if (factor.scale.amin(-1) / factor.growth > 2 * cutoff * largest * top).all():
        return True
    sigma = factorise.singular_values(factor.R)
    top = top.minimum(sigma[..., 0] / without_zeros(columns).amin(-1))
    return bool((sigma[..., -1] > cutoff * largest * top).all())


def _cancels(rows: Rows, columns: Tensor, size: Tensor, of_b: Tensor) -> Tensor:
    """Where terms of unlike columns cancel, another x may fit better once it is rounded."""
    spread = (columns.amax(-1) / without_zeros(columns).amin(-1)).unsqueeze(-1)
    return (spread > _EVEN) & (size > max(_CANCELLING, rows.eps**-0.25) * of_b)


def _is_spoilt(rows: Rows, A: Tensor, b: Tensor, x: Tensor, squares: Tensor) -> bool:
    """Whether rounding x shows in the objective of a ridge fit."""
    assert rows.ridge is not None
    size = norms((columns := norms(A)).unsqueeze(-1) * x)
    misfit = (squares + norms(rows.ridge.sqrt().unsqueeze(-1) * x) ** 2).sqrt()
    shows = rows.eps * size > NOTICEABLE * misfit
    return bool((shows & _cancels(rows, columns, size, norms(b))).any())


def _by_dual(rows: Rows, A: Tensor, b: Tensor, options: Options) -> Solved | None:
    """x = A^H y, where (A A^H + ridge) y = b. None unless that holds for every member."""
    d, ridge = b.shape[-2], None if rows.ridge is None else rows.ridge[..., :1, None]
    Ah = sparse.adjoint_csr(A) if is_sparse(A) else A.mH
    dual = _like(
        rows, Ah, rows.zeros(rows.n, 0), None if rows.ridge is None else rows.ridge[..., :d]
    )
    factor, columns, of_b = by_gram(dual).factor, _column_norms(A), norms(b)
    contraction, sizes, used = to_host(
        factor.contraction, torch.cat([factor.scale, of_b], -1), b.any(-2)
    )
    sizes[..., d:][used == 0] = 1
    if not are_in_range(dual, sizes).all():
        return None
    Q = finish = None  # without it, a step loses twice the digits of the condition number
    if not (contraction <= USABLE).all():
        if ridge is not None:
            return None
        if isinstance(dual, ArrayRows):
            check_factor_fits(math.isqrt(d * rows.n) * rows.is_sparse, rows)
            finish, R = orthogonalise(dual, options.seed)
        else:
            Q, R = torch_qr(Ah)
        factor = replace(factor, R=R, growth=growth_of(R, factor.scale))
    if ridge is None and not _has_full_rank(rows, factor, columns):
        return None
    Q = Q if finish is None else finish(None)
    least_norm = (columns.count_nonzero(-1) / d).sqrt().unsqueeze(-1)  # of A with unit columns
    x, y, r = rows.zeros(rows.n, rows.m), torch.zeros_like(b), b
    for count in range(_STEPS):
        dy = factor.unwhiten(whitened := factor.whiten(r))
        x, y = x + (product(Ah, dy) if Q is None else Q @ whitened), y + dy
        r = b - product(A, x) if ridge is None else b - product(A, x) - ridge * y
        if count:
            size = norms(columns.unsqueeze(-1) * x)
            share = (norms(r) / (least_norm * size + of_b)).where(of_b > 0, 0)
            error, cancelled = to_host(share, _cancels(rows, columns, size, of_b))
            if (error <= max(_SETTLED, _SETTLED_A_ROOT * rows.n**0.5) * dual.eps).all():
                break
    else:
        return None
    if cancelled.any():
        return None
    if options.report is not None:
        (sigma,) = to_host(factorise.singular_values(factor.R / factor.scale.unsqueeze(-2)))
        for at in np.ndindex(*rows.batch):
            condition = float(sigma[at][0] / sigma[at][-1])
            options.report(LstsqReport("direct", 1, condition, float(error[at].max())))
    squares = (norms(r if ridge is None else r + ridge * y) ** 2).to(rows.dtype.to_real())
    rank = torch.full(rows.batch, d, device=rows.device) if ridge is None else None
    return Solved(require_representable(rows, x), squares, factor.R, rank)


def _compressed(rows: Rows, A: Tensor, b: Tensor, free: Tensor, options: Options) -> Solved | None:
    """The penalised columns, in units that make their penalties alike, are L V^H with a square L.

    The largest go first, which keeps the errors of each small beside that column.
    """
    assert rows.ridge is not None
    A, (d, n) = sparse.dense(A) if is_sparse(A) else A, A.shape[-2:]
    penalties = rows.ridge.index_fill(-1, free, torch.inf)
    least = penalties.amin(-1, keepdim=True)
    shares = (least / penalties).sqrt_().unsqueeze(-1)
    Bh = A.mH * shares
    order = norms(Bh.mH).argsort(-1, descending=True).unsqueeze(-1)
    V, Lh = torch_qr(Bh.take_along_dim(order, -2))
    L = torch.cat([Lh.mH, A.index_select(-1, free)], dim=-1)
    finite, alike = to_host(L.isfinite().all(), ((shares == 1) | (shares == 0)).all())
    if not finite or (options.rcond is not None and not alike):
        return None
    ridge = torch.cat([least.expand(*rows.batch, d), rows.ridge.index_select(-1, free)], dim=-1)
    small = solve(_like(rows, L, b, ridge), options)
    if small.rank is not None and (options.for_gradient or n <= _MOST_ORDER):
        return None
    sorted_x = V @ small.x[..., :d, :]
    x = torch.empty_like(sorted_x).scatter_(-2, order.expand_as(sorted_x), sorted_x) * shares
    x.index_copy_(-2, free, small.x[..., d:, :])
    if n <= _MOST_ORDER and _is_spoilt(rows, A, b, x, small.squares):
        return None
    x = require_representable(rows, x)
    rank = None if small.rank is None else small.rank.masked_fill(small.rank == L.shape[-1], n)
    squares = small.squares.to(rows.dtype.to_real())
    if alike:
        return Solved(x, squares, small.R, rank, small.roots)
    return Solved(x, squares, A.clone(), rank, ridge=rows.ridge.clone())
