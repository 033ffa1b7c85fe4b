"""The numerical rank, and factors that are cut to it. Only here does a solve take an SVD."""

import math

import torch
from torch import Tensor

from ..ops.precision import accurate_svd, accurate_svdvals
from ..rows.base import Rows
from ..rows.passes import passable, penalised
from ..rows.scaling import within_range, without_zeros
from .choice import candidates
from .factor import Factor, Start, extreme_singular_values, stable_contraction
from .pilot import Pilot


def rank_cutoff(n: int, dtype: torch.dtype) -> float:
    """The relative singular value, for unit columns, that rounding alone could explain."""
    return max(16.0, 4 * math.sqrt(n)) * torch.finfo(dtype).eps


def may_lack_rank(rows: Rows, R: Tensor, scale: Tensor, growth: float, cutoff: float) -> bool:
    """Whether R / scale may have a relative singular value below `cutoff`."""
    if 2 * math.sqrt(rows.n) * growth * cutoff < 1:
        return False
    if len(R) < rows.n or not math.isfinite(growth):
        return True
    largest, smallest = rows.verdict(*extreme_singular_values(R, scale))
    return not smallest > 2 * cutoff * largest


def revealed_rank(rows: Rows, found: Factor | Pilot, cutoff: float) -> int:
    growth = found.growth if isinstance(found, Pilot) else float(*rows.verdict(found.growth))
    if not may_lack_rank(rows, found.R, found.scale, growth, cutoff):
        return len(found.R)
    (sigma,) = rows.verdict(accurate_svdvals(found.R / without_zeros(found.scale)))
    return int((sigma > cutoff * sigma[:1]).sum())


def projection_of(start: Start) -> Tensor:
    """Q^H b."""
    if start.projection is not None:
        return start.projection
    factor = start.factor
    if start.sums is None:  # x is then the solution by this factor
        assert start.x is not None
        return factor.R @ start.x
    if start.x is None:
        return factor.whiten(start.sums.gradient)
    return factor.R @ start.x + factor.whiten(penalised(start.rows, start.x, start.sums).gradient)


def _restricted(start: Start, U: Tensor, W: Tensor) -> Start:
    """To the directions W, for which R W = U is orthonormal."""
    rows, factor, stable = start.rows, start.factor, start.projection is not None
    growth = torch.linalg.vector_norm(factor.scale.unsqueeze(1) * W)
    contraction = stable_contraction(rows, growth) if stable else factor.contraction
    y = U.mH @ projection_of(start)
    cut = Factor(U.mH @ factor.R, factor.scale, growth, contraction, W)
    return Start(start.route, rows, cut, passable(rows, W @ y), None, y if stable else None)


def revealed(start: Start, cutoff: float) -> Start:
    """Without the directions below `cutoff`, with the columns of A scaled to unit norm."""
    rows, factor = start.rows, start.factor
    if may_lack_rank(rows, factor.R, factor.scale, float(*rows.verdict(factor.growth)), cutoff):
        U, sigma, Vh = accurate_svd(factor.R / factor.scale)
        (host,) = rows.verdict(sigma)
        rank = int((host > cutoff * host[:1]).sum())
        if rank < factor.rank or factor.rank < rows.n:
            W = Vh[:rank].mH / sigma[:rank] / factor.scale.unsqueeze(1)
            return _restricted(start, U[:, :rank], W)
    if start.projection is None:
        return start
    return start._replace(x=passable(rows, factor.unwhiten(start.projection)))


def in_given_units(rows: Rows, R: Tensor) -> Tensor:
    """R for the columns as the caller gave them, up to one factor."""
    return R if rows.units is None else R * (rows.units[0] / rows.units[0].max())


def truncated(start: Start, rcond: float) -> Start | None:
    """Without the singular values of A as given below `rcond` times the largest, if it has any."""
    rows, factor = start.rows, start.factor
    if factor.rank == 0:
        return None
    # With the columns in falling order, small singular values keep their own accuracy.
    order = in_given_units(rows, factor.scale).argsort(descending=True)
    U, sigma, Vh = accurate_svd(in_given_units(rows, factor.R).index_select(1, order))
    (host,) = rows.verdict(sigma)
    rank = int((host > rcond * host[0]).sum())
    if rank == factor.rank:
        return None
    U = U[:, :rank]
    W = in_given_units(rows, Vh[:rank].index_select(1, order.argsort())).mH / sigma[:rank]
    # The right singular vectors give the solution of least norm. But they may be too coarse for
    # the largest columns, or make terms so large that rounding spoils the fit. Not so the left.
    safe, scale = factor.unwhiten(U), factor.scale.unsqueeze(1)
    error, size, safe_size = rows.verdict(
        *map(torch.linalg.vector_norm, (factor.R @ W - U, scale * W, scale * safe))
    )
    if not (error < 1e-3 and size <= max(8 * safe_size, 1e-4 / rows.eps)):
        return _restricted(start, U, safe)
    U, T = torch.linalg.qr(factor.R @ W)
    return _restricted(start, U, torch.linalg.solve_triangular(T, W, upper=True, left=False))


def exact_factor(source: Rows, seed: int) -> Start:
    """A factor as accurate as Householder's, not yet cut to its rank."""

    def first_to_hold(rows: Rows) -> Start:
        starts = candidates(rows, seed, rank_cutoff(rows.n, rows.wide), exact=True)
        return next(start for start in starts if start.projection is not None or start.holds())

    return within_range(source, first_to_hold)
