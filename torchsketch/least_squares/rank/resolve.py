"""From a solve as if at full rank to the result. Every route that has a triangle ends here."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ... import ops
from ...factors.columns import ColumnScale, norms
from ...factors.condition import inverse_norm_of
from ...factors.rank import RankRule
from ...factors.tsqr import Triangle
from ...plan import Source
from ...rows import Rows, require_finite, require_representable, to_host
from ..solved import Solved
from .minimum_norm import limits_for, measured, minimum_norm


class Substitution(NamedTuple):
    """R^-1 z, and how far it can be trusted."""

    x: Tensor  # in float64 and the caller's units. Zero if R is not square
    column_norms: Tensor  # of R
    inverse_norm: Tensor  # Inf if R is not square


class AtFullRank(NamedTuple):
    """What the native kernel returns, and what the other routes make likewise."""

    triangle: Triangle  # with the ridge
    x: Tensor  # as it is returned
    squares: Tensor
    flags: Tensor  # those of `ops`, for each member

    @classmethod
    def of_kernel(cls, results: tuple[Tensor, ...]) -> "AtFullRank":
        """From `ops.tsqr_solve` or `ops.gram_solve`."""
        T, sqrt_scale, x, squares, flags = results
        return cls(Triangle(T, ColumnScale(sqrt_scale), x.shape[-2]), x, squares, flags)


def substitute(rows: Rows, triangle: Triangle) -> Substitution:
    if not triangle.is_square:
        infinite = rows.zeros().real.fill_(torch.inf)
        return Substitution(rows.zeros(rows.n, rows.m), norms(triangle.R), infinite)
    R = triangle.R.clone()  # which torch would copy for each solve, as it has gaps
    x = triangle.scale.undo_on_solution(ops.solve_triangular(R, triangle.z))
    column_norms = norms(R)
    return Substitution(x, column_norms, inverse_norm_of(R, column_norms))


def at_full_rank(
    rows: Rows,
    rule: RankRule,
    triangle: Triangle,
    found: Substitution,
    squared_residuals: Callable[[Tensor], Tensor],
) -> AtFullRank:
    x = found.x.to(rows.dtype).contiguous()
    squares = squared_residuals(x.to(rows.wide)).to(rows.dtype.to_real())
    flags = ops.DOUBTFUL * ~(found.inverse_norm <= rule.clear_inverse_norm)
    flags += ops.NOT_FINITE * ~triangle.scale.is_finite()
    flags += ops.OVERFLOW * ~x.isfinite().flatten(-2).all(-1)
    flags += ops.RESCALED * triangle.scale.is_used()
    return AtFullRank(triangle, x, squares, flags)


def resolve_rank(
    rows: Rows, rule: RankRule, found: AtFullRank, flags: np.ndarray | None = None
) -> Solved:
    """Raises for data that is not finite, and for an x that is not. It changes `found` in place.

    `flags` are those of `found`, if the host has them already.
    """
    triangle, x, squares, _ = found
    if flags is None:
        flags = found.flags.cpu().numpy()
    any_flags = int(np.bitwise_or.reduce(flags, None))
    if any_flags & ops.NOT_FINITE:
        require_finite(rows, triangle.scale.sqrt)
    scale = triangle.scale.of_A(rows.n) if any_flags & ops.RESCALED else None
    solved = Solved(x, squares, triangle.R, scale=scale, is_plain=scale is None)
    is_group = rows.source is Source.GROUP  # whose ranks have to agree in any case
    if not any_flags & (ops.DOUBTFUL | ops.OVERFLOW) and rule.rcond is None and not is_group:
        return solved

    if _suits_kernel(rows, rule, triangle):
        rank = ops.minimum_norm(triangle.T, found.flags.int(), x, limits_for(rule))
        ranks_on_host = rank.cpu().numpy()
        is_open = ranks_on_host < 0
        if not is_open.any():
            return _with_rank(solved, rank if ranks_on_host.min() < rows.n else None)
    else:
        rank = found.flags.new_full(rows.batch, triangle.R.shape[-2], dtype=torch.int64)
        is_open = (flags & ops.DOUBTFUL != 0) | (rule.rcond is not None)

    is_changed = False
    if triangle.R.shape[-2] and is_open.any():
        is_doubtful = bool(any_flags & ops.DOUBTFUL)
        is_changed = _cut_members(rows, rule, found, rank, is_open, is_doubtful)
    x, squares, rank = rows.agree(x, squares, rank)
    is_finite, least_rank = to_host(x.sum().isfinite(), rank.min())
    if not is_finite:
        x = require_representable(rows, x)
    solved = solved._replace(x=x, squares=squares, is_plain=solved.is_plain and not is_changed)
    return _with_rank(solved, rank.long() if least_rank < rows.n else None)


def _with_rank(solved: Solved, rank: Tensor | None) -> Solved:
    return solved if rank is None else solved._replace(rank=rank, is_plain=False)


def _suits_kernel(rows: Rows, rule: RankRule, triangle: Triangle) -> bool:
    """The kernel makes one cut, and at `rcond` only on a CPU. It hands other members back."""
    if not triangle.is_square or rows.source is Source.GROUP:
        return False
    if not ops.has_minimum_norm_kernel(rows.n, rows.m, rows.dtype, rows.device):
        return False
    return rule.coarse_cutoff is None if rule.rcond is None else rows.device.type == "cpu"


def _cut_members(
    rows: Rows,
    rule: RankRule,
    found: AtFullRank,
    rank: Tensor,
    is_open: np.ndarray,
    is_doubtful: bool,
) -> bool:
    """Writes x, its squares and the rank of the open members. Returns whether any x changed."""
    members = ... if is_open.all() else torch.from_numpy(is_open).nonzero()[:, 0]
    triangle = found.triangle if members is ... else found.triangle.members(members)
    shortest = minimum_norm(triangle, rule, is_doubtful)
    if shortest is None:
        rank[members] = rows.n
        return False
    rank[members] = shortest.rank
    x = triangle.scale.undo_on_solution(shortest.x)
    found.x[members] = x.to(rows.dtype).where(shortest.changed.unsqueeze(-2), found.x[members])
    if rule.coarse_cutoff is not None:  # x may change though the rank is full, so squares count
        misfit = measured(triangle, shortest.x, rows.dtype).misfit
        squares = triangle.scale.of_b(rows.n).undo_norms(misfit).square()
        if rows.ridge is not None:
            squares -= norms(rows.ridge[members].sqrt().unsqueeze(-1) * x) ** 2
        squares = squares.clamp_(min=0).to(found.squares.dtype)
        found.squares[members] = squares.where(shortest.changed, found.squares[members])
    return True
