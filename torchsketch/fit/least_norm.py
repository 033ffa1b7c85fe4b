"""The solution of least norm on a triangle that lacks rank. Everything here takes a batch.

The row space is known to rounding only where columns have unit norm. In the caller's units, that
noise would pass for a dependence between a large column and a tiny one. In echelon form, columns
that take part in no dependence show as entries at the level of the noise, which are cleared.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..factors.dependent import ALIKE, MOST_NOISE
from ..factors.factor import norms
from ..factors.fold import Triangle
from ..factors.rank import Cut, noise_cut, rcond_cut

# Columns whose norms are within this factor amplify noise too little to need the echelon form.
_EVEN_SPREAD = 64
# The least relative size of a column whose square is still a normal number.
_LEAST_SIZE = 1e-150
# Two steps of refinement make up for a basis that has lost up to two thirds of its digits,
# and one for a basis that is this accurate.
_STEPS, _ONE_STEP = 2, 1e-9
# A misfit counts for nothing below this many eps of b, or below this power of eps: 1e-12, or 2e-5
# in float32.
_NEGLIGIBLE_EPS, _NEGLIGIBLE_POWER = 128, 0.75
# The rounding of a misfit itself, for each root of the number of its terms.
_SUM_NOISE = 2.0**-54

# x, and what `measured` says of it.
Measured = tuple[Tensor, Tensor, Tensor]


def relative_units(roots: Tensor) -> Tensor:
    """What takes the columns of R to the caller's units, up to one factor."""
    return (roots / roots.amax(-1, keepdim=True)).square().clamp_(min=_LEAST_SIZE**2)


def _sizes(small: Triangle, scale: Tensor) -> Tensor:
    """The norms of the columns as given, relative to the largest. A zero column gets 1."""
    roots = scale.sqrt() * small.roots[..., : small.n]
    sizes = (roots / roots.amax(-1, keepdim=True)).square().clamp_(min=_LEAST_SIZE)
    return sizes.masked_fill_(scale == 0, 1)


def _inverted(basis: Tensor, K: Tensor, kept: Tensor) -> Tensor:
    """basis K^-1, on the kept rows and columns of K."""
    both = kept.unsqueeze(-1) & kept.unsqueeze(-2)
    K = torch.where(both, K, torch.eye(K.shape[-1], dtype=K.dtype, device=K.device))
    return (basis * kept.unsqueeze(-2)) @ torch.linalg.inv_ex(K).inverse


def _echelon(R: Tensor, cut: Cut, sizes: Tensor, cutoff: float) -> Tensor:
    """Of the row space of R, whose columns have unit norm, with its noise cleared."""
    V, kept = cut.V * cut.kept.unsqueeze(-2), cut.kept
    margin = cutoff * kept.sum(-1).double().sqrt()[..., None, None]
    growth = torch.linalg.vector_norm(kept / cut.sigma.masked_fill(~kept, 1), dim=-1)
    noise = (margin * growth[..., None, None]).clamp_(max=MOST_NOISE)
    # Large columns make the best pivots, as far as they can be told from noise.
    swaps = torch.linalg.lu_factor_ex(V * sizes.unsqueeze(-1).maximum(noise.sqrt())).pivots
    pivots = _pivot_rows(swaps, V.shape[-2])
    E = _inverted(V, V.take_along_dim(pivots.unsqueeze(-1), -2), kept)
    faint = E * (E.abs() < noise)
    # They were more than noise if clearing them changes their column by more than the cut-off.
    change = norms(R.take_along_dim(pivots.unsqueeze(-2), -1) @ faint.mH).unsqueeze(-1)
    is_noise = change <= margin * norms(E.mH).unsqueeze(-1).clamp(min=1)
    return E - faint * (is_noise | (E.abs() < cutoff))


def _pivot_rows(swaps: Tensor, n: int) -> Tensor:
    """The rows that LAPACK's exchanges bring to the top."""
    order = torch.arange(n, device=swaps.device).expand(*swaps.shape[:-1], n).clone()
    for i, other in enumerate((swaps.long() - 1).split(1, dim=-1)):
        row = order.gather(-1, other)
        order.scatter_(-1, other, order[..., i : i + 1].clone())
        order[..., i : i + 1] = row
    return order[..., : swaps.shape[-1]]


