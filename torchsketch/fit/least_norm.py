"""Which directions a solve drops, and its x of least norm, for a triangle or a batch of them.

b has no say in the rank.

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
from ..factors.pivots import pivots
from ..factors.rank import Cut, doubtful_growth, may_lack_rank, noise_cut, rank_cutoff, rcond_cut
from ..ops import is_small_svd, singular_values, substituted
from ..rows import Rows

# Columns whose norms are within this factor amplify noise too little to need the echelon form.
_EVEN_SPREAD = 64
# The least relative size of a column whose square is still a normal number.
_LEAST_SIZE = 1e-150
# Two steps of refinement make up for a basis that has lost up to two thirds of its digits.
_STEPS = 2
# A misfit counts for nothing below this many eps of b, or below this power of eps: 1e-12, or 2e-5
# in float32.
_NEGLIGIBLE_EPS, _NEGLIGIBLE_POWER = 128, 0.75
# The rounding of a misfit itself, for each root of the number of its terms.
_SUM_NOISE = 2.0**-54
# Rounding x shows in the fit if it may move A x by this share of the misfit.
NOTICEABLE = 0.01


class Part(NamedTuple):
    """Directions in which the x of some right-hand sides lie."""

    cut: Cut
    W: Tensor  # in the place of that of the cut
    chosen: Tensor  # (..., m)
    is_shortest: bool  # in the caller's units, and not for unit columns


def relative_units(roots: Tensor) -> Tensor:
    """What takes the columns of R to the caller's units, up to one factor."""
    return (roots / roots.amax(-1, keepdim=True)).square().clamp_(min=_LEAST_SIZE**2)


def _inverted(basis: Tensor, K: Tensor, kept: Tensor) -> Tensor:
    """basis K^-1, on the kept rows and columns of K."""
    both = kept.unsqueeze(-1) & kept.unsqueeze(-2)
    K = torch.where(both, K, torch.eye(K.shape[-1], dtype=K.dtype, device=K.device))
    return basis @ (torch.linalg.inv_ex(K).inverse * both)


def _echelon(R: Tensor, cut: Cut, sizes: Tensor, cutoff: float) -> Tensor:
    """Of the row space of R, whose columns have unit norm, with its noise cleared."""
    V, kept = cut.V * cut.kept.unsqueeze(-2), cut.kept
    margin = cutoff * kept.sum(-1).double().sqrt()[..., None, None]
    growth = torch.linalg.vector_norm(kept / cut.sigma.masked_fill(~kept, 1), dim=-1)
    noise = (margin * growth[..., None, None]).clamp_(max=MOST_NOISE)
    # Large columns make the best pivots, as far as they can be told from noise.
    best = pivots((V * sizes.unsqueeze(-1).maximum(noise.sqrt())).mH)[..., : V.shape[-1]]
    E = _inverted(V, V.take_along_dim(best.unsqueeze(-1), -2), kept)
    faint = E * (E.abs() < noise)
    # They were more than noise if clearing them changes their column by more than the cut-off.
    change = norms(R.take_along_dim(best.unsqueeze(-2), -1) @ faint.mH).unsqueeze(-1)
    is_noise = change <= margin * norms(E.mH).unsqueeze(-1).clamp(min=1)
    return E - faint * (is_noise | (E.abs() < cutoff))


def _row_space(small: Triangle, cut: Cut, cutoff: float) -> Tensor:
    """A basis of the x that have no part in the null space, in the caller's units."""
    scale = norms(small.R)
    # The norms of the columns as given, relative to the largest. A zero column gets 1.
    sizes = relative_units(scale.sqrt() * small.roots[..., : small.n]).clamp_(min=_LEAST_SIZE)
    sizes = sizes.masked_fill_(scale == 0, 1)
    basis = cut.V * sizes.square().unsqueeze(-1)
    if (uneven := sizes.amin(-1) * _EVEN_SPREAD < 1).any():
        R, sizes, own = small.R[uneven], sizes[uneven], Cut(*(t[uneven] for t in cut))
        E = _echelon(R / own.divisors.unsqueeze(-2), own, sizes, cutoff)
        E *= (sizes.square() * own.divisors.isfinite()).unsqueeze(-1)
        largest = E.abs().amax(-2, keepdim=True)
        basis[uneven] = E / largest.masked_fill(largest == 0, 1)
    return basis.div_(cut.divisors.unsqueeze(-1))


