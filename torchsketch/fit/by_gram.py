"""A solve by a Gram matrix and refinement. It is faster than the fold, and says when it fails."""

import math

import numpy as np
import torch
from torch import Tensor

from ..factors.choice import gram_factors
from ..factors.factor import Factor, Start, norms
from ..factors.fold import Triangle
from ..factors.gram import by_gram
from ..factors.rank import may_lack_rank
from ..rows.base import Rows, to_host
from ..rows.derived import widened
from ..rows.passes import penalised, residual_sums
from ..rows.scaling import require_in_range
from .options import Options
from .rank import Ranked, Rule, is_spoilt, ranked
from .refinement import SETTLED, Fit, Step, judge, refine, squares_after, step_from
from .solved import Solved, from_fit

_FAILED, _AGAIN, _DONE = range(3)


def _triangle(start: Start) -> Triangle:
    """The problem as this factor sees it. The tail is a lower bound."""
    rows, factor = start.rows, start.factor
    assert start.sums is not None
    x = rows.zeros(rows.n, rows.m) if start.x is None else start.x
    gradient, objective = penalised(rows, x, start.sums)
    y = factor.whiten(gradient)
    tail = (objective - (1 + 4 * factor.contraction) * norms(y) ** 2).clamp_(min=0).sqrt_()
    top = torch.cat([factor.R, factor.R @ x + y], dim=1)
    T = torch.cat([top, torch.nn.functional.pad(tail, (rows.n, 0)).unsqueeze(0)])
    return Triangle(T, tail.new_ones(T.shape[1]), rows.n)


def _refined_parts(start: Start, found: Ranked) -> Fit | None:
    """Each x within its own directions, so that the one of least norm stays that."""
    factor, x, squares = start.factor, found.x, start.rows.zeros(start.rows.m).real
    for cut, W, chosen, _ in found.parts:
        if not chosen.any():
            continue
        growth = torch.linalg.vector_norm(factor.scale.unsqueeze(1) * W)
        # A step leaves as much more of the error as the columns of A W are from orthonormal.
        Q = factor.R @ W
        defect = torch.linalg.vector_norm(Q.mH @ Q - cut.kept.to(Q.dtype).diag())
        within = Factor(cut.U.mH @ factor.R, factor.scale, growth, factor.contraction + defect, W)
        if not growth.isfinite() or not (
            fit := refine(start._replace(factor=within, x=x * chosen, sums=None))
        ):
            return None
        x, squares = fit.x.where(chosen, x), fit.squares.where(chosen, squares)
    return Fit(start, x, squares, math.nan)


def _solved(start: Start, rule: Rule, options: Options) -> Solved | None:
    rows, factor, fit, doubtful = start.rows, start.factor, None, True
    if factor.whitener is None:
        if not (fit := refine(start)):
            return None
        doubtful = fit.growth >= rule.doubtful
        if not doubtful and rule.rcond is None:
            return from_fit(fit)
    elif factor.is_shortest and rule.rcond is None and not options.keeps_parts:
        return (fit := refine(start)) and from_fit(fit)
    if rows.batch or not start.holds():
        return None
    if (found := ranked(_triangle(start), rule, doubtful)) is None or not found.changed.any():
        return fit and from_fit(fit)
    if not (fit := _refined_parts(start, found)):
        return None
    solved = from_fit(fit)._replace(rank=found.rank if found.rank < rows.n else None)
    return solved._replace(R=factor.R, parts=found.parts) if options.keeps_parts else solved


def solve_by_gram(rows: Rows, rule: Rule, options: Options) -> tuple[Solved, str] | None:
    """Also returns the route. None if no factor holds for every member."""
    for start in gram_factors(rows, options.seed, rule.cutoff, exact=rule.rcond is not None):
        if solved := _solved(start, rule, options):
            return solved, start.route
    return None


def _outlook(start: Start, step: Step, rule: Rule, first: bool) -> int:
    rows, factor = start.rows, start.factor
    measures, growth, contraction, *sizes = to_host(step.measures, *start.evidence())
    if sizes:
        require_in_range(rows, sizes[0])
    # Two steps leave contraction^2 |b| of error in A x, and |b| <= sqrt(n) |x| + |r|.
    sure = contraction**2 * (1 + math.sqrt(rows.n)) * max(growth, 1 / SETTLED) <= rows.eps
    if not sure or not np.isfinite(measures).all():
        return _FAILED
    if first and growth >= rule.doubtful:
        spoilt = rule.coarse is not None and is_spoilt(_triangle(start), rule.dtype).any()
        if spoilt or may_lack_rank(factor.R, rule.cutoff):
            return _FAILED
    verdict = judge(rows, measures, growth, contraction)
    return _DONE if (verdict.settled & verdict.accurate).all() or not first else _AGAIN


def solve_in_two_passes(rows: Rows, rule: Rule) -> tuple[Solved, str] | None:
    """The second is made only if it is sure to be the last. Otherwise it is left to the fold."""
    start = by_gram(widened(rows))
    rows, factor, sums = start.rows, start.factor, start.sums
    assert sums is not None
    x: Tensor = rows.zeros(rows.n, rows.m)
    for first in (True, False):
        step = step_from(rows, factor, x, sums if first else residual_sums(rows, x))
        outlook = sums.squares.new_full((), _outlook(start, step, rule, first))
        x, squares, outlook = rows.agree(*squares_after(rows, factor, step, True), outlook)
        if outlook != _AGAIN:
            break
    return (from_fit(Fit(start, x, squares, math.nan)), start.route) if outlook == _DONE else None
