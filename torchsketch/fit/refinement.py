"""Iterative refinement, x += (A^H A)^-1 A^H r, until only rounding is left."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..factors.factor import USABLE, Factor, norms
from ..rows import ResidualRows, Sums, as_returned
from .report import backward_errors
from .result import Solved

# A usable factor gains more than a digit in each step, so this only bounds a slow iteration.
_MAX_STEPS = 100
# A step that leaves more than this share of the best error so far has stalled, as so many may.
_PROGRESS, _PATIENCE = 0.8, 3
# The error that a bound may leave, as a share of the rounding of x itself.
SETTLED = 0.1
# The backward error, in eps, that is accepted for each step that has brought no progress.
_ACCEPTABLE = 2

# Takes x, and the gradient and objective there. Returns the dx with A^H A dx = gradient, |A dx|,
# and what it leaves of the error in A x beyond what the factor's contraction does.
Corrector = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, ...]]


class Fit(NamedTuple):
    factor: Factor
    x: Tensor  # in float64 and in the units of the rows, rounded as it will be returned
    squares: Tensor  # of its weighted residuals
    growth: float = math.nan  # the largest in a batch
    rank: Tensor | None = None  # where directions were dropped

    def solved(self) -> Solved:
        rows, rank = self.factor.rows, self.rank
        x, squares = self.x.to(rows.dtype).contiguous(), self.squares.to(rows.dtype.to_real())
        lacking = rank if rank is not None and rank < rows.n else None
        W = self.factor.whitener if self.factor.is_shortest else None
        return Solved(x, squares, self.factor.R, lacking, is_plain=rank is None, shortest=W)


class Step:
    """A step from x, and the verdict on x + dx for each right-hand side. It waits once."""

    def __init__(self, factor: Factor, x: Tensor, sums: Sums, corrector: Corrector | None) -> None:
        self._factor, self._sums, self._is_exact, rows = factor, sums, not corrector, factor.rows
        self.x, self.at_x = x, rows.penalised(x, sums)
        if corrector is None:
            self.dx = factor.unwhiten(y := factor.whiten(self.at_x.gradient))
            self._length, more = norms(y), list[Tensor]()
        else:
            self.dx, self._length, *more = corrector(x, *self.at_x)
        self.target = x + self.dx
        sizes = norms(torch.stack([self.dx, self.target]) * factor.scale.unsqueeze(-1))
        measures = torch.stack([self.at_x.squares, self._length, *sizes, *more])
        contraction, growth, host = factor.verdict(measures)
        self.contraction, self.growth = contraction.max(), growth.max()
        self.is_usable = self.contraction <= USABLE and np.isfinite(host).all()
        growth, contraction = growth[..., None], contraction[..., None]
        objective, self.length, moved, size, *unconverged = host
        left = contraction * self.length + sum(unconverged)
        misfit = np.sqrt(np.maximum(objective - (1 + 4 * contraction) * self.length**2, 0))
        noise = np.maximum(rows.eps * size, misfit * growth / math.sqrt(rows.d or 1))
        # A bound shows that the backward error is below rounding.
        self.settled = left <= SETTLED * rows.eps * np.maximum(size, misfit)
        # The forward error is down to what noise in the data causes.
        self.accurate = np.minimum(left * growth, moved / 4 + sum(unconverged) * growth) <= noise

    def is_stable(self, allowed: float) -> bool:
        """Where no bound covers the step, x itself has to pass."""
        errors = 0 if self.settled.all() else backward_errors(self._factor, self.x, *self.at_x)
        return bool((self.settled | (errors <= allowed)).all())

    def fit(self, everywhere: bool = False) -> Fit:
        """The step is taken where a bound covers it."""
        factor, rows, (gradient, squares) = self._factor, self._factor.rows, self._sums
        x, length = self.target, self._length
        if not everywhere and not self.settled.all():
            taken = torch.from_numpy(self.settled).to(rows.device)
            x, length = x.where(taken, self.x), length * taken
        x = as_returned(rows, x)
        if not self._is_exact or (rows.ridge is None and rows.dtype == rows.wide):
            squares = torch.addcmul(squares, length, length, value=-1)
        else:
            s = x - self.x
            pull = 2 * gradient + (0 if rows.ridge is None else rows.ridge.unsqueeze(-1) * s)
            along = norms((s.mT @ factor.R.mT).mT)  # MKL can take 30 times as long for R s
            squares = squares - (s.conj() * pull).real.sum(-2) + along**2
        return Fit(factor, x, squares.clamp_(min=0), self.growth)


def refine(factor: Factor, corrector: Corrector | None = None) -> Fit | None:
    """None if the factor does not hold, or refinement stalls short of backward stability.

    The last step is not checked by a pass of its own where a bound shows that it is enough.
    """
    rows, x, sums = factor.rows, factor.x, factor.sums
    # A first step is seldom the last, so a GPU is not stopped to look at it. Nor is a CPU, for a
    # step from zero in the precision of the data.
    if sums and (rows.device.type != "cpu" or (x is None and rows.eps == rows.rounding)):
        dx = factor.unwhiten(factor.whiten((sums if x is None else rows.penalised(x, sums))[0]))
        x, sums = rows.passable(dx if x is None else x + dx), None
    x = rows.zeros(rows.n, rows.m) if x is None else x
    source, base, best, stalls = rows, None, math.inf, 0  # the source has b - A base for its b
    for _ in range(_MAX_STEPS):
        sums = sums or source.residuals(x)
        step = Step(factor, x if base is None else base + x, sums, corrector)
        if not step.is_usable:
            return None
        if not (unfinished := ~(step.settled & step.accurate)).any():
            return step.fit()
        progress, sums = step.length[unfinished].max(), None
        best, stalls = (progress, 0) if progress < _PROGRESS * best else (best, stalls + 1)
        if stalls and not rows.batch and step.is_stable(_ACCEPTABLE * stalls * rows.eps):
            if base is not None or step.accurate.all():
                return step.fit()
            # Each new x brings new rounding to r, which a step amplifies by eps cond^2. That shows
            # where rows differ widely in size, and the data allows far better. So r is fixed.
            base, x, best, stalls = rows.passable(step.fit().x), torch.zeros_like(x), math.inf, 0
            source = ResidualRows(rows, base)
        elif stalls > (0 if rows.batch else _PATIENCE):
            return None
        else:
            x = rows.passable(step.target if base is None else x + step.dx)
    return None
