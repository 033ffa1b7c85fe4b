"""Which directions a solve drops, for a triangle or a batch of them. b has no say in the rank."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..factors.fold import Triangle
from ..factors.rank import doubtful_growth, may_lack_rank, rank_cutoff
from ..ops.factorise import is_small_svd, singular_values, substituted
from ..rows.base import Rows
from .least_norm import Shortened, measured, relative_units, shortened
from .solved import Part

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
        default = cutoff = rank_cutoff(rows.n, rows.dtype)
        if rcond is not None or rows.ridge is not None:
            cutoff = rank_cutoff(rows.n, rows.wide)
        coarse = default if cutoff < default else None
        return cls(rows.dtype, cutoff, coarse, rcond, doubtful_growth(rows.n, default))


class Ranked(NamedTuple):
    x: Tensor
    rank: Tensor
    changed: Tensor  # (..., m): where x is not that of full rank
    parts: tuple[Part, ...]
    misfit: Tensor | None = None  # where x may have changed at full rank


def is_spoilt(small: Triangle, dtype: torch.dtype, x: Tensor | None = None) -> Tensor:
    """Whether rounding x, by default that of full rank, shows in the fit."""
    x = substituted(small.R, small.z) if x is None else x
    misfit, size = measured(small, x, dtype)
    return torch.finfo(dtype).eps * size > NOTICEABLE * misfit


def _may_cut(small: Triangle, rcond: float) -> bool:
    given = small.R * relative_units(small.roots[..., None, : small.n])
    sigma = singular_values(given)
    share = rcond + rank_cutoff(small.n, sigma.dtype)
    return bool((sigma[..., -1] <= share * sigma[..., 0]).any())


def _parts(found: Shortened, chosen: Tensor) -> tuple[Part, ...]:
    return (
        Part(found.cut, found.cut.W, chosen & ~found.is_shortest, False),
        Part(found.cut, found.shortest, chosen & found.is_shortest, True),
    )


def ranked(small: Triangle, rule: Rule, doubtful: bool) -> Ranked | None:
    """None if a cheap look shows that the x of full rank stands. `doubtful` is by the growth."""
    noisy = doubtful and (is_small_svd(small.R) or may_lack_rank(small.R, rule.cutoff))
    may_spoil = doubtful and rule.coarse is not None
    cuts = noisy or (rule.rcond is not None and _may_cut(small, rule.rcond))
    if not cuts and not (may_spoil and is_spoilt(small, rule.dtype).any()):
        return None
    cutoff = rule.cutoff if noisy or rule.rcond is None else None
    fine = shortened(small, rule.dtype, cutoff, rule.rcond)
    rank = fine.cut.kept.sum(-1)
    changed = (rank < small.n).unsqueeze(-1).expand_as(fine.is_shortest)
    if not may_spoil or not (spoilt := is_spoilt(small, rule.dtype, fine.x)).any():
        return Ranked(fine.x, rank, changed, _parts(fine, torch.ones_like(changed)))
    # Directions that float32 cannot resolve may make x too large to round.
    coarse = shortened(small, rule.dtype, rule.coarse, rule.rcond)
    of_coarse, of_fine = (measured(small, one.x, rule.dtype)[0] for one in (coarse, fine))
    better = spoilt & (of_coarse < of_fine)
    x, misfit = coarse.x.where(better.unsqueeze(-2), fine.x), of_coarse.where(better, of_fine)
    return Ranked(x, rank, changed | better, _parts(fine, ~better) + _parts(coarse, better), misfit)
