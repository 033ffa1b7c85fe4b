"""Iterative refinement, until only rounding is left."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .factor import Factor, ratio
from .passes import Sums, normal_sums
from .rows import ResidualRows, Rows

_MAX_STEPS = 50
_PATIENCE = 3
# In eps. A solution that stalls above this is refused.
_ACCEPTABLE = 10


def _norms(t: Tensor) -> Tensor:
    return torch.linalg.vector_norm(t, dim=0)


def rounded(rows: Rows, x: Tensor) -> Tensor:
    """x as a pass needs it: the same on every process, and exact in the working dtype."""
    return rows.agree(x.to(rows.dtype).to(rows.wide).contiguous())


def backward_error(factor: Factor, x_norms: Tensor, sums: Sums) -> Tensor:
    """The Karlson-Walden estimate for each right-hand side, relative to |A / scale|.

    It is |(|x|^2 A^H A + |r|^2 I)^(-1/2) A^H r|, within sqrt(2) of the smallest change to A that
    makes x exact. `x_norms` are those of scale * x.
    """
    g = factor.V.mH @ (sums.gradient / factor.scale.unsqueeze(1))
    weights = torch.hypot(factor.sigma.unsqueeze(1) * x_norms, sums.squares.sqrt())
    return _norms(g / weights.clamp(min=torch.finfo(weights.dtype).tiny)) / factor.sigma[0]


class _Step(NamedTuple):
    dx: Tensor
    squares: Tensor  # of the residual after the step
    progress: float  # |A dx|, which shrinks for as long as the iteration converges
    backward_error: float  # 0 where the step is bound to leave less than rounding
    accurate: bool  # the forward error is down to what noise in the data causes


def _step(rows: Rows, factor: Factor, x: Tensor, sums: Sums) -> _Step:
    """dx = (A^H A)^-1 A^H r, and what it says of the error of x + dx."""
    scale, sigma = factor.scale.unsqueeze(1), factor.sigma
    W = factor.whitener
    y = W.mH @ sums.gradient
    dx, length = W @ y, _norms(y)
    size = torch.minimum(_norms(scale * x), _norms(scale * (x + dx)))
    # A step shrinks |A (x - solution)| by this factor at least.
    contraction = (
        (4 + math.sqrt(rows.n)) * rows.eps * (sigma[0] / sigma[-1] + factor.gram_condition)
    )
    left = contraction * length

    settled = left <= 0.1 * rows.eps * sigma[0] * size
    backward = backward_error(factor, size, sums).masked_fill(settled, 0)
    misfit = (sums.squares - (1 + 4 * contraction) * length**2).clamp(min=0).sqrt()
    noise = torch.maximum(rows.eps * size, misfit / (sigma[-1] * math.sqrt(rows.d or 1)))
    inaccurate = torch.minimum(left / sigma[-1], _norms(scale * dx) / 4) > noise

    open_length = length.masked_fill((backward <= rows.eps) & ~inaccurate, 0)
    verdict = torch.stack([open_length.max(), backward.max(), inaccurate.any().double()])
    progress, error, unfinished = rows.agree(verdict).tolist()
    return _Step(dx, (sums.squares - length**2).clamp(min=0), progress, error, not unfinished)


def _iterate(
    rows: Rows, factor: Factor, base: Tensor, x: Tensor, sums: Sums
) -> tuple[Tensor, _Step]:
    """Refines x, where base + x is the whole solution, until it is good or no longer improves."""
    best, stalls = math.inf, 0
    for _ in range(_MAX_STEPS):
        step = _step(rows, factor, base + x, sums)
        best, stalls = (step.progress, 0) if step.progress < 0.8 * best else (best, stalls + 1)
        stable = step.backward_error <= rows.eps * (_ACCEPTABLE if stalls else 1)
        if stable and (step.accurate or stalls):
            return x + step.dx, step
        if stalls > _PATIENCE:
            break
        x = rounded(rows, x + step.dx)
        sums = normal_sums(rows, x)
    raise torch.linalg.LinAlgError(
        f"refinement stalled at a backward error of {step.backward_error:.1e}, with a condition "
        f"number of {ratio(rows, factor.sigma):.1e}; try lstsq with rcond or ridge, or float64"
    )


def refine(rows: Rows, factor: Factor, x: Tensor, sums: Sums) -> tuple[Tensor, Tensor]:
    """Repeats x += (A^H A)^-1 A^H r, given the sums at x. Returns x and its squared residuals.

    The last step is not checked by a pass of its own where a bound shows that it is enough.
    """
    if factor.rank == 0 or rows.m == 0:
        return x, sums.squares
    zero = torch.zeros_like(x)
    x, step = _iterate(rows, factor, zero, x, sums)
    if step.accurate:
        return x, step.squares
    # Each new x brings new rounding to r, which a step amplifies by eps cond^2. That shows where
    # rows differ widely in size, and the data allows far better. So r is fixed, and solved for.
    x = rounded(rows, x)
    residuals = ResidualRows(rows, x)
    dx, step = _iterate(residuals, factor, x, zero, normal_sums(residuals, zero))
    return x + dx, step.squares
