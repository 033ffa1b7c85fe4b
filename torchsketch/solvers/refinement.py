"""Iterative refinement, until the backward error is at the level of rounding."""

import math

import torch
from torch import Tensor

from .factor import Factor, ratio
from .passes import Sums, normal_sums
from .rows import Rows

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


def refine(rows: Rows, factor: Factor, x: Tensor, sums: Sums) -> tuple[Tensor, Tensor]:
    """Repeats x += (A^H A)^-1 A^H r, given the sums at x. Returns x and its squared residuals.

    The last step is not checked by a pass of its own where a bound shows that it is enough.
    """
    if factor.rank == 0 or rows.m == 0:
        return x, sums.squares
    scale, condition = factor.scale.unsqueeze(1), ratio(rows, factor.sigma)
    W = factor.V / factor.sigma / scale  # A W has orthonormal columns
    contraction = (4 + math.sqrt(rows.n)) * rows.eps * (condition + factor.gram_condition)
    best, stalls = math.inf, 0
    for _ in range(_MAX_STEPS):
        y = W.mH @ sums.gradient
        x_next, step = x + W @ y, _norms(y)  # the step is |A dx|
        size = torch.minimum(_norms(scale * x), _norms(scale * x_next))
        settled = contraction * step <= 0.1 * rows.eps * factor.sigma[0] * size
        error = rows.number(backward_error(factor, size, sums).masked_fill(settled, 0).max())
        best, stalls = (error, 0) if error < 0.8 * best else (best, stalls + 1)
        if error <= rows.eps * (_ACCEPTABLE if stalls else 1):
            return x_next, (sums.squares - step**2).clamp(min=0)
        if stalls > _PATIENCE:
            break
        x = rounded(rows, x_next)
        sums = normal_sums(rows, x)
    raise torch.linalg.LinAlgError(
        f"refinement stalled at a backward error of {best:.1e}, with a condition number of "
        f"{condition:.1e}; try lstsq with a larger rcond or a ridge, or float64"
    )
