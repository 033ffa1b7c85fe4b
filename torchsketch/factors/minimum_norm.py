"""The shortest solution of a rank-deficient problem, in the caller's units.

The null space is known to rounding only where columns have unit norm. Unscaled, that noise would
be amplified for a tiny column and pass for a dependence. In echelon form, the columns that take
part in no dependence show as entries at the level of the noise, which are cleared.
"""

import math

import torch
from torch import Tensor

from ..rows.base import Rows
from .factor import Factor, norms


def _pivot_rows(rows: Rows, V: Tensor) -> list[int]:
    _, swaps, _ = torch.linalg.lu_factor_ex(V)
    order = list(range(len(V)))
    for i, j in enumerate(rows.verdict(swaps)[0].tolist()):
        order[i], order[j - 1] = order[j - 1], order[i]
    return order[: V.shape[1]]


def _solver(M: Tensor) -> tuple[Tensor, Tensor]:
    """For seminormal equations with refinement, which unlike an explicit Q keep the zeros of M."""
    M = M / M.abs().amax(0)
    return M, torch.linalg.qr(M, mode="r").R


def _along_null_space(T: Tensor, D: Tensor, u: Tensor) -> Tensor:
    """The v in u + span(T) for which |v / D| is least."""
    M, R = _solver(T / D)
    for _ in range(3):
        u = u - D * (M @ torch.cholesky_solve(M.mH @ (u / D), R, upper=True))
    return u


def _within_row_space(T: Tensor, D: Tensor, u: Tensor) -> Tensor:
    """The v with T^H v = T^H u for which |v / D| is least."""
    M, R = _solver(D * T)
    T, v = M / D, torch.zeros_like(u)
    for _ in range(3):
        v = v + D * (M @ torch.cholesky_solve(T.mH @ (u - v), R, upper=True))
    return v


def scaled_shortest(factor: Factor, x: Tensor) -> Tensor:
    """Moves x along the null space to where it is shortest for unit columns."""
    if factor.null is None:
        return x  # the whitener from an SVD leads nowhere else
    scale = factor.scale.unsqueeze(1)
    return _along_null_space(scale * factor.null, torch.ones_like(scale), scale * x) / scale


def shortest(rows: Rows, factor: Factor, x: Tensor, cutoff: float) -> Tensor:
    """Moves x along the null space to where it is shortest. That may spoil the fit, or give NaN."""
    scale = factor.scale.unsqueeze(1)
    noise = min(cutoff * math.sqrt(factor.rank) * float(*rows.verdict(factor.growth)), 1e-3)
    D = scale if rows.units is None else scale * (rows.units[0] / rows.units[0].max()).unsqueeze(1)
    D = (D / D.max()).clamp(min=1e-150)
    if factor.null is not None:
        basis, move = scale * factor.null, _along_null_space
        basis = basis / basis.abs().amax(0)
    else:
        V = scale * factor.explicit_whitener()
        V = V / norms(V)
        # Large columns make the best pivots, as far as they can be told from noise.
        pivots = _pivot_rows(rows, V * D.clamp(min=math.sqrt(noise)))
        basis, move = torch.linalg.solve_ex(V[pivots], V, left=False).result, _within_row_space
    v = move(basis.masked_fill(basis.abs() < noise, 0), D, scale * x) / scale
    change, size = rows.verdict(norms(factor.R @ (x - v)), norms(scale * v))
    if not (change <= cutoff * math.sqrt(factor.rank) * size).all():  # that was more than noise
        v = move(basis, D, scale * x) / scale
    return v + factor.unwhiten(factor.R @ (x - v))
