"""A solve by a Gram matrix and refinement. It is faster than the fold, and says when it fails."""

import math

import torch

from ..factors.choice import gram_factors
from ..factors.factor import USABLE, Factor, norms
from ..factors.fold import Triangle
from ..factors.gram import by_gram
from ..rows import Rows, widened
from .least_norm import Ranked, Rule, ranked
from .refinement import SETTLED, Fit, Step, refine

_FAILED, _AGAIN, _DONE = range(3)


def _ranked(factor: Factor, rule: Rule, growth: float) -> Ranked | None:
    """On the problem as this factor sees it, whose tail is a lower bound."""
    rows, R, W, doubtful = factor.rows, factor.R, factor.whitener, not growth < rule.doubtful
    if not doubtful and rule.rcond is None:
        return None
    assert factor.sums is not None
    R = R if W is None else (R @ W).mH @ R
    x = rows.zeros(rows.n, rows.m) if factor.x is None else factor.x
    gradient, objective = rows.penalised(x, factor.sums)
    y = factor.whiten(gradient)
    tail = (objective - (1 + 4 * factor.contraction) * norms(y) ** 2).clamp_(min=0).sqrt_()
    T = torch.cat([torch.cat([R, R @ x + y], 1), torch.nn.functional.pad(tail, (rows.n, 0))[None]])
    return ranked(Triangle(T, tail.new_ones(T.shape[1]), rows.n), rule, doubtful)


def _refined(factor: Factor, rule: Rule) -> Fit | None:
    W = factor.whitener
    if W is not None and factor.is_shortest and rule.rcond is None:
        fit = refine(factor)
        return fit and fit._replace(rank=torch.tensor(W.shape[1], device=W.device))
    fit = refine(factor) if W is None else None
    if not (fit or (W is not None and factor.verdict()[0] <= USABLE)):
        return None
    if factor.rows.batch:
        return fit if fit and fit.growth < rule.doubtful else None
    if (found := _ranked(factor, rule, fit.growth if fit else math.inf)) is None:
        return fit
    # x is refined within its own directions, so that the one of least norm stays that.
    (cut, W, _, _), *others = (part for part in found.parts if part.chosen.any())
    # A step leaves as much more of the error as the columns of A W are from orthonormal.
    Q, growth = factor.R @ W, torch.linalg.matrix_norm(factor.scale.unsqueeze(1) * W)
    contraction = factor.contraction + torch.linalg.matrix_norm(Q.mH @ Q - cut.kept.diag().double())
    within = Factor(factor.rows, factor.R, factor.scale, growth, contraction, found.x, whitener=W)
    fit = None if others else refine(within._replace(route=factor.route))
    return fit and fit._replace(rank=found.rank)


def solve_by_gram(rows: Rows, rule: Rule, seed: int) -> Fit | None:
    """None if no factor holds for every member."""
    offered = gram_factors(rows, seed, rule.cutoff, exact=rule.rcond is not None)
    return next(filter(None, (_refined(factor, rule) for factor in offered)), None)


def solve_in_two_passes(rows: Rows, rule: Rule, seed: int) -> Fit | None:
    """The second is made only if it is sure to be the last. Otherwise it is left to the fold."""
    factor = by_gram(rows := widened(rows))
    x, sums = rows.zeros(rows.n, rows.m), factor.sums
    for first in (True, False):
        step = Step(factor, x, sums if first and sums else rows.residuals(x), None)
        # Two steps leave contraction^2 |b| of error in A x, and |b| <= sqrt(n) |x| + |r|.
        left = step.contraction**2 * (1 + math.sqrt(rows.n)) * max(step.growth, 1 / SETTLED)
        holds = step.is_usable and left <= rows.eps
        holds = holds and not (first and _ranked(factor, rule, step.growth))
        done = not first or (step.settled & step.accurate).all()
        x, squares = step.fit(everywhere=True)[1:3]
        outlook = squares.new_full((), _FAILED if not holds else _DONE if done else _AGAIN)
        x, squares, outlook = rows.agree(x, squares, outlook)
        if outlook != _AGAIN:
            break
    return Fit(factor, x, squares) if outlook == _DONE else None
