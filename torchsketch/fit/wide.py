"""Fewer rows than columns: x lies in the span of the rows, so no factor need be of order n."""

import functools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..factors.factor import USABLE, Factor, growth_of, norms
from ..factors.gram import by_gram
from ..factors.rank import rank_cutoff
from ..inputs import is_sparse
from ..ops import folds_wide, singular_values
from ..rows import (
    ArrayRows,
    BatchRows,
    Block,
    Rows,
    are_in_range,
    product,
    require_representable,
    sparse,
    to_host,
    without_zeros,
)
from .arguments import Options, check_factor_fits, free_columns
from .least_norm import NOTICEABLE
from .problem import Problem
from .qr_and_svd import orthogonalise
from .result import LstsqReport, Solved
from .solve import solve

# A usable factor of the dual needs at most three steps after the first.
_STEPS = 4
# Beside a large column A x may drift from L y, which a second solve allows for.
_COMPRESSED_SOLVES = 2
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


def solve_wide(rows: ArrayRows | BatchRows, options: Options) -> Solved | None:
    """None leaves it to the general solver, which is also the faster for a few columns."""
    d, n, ridge, free = rows.d, rows.n, rows.ridge, free_columns(rows.ridge, rows.d)
    if free is None or (folds_wide(n, rows.m, rows.dtype, rows.device) and not rows.is_sparse):
        return None
    check_factor_fits(rows, d)
    _, A, b, _ = rows.whole().weighted(rows.wide)
    uniform = ridge is None or (ridge.stride(-1) == 0 and not free)
    if uniform and rows.m and options.rcond is None and (found := _by_dual(rows, A, b, options)):
        return found
    is_long = ridge is not None and n > _NEARLY_SQUARE * d + len(free)
    return _compressed(rows, _dense(rows, A), b, free, options) if is_long else None


def _dense(rows: Rows, A: Tensor) -> Tensor:
    check_factor_fits(rows, math.isqrt(A.shape[-2] * rows.n))
    return sparse.dense(A) if is_sparse(A) else A


def _settled(n: int) -> float:
    return max(_SETTLED, _SETTLED_A_ROOT * n**0.5) * torch.finfo(torch.float64).eps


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
    """By the factor of A^H. Unit columns have at most its condition number times their spread."""
    scale, least = factor.scale, without_zeros(columns).amin(-1)
    floor = rank_cutoff(rows.n, rows.dtype) * columns.amax(-1)
    top = (scale.norm(dim=-1) / least).clamp(max=rows.n**0.5)
    if (scale.amin(-1) / factor.growth > 2 * floor * top).all():
        return True
    sigma = singular_values(factor.R)
    return bool((sigma[..., -1] > floor * top.minimum(sigma[..., 0] / least)).all())


def _cancels(rows: Rows, columns: Tensor, size: Tensor, b: Tensor) -> Tensor:
    """Where terms of unlike columns cancel, another x may fit better once it is rounded."""
    spread = (columns.amax(-1) / without_zeros(columns).amin(-1)).unsqueeze(-1)
    return (spread > _EVEN) & (size > max(_CANCELLING, rows.eps**-0.25) * norms(b))


def _by_dual(rows: Rows, A: Tensor, b: Tensor, options: Options) -> Solved | None:
    """x = A^H y, where (A A^H + ridge) y = b. None unless that holds for every member."""
    d, ridge, of_b = b.shape[-2], rows.ridge, norms(b)
    Ah = sparse.adjoint_csr(A) if is_sparse(A) else A.mH
    own = None if ridge is None else ridge[..., :d]
    factor = by_gram(_like(rows, Ah, rows.zeros(rows.n, 0), own))
    sizes = torch.cat([factor.scale, of_b.where(b.any(-2), 1)], -1)
    contraction, host = to_host(factor.contraction, sizes)
    usable, times_Q = (contraction <= USABLE).all(), None
    if not are_in_range(factor.rows, host).all() or not (usable or ridge is None):
        return None
    if not usable:  # without Q, a step loses twice the digits of the condition number
        times_Q, R = _fast_qr(_dense(rows, A).mH, options.seed)
        factor = factor._replace(R=R, growth=growth_of(R, factor.scale))
    columns = _column_norms(A)
    if ridge is None and not _has_full_rank(rows, factor, columns):
        return None
    least_norm = (columns.count_nonzero(-1) / d).sqrt().unsqueeze(-1)  # of A with unit columns
    x, y, r = rows.zeros(rows.n, rows.m), torch.zeros_like(b), b
    for count in range(_STEPS):
        dy = factor.unwhiten(whitened := factor.whiten(r))
        x, y = x + (times_Q(whitened) if times_Q else product(Ah, dy)), y + dy
        misfit = b - product(A, x)
        r = misfit if ridge is None else misfit - ridge[..., :1, None] * y
        if count:
            size = norms(columns.unsqueeze(-1) * x)
            share = (norms(r) / (least_norm * size + of_b)).where(of_b > 0, 0)
            error, cancelled = to_host(share, _cancels(rows, columns, size, b))
            if settled := (error <= _settled(rows.n)).all():
                break
    if not settled or cancelled.any():
        return None
    if options.report is not None:
        (sigma,) = to_host(singular_values(factor.R / factor.scale.unsqueeze(-2)))
        for at in np.ndindex(*rows.batch):
            condition = float(sigma[at][0] / sigma[at][-1])
            options.report(LstsqReport("direct", 1, condition, float(error[at].max())))
    squares = (norms(misfit) ** 2).to(rows.dtype.to_real())
    rank = torch.full(rows.batch, d, device=rows.device) if ridge is None else None
    return Solved(require_representable(rows, x), squares, factor.R, rank)


