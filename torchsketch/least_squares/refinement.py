"""Iterative refinement, x += (A^H A)^-1 A^H r, until only rounding is left.

The size of x is its norm for unit columns, and the length of a step dx is |A dx|.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..factors.columns import norms
from ..factors.factor import Factor
from ..rows import ResidualRows, Rows, Sums
from .backward_error import backward_errors
from .solved import Solved

# A usable factor gains more than a digit in each step, so this only bounds a slow iteration.
_MAX_STEPS = 100
# A step has stalled if it leaves more than this share of the least error so far.
_PROGRESS = 0.8
# So many steps in a row may stall.
_PATIENCE = 3
# The backward error, in eps, that is accepted for each step that has stalled.
_ACCEPTABLE = 2
# x has settled once the error in A x is at most this times eps max(size of x, |r|).
SETTLED = 0.1


class Correction(NamedTuple):
    """The dx with A^H A dx = A^H r, for each right-hand side."""

    dx: Tensor
    length: Tensor
    # What an iteration has left of the error in A x, beyond what the factor's contraction does.
    unconverged: Tensor | None = None


# Takes x, and the sums there with the ridge's share.
Corrector = Callable[[Tensor, Sums], Correction]


def correct_by_factor(factor: Factor, x: Tensor, at_x: Sums) -> Correction:
    y = factor.whiten(at_x.gradient)
    return Correction(factor.unwhiten(y), norms(y))


class Fit(NamedTuple):
    factor: Factor
    x: Tensor  # in float64, rounded as it will be returned
    squares: Tensor  # of its weighted residuals
    inverse_norm: float = math.nan  # the largest in a batch
    rank: Tensor | None = None  # where directions were dropped

    def solved(self) -> Solved:
        factor = self.factor
        rows = factor.rows
        lacks_rank = self.rank is not None and self.rank < rows.n
        return Solved(
            x=self.x.to(rows.dtype).contiguous(),
            squares=self.squares.to(rows.dtype.to_real()),
            R=factor.R,
            rank=self.rank if lacks_rank else None,
            is_plain=self.rank is None,
            minimum_norm_whitener=factor.whitener if factor.gives_minimum_norm else None,
        )


class Step:
    """A step from x, and the verdict on x + dx for each right-hand side. It waits once."""

    def __init__(
        self, factor: Factor, x: Tensor, sums: Sums, corrector: Corrector | None = None
    ) -> None:
        rows = factor.rows
        self._factor = factor
        self._sums = sums
        self._x = x
        self._at_x = rows.penalised(x, sums)
        corrector = corrector or functools.partial(correct_by_factor, factor)
        self._correction = corrector(x, self._at_x)
        self.dx = self._correction.dx
        self.target = x + self.dx

        sizes = norms(torch.stack([self.dx, self.target]) * factor.column_norms.unsqueeze(-1))
        measures = [self._at_x.squares, self._correction.length, *sizes]
        if self._correction.unconverged is not None:
            measures.append(self._correction.unconverged)
        quality, (on_host,) = factor.quality_and(torch.stack(measures))
        objective, length, size_of_dx, size = on_host[:4]
        unconverged = on_host[4:].sum(0)

        self.length = length
        self.contraction = quality.contraction.max()
        self.inverse_norm = quality.inverse_norm.max()
        self.is_usable = quality.is_usable and np.isfinite(on_host).all()

        contraction = quality.contraction[..., None]
        inverse_norm = quality.inverse_norm[..., None]
        error_left = contraction * length + unconverged
        least_misfit = np.sqrt(np.maximum(objective - (1 + 4 * contraction) * length**2, 0))
        # A bound shows that the backward error is below rounding.
        self.settled = error_left <= SETTLED * rows.eps * np.maximum(size, least_misfit)
        # The forward error is down to what noise in the data causes.
        noise = np.maximum(rows.eps * size, least_misfit * inverse_norm / math.sqrt(rows.d or 1))
        by_bound = error_left * inverse_norm
        by_last_step = size_of_dx / 4 + unconverged * inverse_norm
        self.accurate = np.minimum(by_bound, by_last_step) <= noise

    def is_stable(self, allowed: float) -> bool:
        """Where no bound covers the step, x itself has to have a small backward error."""
        if self.settled.all():
            return True
        errors = backward_errors(self._factor, self._x, self._at_x)
        return bool((self.settled | (errors <= allowed)).all())

    def fit(self, *, everywhere: bool = False) -> Fit:
        """The step is taken where a bound covers it."""
        rows = self._factor.rows
        x = self.target
        length = self._correction.length
        if not everywhere and not self.settled.all():
            taken = torch.from_numpy(self.settled).to(rows.device)
            x = x.where(taken, self._x)
            length = length * taken
        x = x.to(rows.dtype).to(rows.wide)
        return Fit(self._factor, x, self._squares_at(x, length), self.inverse_norm)

    def _squares_at(self, x: Tensor, length: Tensor) -> Tensor:
        rows = self._factor.rows
        is_iterative = self._correction.unconverged is not None  # and R only a preconditioner
        if is_iterative or (rows.ridge is None and rows.dtype == rows.wide):
            return torch.addcmul(self._sums.squares, length, length, value=-1).clamp_(min=0)
        s = x - self._x  # as it was rounded
        R = self._factor.R
        curvature = ((s.mT @ R.mT) @ R.conj()).mT  # MKL can take 30 times as long for R @ s
        return squares_after_step(self._sums, s, curvature, rows.ridge)


def squares_after_step(at_x: Sums, s: Tensor, curvature: Tensor, ridge: Tensor | None) -> Tensor:
    """|r - A s|^2 = |r|^2 + s . (A^H A s - 2 A^H r), from the curvature (A^H A + ridge) s."""
    change = torch.add(curvature, at_x.gradient, alpha=-2)
    if ridge is not None:
        change.addcmul_(ridge.unsqueeze(-1), s, value=-1)
    return (s.conj() * change).real.sum(-2).add_(at_x.squares).clamp_(min=0)


def _start(factor: Factor) -> tuple[Tensor, Sums | None]:
    """The first x to be judged, and its sums if they are known.

    A first step is seldom the last, so a GPU is not stopped to look at it. Nor is a CPU, for a step
    from zero in the precision of the data.
    """
    rows, x, sums = factor.rows, factor.x, factor.sums
    is_first_step_blind = rows.device.type != "cpu" or (x is None and rows.eps == rows.rounding)
    if sums is None or not is_first_step_blind:
        return (rows.zeros(rows.n, rows.m) if x is None else x), sums
    if x is None:
        return rows.passable(factor.solve(sums.gradient)), None
    return rows.passable(x + factor.solve(rows.penalised(x, sums).gradient)), None


def refine(factor: Factor, corrector: Corrector | None = None) -> Fit | None:
    """None if the factor does not hold, or refinement stalls short of backward stability.

    The last step is not checked by a pass of its own where a bound shows that it is enough.
    """
    rows = factor.rows
    x, sums = _start(factor)
    source: Rows = rows  # with b - A base in the place of b, once there is a base
    base = None
    best = math.inf
    stalls = 0
    for _ in range(_MAX_STEPS):
        step = Step(factor, x if base is None else base + x, sums or source.residuals(x), corrector)
        sums = None
        if not step.is_usable:
            return None
        unfinished = ~(step.settled & step.accurate)
        if not unfinished.any():
            return step.fit()

        length = step.length[unfinished].max()
        if length < _PROGRESS * best:
            best = length
            stalls = 0
        else:
            stalls += 1

        if stalls and rows.batch:  # TSQR takes a batch sooner than a look at each member would
            return None
        if stalls and step.is_stable(_ACCEPTABLE * stalls * rows.eps):
            if base is not None or step.accurate.all():
                return step.fit()
            # Each new x brings new rounding to r, which a step amplifies by eps cond^2. That shows
            # where rows differ widely in size, and the data allows far better. So r is fixed.
            base = rows.passable(step.fit().x)
            source = ResidualRows(rows, base)
            x = torch.zeros_like(x)
            best = math.inf
            stalls = 0
        elif stalls > _PATIENCE:
            return None
        else:
            x = rows.passable(step.target if base is None else x + step.dx)
    return None
