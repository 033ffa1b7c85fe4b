"""The shortest solution of a rank-deficient problem, in the caller's units."""

import math

import torch
from torch import Tensor

from .factor import Factor


def _pivot_rows(V: Tensor) -> list[int]:
    _, swaps, _ = torch.linalg.lu_factor_ex(V)
    order = list(range(len(V)))
    for i, j in enumerate(swaps.tolist()):
        order[i], order[j - 1] = order[j - 1], order[i]
    return order[: V.shape[1]]


def _shortest(T: Tensor, D: Tensor, u: Tensor) -> Tensor:
    """The v with T^H v = T^H u for which |v / D| is least."""
    M = D * T
    M = M / M.abs().amax(0)
    T = M / D
    # Seminormal equations with refinement: unlike an explicit Q, they keep the zeros of M.
    R = torch.linalg.qr(M, mode="r").R
    v = torch.zeros_like(u)
    for _ in range(3):
        v = v + D * (M @ torch.cholesky_solve(T.mH @ (u - v), R, upper=True))
    return v


def minimum_norm(factor: Factor, units: Tensor, x: Tensor, cutoff: float) -> Tensor:
    """Moves x along the null space of A to where |x / units| is least.

    The null space is known to rounding only where columns have unit norm. Unscaled, that noise
    would be amplified for a tiny column and pass for a dependence. In echelon form, the columns
    that take part in no dependence show as entries at the level of the noise, which are cleared.
    """
    V, sigma, scale = factor.V, factor.sigma.unsqueeze(1), factor.scale.unsqueeze(1)
    D = scale * units.unsqueeze(1)
    D = (D / D.max()).clamp(min=1e-150)
    noise = min(cutoff * float(sigma[0] / sigma[-1]), 1e-3)
    # Large columns make the best pivots, as far as they can be told from noise.
    T = torch.linalg.solve(V[_pivot_rows(V * D.clamp(min=math.sqrt(noise)))], V, left=False)
    u = scale * x
    for basis in (T.masked_fill(T.abs() < noise, 0), T):
        v = _shortest(basis, D, u)
        change = torch.linalg.vector_norm(sigma * (V.mH @ (v - u)), dim=0)
        if (change <= cutoff * sigma[0] * torch.linalg.vector_norm(v, dim=0)).all():
            return v / scale
    return torch.full_like(x, torch.nan)