def sorted_qr(M: Tensor) -> tuple[Callable[[Tensor], Tensor], Tensor]:
    """The product with Q, and R. The largest rows go first, for the accuracy of the small."""
    order = M.abs().amax(-1, keepdim=True).argsort(-2, descending=True)
    F, tau = torch.geqrf(M.take_along_dim(order, -2))

    def times_Q(y: Tensor) -> Tensor:
        x = torch.ormqr(F, tau, torch.nn.functional.pad(y, (0, 0, 0, F.shape[-2] - F.shape[-1])))
        return torch.empty_like(x).scatter_(-2, order.expand_as(x), x)

    return times_Q, F[..., : F.shape[-1], :].triu()


def _fast_qr(M: Tensor, seed: int) -> tuple[Callable[[Tensor], Tensor], Tensor]:
    """The same for one that is refined. Q is finished only if it is used."""
    if M.ndim > 2:
        return sorted_qr(M)
    finish, R = orthogonalise(Problem.of_matrix(M), seed)
    Q = functools.cache(lambda: finish(None))
    return lambda y: Q() @ y, R


def _compressed(
    rows: Rows, A: Tensor, b: Tensor, free: list[int], options: Options
) -> Solved | None:
    """The penalised columns, in units that make their penalties alike, are L Q^H for a square L."""
    (d, n), ridge, reports = A.shape[-2:], rows.ridge, list[LstsqReport]()
    assert ridge is not None
    (penalties := ridge.clone())[..., free] = torch.inf
    shares = ((least := penalties.amin(-1, keepdim=True)) / penalties).sqrt_().unsqueeze(-1)
    times_Q, R = sorted_qr(A.mH * shares)
    L = torch.cat([R.mH, A[..., free]], dim=-1)
    finite, alike = to_host(L.isfinite().all(), ((shares == 1) | (shares == 0)).all())
    if not finite or (options.rcond is not None and not alike):
        return None
    own, columns = torch.cat([least.expand(*rows.batch, d), ridge[..., free]], dim=-1), norms(A)
    options, report = options._replace(report=options.report and reports.append), options.report
    x, y, drift = rows.zeros(n, rows.m), rows.zeros(L.shape[-1], rows.m), torch.zeros_like(b)
    for _ in range(_COMPRESSED_SOLVES):
        reports.clear()
        small = solve(_like(rows, L, b - drift, own), options)
        x += times_Q((small.x - y)[..., :d, :]) * shares
        x[..., free, :], y, rank = small.x[..., d:, :], small.x, small.rank
        drift, size = A @ x - L @ y, norms(columns.unsqueeze(-1) * x)
        if not (strays := norms(drift) > _settled(n) * (size + norms(b))).any():
            break
    misfit = (small.squares + norms(ridge.sqrt().unsqueeze(-1) * x) ** 2).sqrt()
    noise = (rows.eps * size).where(_cancels(rows, columns, size, b), 0) + strays * norms(drift)
    if n <= _MOST_ORDER and (rank is not None or (noise > NOTICEABLE * misfit).any()):
        return None
    x, squares = require_representable(rows, x), small.squares.to(rows.dtype.to_real())
    while report is not None and reports:  # held back until x was sure
        report(reports.pop(0))
    rank = None if rank is None else rank.masked_fill(rank == L.shape[-1], n)
    if alike:
        return Solved(x, squares, small.R, rank, small.roots, None, rank is None)
    return Solved(x, squares, A.clone(), rank, None, ridge.clone(), rank is None)