def _row_space(small: Triangle, scale: Tensor, cut: Cut, cutoff: float) -> Tensor:
    """A basis of the x that have no part in the null space, in the caller's units."""
    sizes = _sizes(small, scale)
    basis = cut.V * sizes.square().unsqueeze(-1)
    uneven = sizes.amin(-1) * _EVEN_SPREAD < 1
    if uneven.any():
        R, sizes, own = small.R[uneven], sizes[uneven], Cut(*(t[uneven] for t in cut))
        E = _echelon(R / own.divisors.unsqueeze(-2), own, sizes, cutoff)
        E *= (sizes.square() * own.divisors.isfinite()).unsqueeze(-1)
        largest = E.abs().amax(-2, keepdim=True)
        basis[uneven] = E / largest.masked_fill(largest == 0, 1)
    return basis / cut.divisors.unsqueeze(-1)


def _splitter(dtype: torch.dtype) -> float:
    """Veltkamp's, which rounds to the digits of `dtype` but not to its range."""
    return 1.0 if dtype.to_real() == torch.float64 else 2.0**29 + 1


def measured(small: Triangle, x: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The root of the objective once x is rounded, and the norm of x for unit columns."""
    if dtype != x.dtype:
        spread = x * _splitter(dtype)
        x = spread - (spread - x)
    misfit = torch.hypot(norms((small.R @ x).sub_(small.z)), small.tail)
    return misfit, norms(x * norms(small.R).unsqueeze(-1))


def _solution(small: Triangle, W: Tensor, U: Tensor, steps: int = _STEPS) -> Tensor:
    x = W @ (U.mH @ small.z)
    for _ in range(steps):
        x += W @ (U.mH @ (small.R @ x).neg_().add_(small.z))
    return x


def _measured_solution(small: Triangle, W: Tensor, U: Tensor, dtype: torch.dtype) -> Measured:
    return (x := _solution(small, W, U)), *measured(small, x, dtype)


def _negligible(eps: float) -> float:
    return max(_NEGLIGIBLE_EPS * eps, eps**_NEGLIGIBLE_POWER / 2)


def usual_limits(dtype: torch.dtype) -> tuple[float, float]:
    """Within this spread of the columns and this growth, the shortest x fits, whatever b is."""
    eps = torch.finfo(dtype).eps
    return _EVEN_SPREAD, _negligible(eps) / eps


def _keeps_fit(small: Triangle, short: Measured, safe: Measured, dtype: torch.dtype) -> Tensor:
    """The fit comes before the norm: where the shortest x fits as well as the safe one."""
    (_, misfit, size), (_, least, safe_size) = short, safe
    eps, of_b = torch.finfo(dtype).eps, norms(small.T[..., small.n :])
    alike = size <= ALIKE * safe_size
    rounding = 2 * eps + math.sqrt(small.n) * _SUM_NOISE
    # Where the safe x fits to rounding, which of the two fits better is chance.
    rounded = size.maximum(safe_size).where(alike & (least <= rounding * safe_size), safe_size)
    slack = rounding * rounded + _negligible(eps) * of_b
    # An error within the range of A adds to the square of the misfit, and may be far larger.
    unseen = torch.hypot(slack, eps ** (1 / 3) * least)
    fits = misfit <= torch.hypot(least + slack, unseen)
    return fits & (alike | (eps * size <= unseen))


class Shortened(NamedTuple):
    x: Tensor  # in the units of the triangle
    cut: Cut  # whose W gives the safe x, which is shortest for unit columns
    shortest: Tensor  # the W that gives the x of least norm
    is_shortest: Tensor  # (..., m)


def shortened(
    small: Triangle, dtype: torch.dtype, cutoff: float | None, rcond: float | None
) -> Shortened:
    """Cuts at `cutoff` for unit columns, and at `rcond` for those given. One of them is set."""
    R, scale = small.R, norms(small.R)
    cut = basis = None
    if cutoff is not None:
        cut = noise_cut(R, scale, cutoff)
        basis = _row_space(small, scale, cut, cutoff)
    if rcond is not None:
        cut, given = rcond_cut(R, relative_units(small.roots[..., : small.n]), rcond, cut)
        basis = given if basis is None else torch.where(cut.as_given[..., None, None], given, basis)
    assert cut is not None and basis is not None
    R = cut.U.mH @ R
    W = _inverted(basis, R @ basis, cut.kept)
    defect = (R @ W - torch.diag_embed(cut.kept.to(R.dtype))).abs().amax()
    growth = torch.linalg.vector_norm(W * scale.unsqueeze(-1), dim=(-2, -1)).amax()
    if ((defect < _ONE_STEP) & (growth <= usual_limits(dtype)[1])).item():
        x = _solution(small, W, cut.U, 1)
        return Shortened(x, cut, W, torch.ones_like(small.tail, dtype=torch.bool))
    short, safe = (_measured_solution(small, each, cut.U, dtype) for each in (W, cut.W))
    is_shortest = _keeps_fit(small, short, safe, dtype)
    return Shortened(short[0].where(is_shortest.unsqueeze(-2), safe[0]), cut, W, is_shortest)
