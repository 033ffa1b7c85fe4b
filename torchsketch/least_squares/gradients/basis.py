"""Finds the constants for the derivatives of a solve."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...factors.condition import inverse_norm_of
from ...factors.rank import RankRule
from ...factors.summary import triangle_of_rows
from ...factors.tsqr import Triangle, with_ridge
from ...rows import Problem, unflattened
from ..rank.minimum_norm import Part, minimum_norm
from ..solved import Solved
from ..wide import free_columns
from .data import Basis


class Constants(NamedTuple):
    basis: Basis
    whitener: Tensor | None  # of least norm, if every x is that and only rounding was dropped


def constants_for(problem: Problem, solved: Solved, rcond: float | None) -> Constants:
    """A plain solve has them at hand. Any other takes TSQR, which gives all members one form."""
    d, n = problem.A.shape[-2:]
    free = _free_columns(problem)
    if solved.is_plain:
        return Constants(Basis(solved.R, is_dual=d < n, free=free), None)

    rows = problem.rows()
    triangle = with_ridge(triangle_of_rows(rows), rows.ridge)
    parts = _parts_of(triangle, RankRule.of_rows(rows, rcond))
    gaps = [_has_gap(part, rows.eps) for part in parts]
    has_gap = all(gap.all() for gap in gaps)
    scale = triangle.scale if triangle.scale.is_used().any() else None
    basis = Basis(triangle.R, scale, d < n and not parts, free, parts, gaps, has_gap)

    whitener = None
    if has_gap and len(parts) == 1 and solved.rank is not None and scale is None:
        (part,) = parts
        whitener = part.W if part.is_shortest and not part.cut.by_rcond.any() else None
    return unflattened(Constants(basis, whitener), problem.batch())


def _free_columns(problem: Problem) -> list[int] | None:
    if problem.ridge is None:
        return None
    d, n = problem.A.shape[-2:]
    return (free_columns(problem.ridge, d) or []) if d < n else []


def _parts_of(triangle: Triangle, rule: RankRule) -> list[Part]:
    """None of them, if nothing is dropped."""
    if not triangle.R.numel():
        return []
    is_clear = triangle.is_square and (inverse_norm_of(triangle.R) <= rule.clear_inverse_norm).all()
    shortest = minimum_norm(triangle, rule, is_doubtful=not is_clear)
    return [] if shortest is None else [part for part in shortest.parts if part.chosen.any()]


def _has_gap(part: Part, eps: float) -> Tensor:
    """Whether the squares of what was dropped are rounding beside those of all that was kept."""
    cut = part.cut
    least_kept = cut.sigma.masked_fill(~cut.kept, torch.inf).amin(-1, keepdim=True)
    return (cut.kept | (cut.sigma <= math.sqrt(eps) * least_kept)).all(-1)
