"""The routes that go by a factor and refinement. They beat TSQR, and say when they do not hold.

`factors/search.py` makes the factor of each: from a Gram matrix, or by preconditioned Cholesky QR.
"""

import math

import torch

from ..factors.columns import ColumnScale, norms
from ..factors.factor import Factor
from ..factors.rank import RankRule
from ..factors.search import FactorSearch
from ..factors.tsqr import Triangle
from ..factors.whitener import DenseWhitener
from ..plan import Route
from .job import Job
from .rank.minimum_norm import MinimumNorm, minimum_norm
from .refinement import Fit, refine
from .report import NORMAL_EQUATIONS, RAND_CHOLQR, with_findings
from .solved import Solved

# Refinement minimises the residual over the span of W, where a cut solves its kept equations. The
# two agree if R W lies in the span of the kept U, as it does to within this unless dropped
# directions are more than rounding.
_MOST_OBLIQUE = 1e-5
_PRECONDITIONED = (Route.SAMPLED_CHOLQR, Route.SKETCHED_CHOLQR_64)


def solve_by_factor(job: Job, search: FactorSearch, route: Route) -> Solved | None:
    """None unless the factor holds for every member."""
    factor = search.factor(route)
    if factor is None:
        return None
    fit = (
        _of_triangular(factor, job.rule)
        if factor.whitener is None
        else _of_singular(factor, job.rule)
    )
    if fit is None:
        return None
    name = RAND_CHOLQR if route in _PRECONDITIONED else NORMAL_EQUATIONS
    return with_findings(job, fit.solved(), name)


def _of_triangular(factor: Factor, rule: RankRule) -> Fit | None:
    fit = refine(factor)
    if fit is None:
        return None
    if factor.rows.batch:
        return fit if fit.inverse_norm < rule.clear_inverse_norm else None
    shortest = minimum_norm_of_factor(factor, rule, fit.inverse_norm)
    return fit if shortest is None else _refined_within(factor, shortest)


def _of_singular(factor: Factor, rule: RankRule) -> Fit | None:
    """For a factor without dependent columns."""
    assert factor.whitener is not None
    quality = factor.quality()
    if not quality.is_usable:
        return None
    drops_no_more = quality.inverse_norm < rule.clear_inverse_norm and rule.rcond is None
    if factor.gives_minimum_norm and drops_no_more:
        fit = refine(factor)
        rank = torch.tensor(factor.whitener.rank, device=factor.R.device)
        return None if fit is None else fit._replace(rank=rank)
    shortest = minimum_norm_of_factor(factor, rule, math.inf)
    return None if shortest is None else _refined_within(factor, shortest)


def minimum_norm_of_factor(
    factor: Factor, rule: RankRule, inverse_norm: float
) -> MinimumNorm | None:
    """None if the x of full rank stands."""
    is_doubtful = not inverse_norm < rule.clear_inverse_norm
    if not is_doubtful and rule.rcond is None:
        return None
    return minimum_norm(_triangle_of(factor), rule, is_doubtful)


def _triangle_of(factor: Factor) -> Triangle:
    """The problem as this factor sees it. Its residual norm is a lower bound."""
    assert factor.sums is not None
    rows = factor.rows
    R = factor.R
    if factor.whitener is not None:
        R = (R @ factor.whitener.dense()).mH @ R
    x = rows.zeros(rows.n, rows.m) if factor.x is None else factor.x
    gradient, objective = rows.penalised(x, factor.sums)
    y = factor.whiten(gradient)
    explained = (1 + 4 * factor.contraction) * norms(y) ** 2
    residual_norm = (objective - explained).clamp_(min=0).sqrt_()
    last_row = torch.nn.functional.pad(residual_norm, (rows.n, 0))
    T = torch.cat([torch.cat([R, R @ x + y], 1), last_row.unsqueeze(0)])
    return Triangle(T, ColumnScale.ones(T), rows.n)


def _refined_within(factor: Factor, shortest: MinimumNorm) -> Fit | None:
    """x is refined within its own directions, so that the one of least norm stays that.

    None where that would give another x than the cut of a triangle does.
    """
    rows = factor.rows
    part, *others = (part for part in shortest.parts if part.chosen.any())
    if others:  # the right-hand sides differ in their directions
        return None
    if rows.products != rows.wide:  # R is too coarse to say where a cut lies
        return None
    W = part.W
    Q = factor.R @ W
    # Unlike R, the triangle that was cut may have only the rows of a whitener.
    in_triangle = Q if factor.whitener is None else (factor.R @ factor.whitener.dense()).mH @ Q
    if not torch.linalg.matrix_norm(in_triangle - part.cut.U) <= _MOST_OBLIQUE:
        return None
    # A step leaves as much more of the error as the columns of A W are from orthonormal.
    departure = torch.linalg.matrix_norm(Q.mH @ Q - part.cut.kept.diag().double())
    within = Factor(
        rows,
        factor.R,
        factor.column_norms,
        inverse_norm=torch.linalg.matrix_norm(factor.column_norms.unsqueeze(1) * W),
        contraction=factor.contraction + departure,
        x=shortest.x,
        whitener=DenseWhitener(W),
    )
    fit = refine(within)
    return None if fit is None else fit._replace(rank=shortest.rank)
