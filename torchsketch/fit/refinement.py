"""Iterative refinement, x += (A^H A)^-1 A^H r, until only rounding is left."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..factors.factor import USABLE, Factor, Start, norms
from ..rows.base import Rows, to_host
from ..rows.derived import ResidualRows
from ..rows.passes import Sums, passable, penalised, residual_sums
from ..rows.scaling import as_returned, require_in_range
from .backward_error import backward_errors

# A usable factor gains more than a digit in each step, so this only bounds a slow iteration.
_MAX_STEPS = 50
# A step that leaves more than this share of the best error so far has stalled, as so many may.
_PROGRESS, _PATIENCE = 0.8, 3
# The error that a bound may leave, as a share of the rounding of x itself.
SETTLED = 0.1
# The backward error, in eps, that is accepted for each step that has brought no progress.
_ACCEPTABLE = 2


class Correction(NamedTuple):
    dx: Tensor
    length: Tensor  # |A dx|
    left: Tensor | None = None  # of the error in A x, beyond what the factor's contraction leaves


# Solves A^H A dx = gradient. It also gets x, and the objective there.
Corrector = Callable[[Tensor, Tensor, Tensor], Correction]


class Step(NamedTuple):
    """A step from x, on the device. Norms of x are for columns of unit norm."""

    x: Tensor
    sums: Sums  # at x
    gradient: Tensor  # with the ridge's share
    correction: Correction
    target: Tensor  # x + dx
    measures: Tensor  # objective, |A dx|, |dx| and |x + dx|, for each right-hand side


def step_from(
    rows: Rows, factor: Factor, x: Tensor, sums: Sums, corrector: Corrector | None = None
) -> Step:
    gradient, objective = penalised(rows, x, sums)
    if corrector is None:
        y = factor.whiten(gradient)
        correction = Correction(factor.unwhiten(y), norms(y))
    else:
        correction = corrector(gradient, x, objective)
    target = x + correction.dx
    sizes = norms(torch.stack([correction.dx, target]) * factor.scale.unsqueeze(-1))
    measures = [objective, correction.length, *sizes]
    if correction.left is not None:
        measures.append(correction.left)
    return Step(x, sums, gradient, correction, target, torch.stack(measures))


class Judgement(NamedTuple):
    """Of x + dx, for each right-hand side."""

    settled: np.ndarray  # a bound shows that its backward error is below rounding
    accurate: np.ndarray  # its forward error is down to what noise in the data causes
    length: np.ndarray


def judge(
    rows: Rows, measures: np.ndarray, growth: np.ndarray, contraction: np.ndarray
) -> Judgement:
    growth, contraction = growth[..., None], contraction[..., None]
    objective, length, moved, size, *unconverged = measures
    left = contraction * length + sum(unconverged)
    misfit = np.sqrt(np.maximum(objective - (1 + 4 * contraction) * length**2, 0))
    noise = np.maximum(rows.eps * size, misfit * growth / math.sqrt(rows.d or 1))
    accurate = np.minimum(left * growth, moved / 4 + sum(unconverged) * growth) <= noise
    return Judgement(left <= SETTLED * rows.eps * np.maximum(size, misfit), accurate, length)


def squares_after(rows: Rows, factor: Factor, step: Step, exact: bool) -> tuple[Tensor, Tensor]:
    """x + dx as it will be returned, and |r|^2 there. `exact` says that R^H R is A^H A."""
    length = step.correction.length
    x = as_returned(rows, step.target)
    if not exact or (rows.ridge is None and rows.dtype == rows.wide):
        return x, torch.addcmul(step.sums.squares, length, length, value=-1).clamp_(min=0)
    s = x - step.x
    change = s.conj() * step.sums.gradient * -2
    if rows.ridge is not None:
        change -= rows.ridge.unsqueeze(-1) * s.conj() * s
    return x, (step.sums.squares + change.real.sum(-2) + norms(factor.R @ s) ** 2).clamp_(min=0)


class Fit(NamedTuple):
    start: Start
    x: Tensor  # in float64 and in the units of `start.rows`, rounded as it will be returned
    squares: Tensor  # of its weighted residuals
    growth: float  # the largest in a batch


class _Refinement:
    def __init__(self, start: Start, corrector: Corrector | None) -> None:
        self._start, self._corrector = start, corrector
        self.quality: list[np.ndarray] = []  # growth and contraction, from the first verdict

    def _judged(self, rows: Rows, step: Step) -> Judgement | None:
        measures, *evidence = to_host(
            step.measures, *([] if self.quality else self._start.evidence())
        )
        if len(evidence) > 2:
            require_in_range(self._start.rows, evidence[2])
        self.quality = self.quality or evidence[:2]
        usable = (self.quality[1] <= USABLE).all() and np.isfinite(measures).all()
        return judge(rows, measures, *self.quality) if usable else None

    def run(
        self, rows: Rows, x: Tensor, sums: Sums, base: Tensor | None
    ) -> tuple[Step, bool] | None:
        """Until x is good or no longer improves. `rows` have b - A base in the place of b.

        Returns the last step and whether it was accurate, or None if it was not even stable.
        """
        factor, best, stalls = self._start.factor, math.inf, 0
        for _ in range(_MAX_STEPS):
            step = step_from(rows, factor, x if base is None else base + x, sums, self._corrector)
            verdict = self._judged(rows, step)
            if verdict is None:
                return None
            done = verdict.settled & verdict.accurate
            if done.all():
                return step, True
            progress = verdict.length[~done].max()
            best, stalls = (progress, 0) if progress < _PROGRESS * best else (best, stalls + 1)
            if stalls and rows.batch:
                break
            if stalls and (checked := self._if_stable(rows, step, verdict.settled, stalls)):
                return checked, bool(verdict.accurate.all())
            if stalls > _PATIENCE:
                break
            x = passable(rows, step.target if base is None else x + step.correction.dx)
            sums = residual_sums(rows, x)
        return None

    def _if_stable(self, rows: Rows, step: Step, settled: np.ndarray, stalls: int) -> Step | None:
        """Where no bound covers the step, it is dropped, and x itself has to pass."""
        if settled.all():
            return step
        errors = backward_errors(rows, self._start.factor, step.x, step.gradient, step.measures[0])
        if not (settled | (errors <= _ACCEPTABLE * stalls * rows.eps)).all():
            return None
        taken = torch.from_numpy(settled).to(rows.device)
        correction = Correction(step.correction.dx * taken, step.correction.length * taken)
        return step._replace(correction=correction, target=step.x + correction.dx)


def refine(start: Start, corrector: Corrector | None = None) -> Fit | None:
    """None if the factor does not hold, or refinement stalls short of backward stability.

    The last step is not checked by a pass of its own where a bound shows that it is enough.
    """
    rows, factor = start.rows, start.factor
    x, sums = start.x, start.sums
    # A first step is seldom the last, so a GPU is not stopped to look at it. Nor is a CPU, for a
    # step from zero in the precision of the data.
    if sums is not None and (
        rows.device.type != "cpu" or (x is None and rows.eps == rows.rounding)
    ):
        gradient = (sums if x is None else penalised(rows, x, sums)).gradient
        dx = factor.unwhiten(factor.whiten(gradient))
        x, sums = passable(rows, dx if x is None else x + dx), None
    x = rows.zeros(rows.n, rows.m) if x is None else x
    sums = residual_sums(rows, x) if sums is None else sums

    refinement = _Refinement(start, corrector)
    found = refinement.run(rows, x, sums, None)
    if found is not None and not found[1]:
        # Each new x brings new rounding to r, which a step amplifies by eps cond^2. That shows
        # where rows differ widely in size, and the data allows far better. So r is fixed.
        base, zero = passable(rows, found[0].target), torch.zeros_like(x)
        residuals = ResidualRows(rows, base)
        found = refinement.run(residuals, zero, residual_sums(residuals, zero), base)
    if found is None:
        return None
    x, squares = squares_after(rows, factor, found[0], corrector is None)
    return Fit(start, x, squares, float(refinement.quality[0].max()))
