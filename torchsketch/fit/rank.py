"""Which directions a solve drops, for a triangle or a batch of them. b has no say in the rank."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..factors.fold import Triangle
from ..factors.rank import doubtful_growth, may_lack_rank, rank_cutoff
from ..ops.factorise import is_small_svd, singular_values, substituted
from ..rows.base import Rows
from .least_norm import Part, measured, relative_units, shortened

# Rounding x shows in the fit if it may move A x by this share of the misfit.
NOTICEABLE = 0.01


class Rule(NamedTuple):
    dtype: torch.dtype
    cutoff: float  # for unit columns
    coarse: float | None  # that of float32, where a ridge or `rcond` has lowered the other
    rcond: float | None
    doubtful: float  # a smaller growth is clear of both cut-offs

    @classmethod
    def of(cls, rows: Rows, rcond: float | None) -> "Rule":
        default = rank_cutoff(rows.n, rows.dtype)
        cutoff = default if rcond is None and rows.ridge is None else rank_cutoff(rows.n, rows.wide)
        coarse = default if cutoff < default else None
        return cls(rows.dtype, cutoff, coarse, rcond, doubtful_growth(rows.n, default))


class Ranked(NamedTuple):
    x: Tensor
    rank: Tensor
    changed: Tensor  # (..., m): where x is not that of full rank
    parts: list[Part]


def _is_spoilt(small: Triangle, dtype: torch.dtype, x: Tensor) -> Tensor:
    misfit, size = measured(small, x, dtype)
    return torch.finfo(dtype).eps * size > NOTICEABLE * misfit


def _may_cut(small: Triangle, rcond: float) -> bool:
    sigma = singular_values(small.R * relative_units(small.roots[..., None, : small.n]))
    return bool(
        (sigma[..., -1] <= (rcond + rank_cutoff(small.n, sigma.dtype)) * sigma[..., 0]).any()
    )


def ranked(small: Triangle, rule: Rule, doubtful: bool) -> Ranked | None:
    """None if the x of full rank stands. `doubtful` is by the growth."""
    dtype, cutoff, coarse, rcond, _ = rule
    noisy = doubtful and (is_small_svd(small.R) or may_lack_rank(small.R, cutoff))
    may_spoil = doubtful and coarse is not None
    cuts = noisy or (rcond is not None and _may_cut(small, rcond))
    if not cuts and not (
        may_spoil and _is_spoilt(small, dtype, substituted(small.R, small.z)).any()
    ):
        return None
    x, parts = shortened(small, dtype, cutoff if noisy or rcond is None else None, rcond)
    rank = parts[0].cut.kept.sum(-1)
    changed = (rank < small.n).unsqueeze(-1).expand_as(small.tail)
    if may_spoil and (spoilt := _is_spoilt(small, dtype, x)).any():
        # Directions that float32 cannot resolve may make x too large to round.
        rough, others = shortened(small, dtype, coarse, rcond)
        better = spoilt & (measured(small, rough, dtype)[0] < measured(small, x, dtype)[0])
        x, changed = rough.where(better.unsqueeze(-2), x), changed | better
        shares = (parts, ~better), (others, better)
        parts = [p._replace(chosen=p.chosen & where) for some, where in shares for p in some]
    return Ranked(x, rank, changed, parts) if (rank < small.n).any() or changed.any() else None