def measured(small: Triangle, x: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The root of the objective once x is rounded, and the norm of x for unit columns."""
    if dtype != x.dtype:  # Veltkamp's splitting rounds to the digits of float32, but not its range
        spread = x * (2.0**29 + 1)
        x = spread - (spread - x)
    misfit = torch.hypot(norms((small.R @ x).sub_(small.z)), small.tail)
    return misfit, norms(x * norms(small.R).unsqueeze(-1))


def _solution(small: Triangle, W: Tensor, U: Tensor) -> Tensor:
    x = W @ (U.mH @ small.z)
    for _ in range(_STEPS):
        x += W @ (U.mH @ (small.z - small.R @ x))
    return x


def usual_limits(dtype: torch.dtype) -> tuple[float, float]:
    """Within this spread of the columns and this growth, the shortest x fits, whatever b is."""
    eps = torch.finfo(dtype).eps
    return _EVEN_SPREAD, max(_NEGLIGIBLE_EPS, eps ** (_NEGLIGIBLE_POWER - 1) / 2)


def _keeps_fit(small: Triangle, short: Tensor, safe: Tensor, dtype: torch.dtype) -> Tensor:
    """The fit comes before the norm: where the shortest x fits as well as the safe one."""
    (misfit, size), (least, safe_size) = (measured(small, x, dtype) for x in (short, safe))
    eps, of_b = torch.finfo(dtype).eps, norms(small.T[..., small.n :])
    alike, rounding = size <= ALIKE * safe_size, 2 * eps + math.sqrt(small.n) * _SUM_NOISE
    # Where the safe x fits to rounding, which of the two fits better is chance.
    rounded = size.maximum(safe_size).where(alike & (least <= rounding * safe_size), safe_size)
    slack = rounding * rounded + usual_limits(dtype)[1] * eps * of_b
    # An error within the range of A adds to the square of the misfit, and may be far larger.
    unseen = torch.hypot(slack, eps ** (1 / 3) * least)
    return (misfit <= torch.hypot(least + slack, unseen)) & (alike | (eps * size <= unseen))


def shortened(
    small: Triangle, dtype: torch.dtype, cutoff: float | None, rcond: float | None
) -> tuple[Tensor, list[Part]]:
    """Cuts at `cutoff` for unit columns, and at `rcond` for those given. One of them is set."""
    R, cut, basis = small.R, None, None
    if cutoff is not None:
        basis = _row_space(small, cut := noise_cut(R, cutoff), cutoff)
    if rcond is not None:
        cut, given = rcond_cut(R, relative_units(small.roots[..., : small.n]), rcond, cut)
        basis = given if basis is None else torch.where(cut.as_given[..., None, None], given, basis)
    assert cut is not None and basis is not None
    W = _inverted(basis, cut.U.mH @ (R @ basis), cut.kept)
    short, safe = (_solution(small, each, cut.U) for each in (W, cut.W))
    fits = _keeps_fit(small, short, safe, dtype)
    parts = [Part(cut, cut.W, ~fits, False), Part(cut, W, fits, True)]
    return short.where(fits.unsqueeze(-2), safe), parts


class Rule(NamedTuple):
    dtype: torch.dtype
    cutoff: float  # for unit columns
    coarse: float | None  # that of float32, where a ridge or `rcond` has lowered the other
    rcond: float | None
    doubtful: float  # a smaller growth is clear of both cut-offs

    @classmethod
    def of(cls, rows: Rows, rcond: float | None) -> "Rule":
        default = rank_cutoff(rows.n, rows.dtype)
        cutoff = default if rcond is None and rows.ridge is None else rank_cutoff(rows.n, rows.wide)
        coarse = default if cutoff < default else None
        return cls(rows.dtype, cutoff, coarse, rcond, doubtful_growth(rows.n, default))


class Ranked(NamedTuple):
    x: Tensor
    rank: Tensor
    changed: Tensor  # (..., m): where x is not that of full rank
    parts: list[Part]


def _is_spoilt(small: Triangle, dtype: torch.dtype, x: Tensor) -> Tensor:
    misfit, size = measured(small, x, dtype)
    return torch.finfo(dtype).eps * size > NOTICEABLE * misfit


def _may_cut(small: Triangle, rcond: float) -> bool:
    sigma = singular_values(small.R * relative_units(small.roots[..., None, : small.n]))
    return bool(
        (sigma[..., -1] <= (rcond + rank_cutoff(small.n, sigma.dtype)) * sigma[..., 0]).any()
    )


def ranked(small: Triangle, rule: Rule, doubtful: bool) -> Ranked | None:
    """None if the x of full rank stands. `doubtful` is by the growth."""
    dtype, cutoff, coarse, rcond, _ = rule
    noisy = doubtful and (is_small_svd(small.R) or may_lack_rank(small.R, cutoff))
    may_spoil = doubtful and coarse is not None
    cuts = noisy or (rcond is not None and _may_cut(small, rcond))
    if not cuts and not (
        may_spoil and _is_spoilt(small, dtype, substituted(small.R, small.z)).any()
    ):
        return None
    x, parts = shortened(small, dtype, cutoff if noisy or rcond is None else None, rcond)
    rank = parts[0].cut.kept.sum(-1)
    changed = (rank < small.n).unsqueeze(-1).expand_as(small.tail)
    if may_spoil and (spoilt := _is_spoilt(small, dtype, x)).any():
        # Directions that float32 cannot resolve may make x too large to round.
        rough, others = shortened(small, dtype, coarse, rcond)
        better = spoilt & (measured(small, rough, dtype)[0] < measured(small, x, dtype)[0])
        x, changed = rough.where(better.unsqueeze(-2), x), changed | better
        shares = (parts, ~better), (others, better)
        parts = [p._replace(chosen=p.chosen & where) for some, where in shares for p in some]
    return Ranked(x, rank, changed, parts) if (rank < small.n).any() or changed.any() else None
