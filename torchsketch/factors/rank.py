"""The numerical rank, and the directions that it keeps. Everything here takes a batch."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..ops import thin_svd
from .factor import extreme_singular_values, growth_of, norms, triangular_inverse

# The growth, and power steps, may be off by this factor on the hopeful side.
_MARGIN = 2


def rank_cutoff(n: int, dtype: torch.dtype) -> float:
    """The relative singular value, for unit columns, that rounding alone could explain."""
    return max(16.0, 4 * math.sqrt(n)) * torch.finfo(dtype).eps


def doubtful_growth(n: int, cutoff: float) -> float:
    """Below this growth no singular value is under `cutoff`, as the largest is at most sqrt(n)."""
    return 1 / (_MARGIN * math.sqrt(n or 1) * cutoff)


def may_lack_rank(R: Tensor, cutoff: float, growth: float | None = None) -> bool:
    """Whether a triangle with unit columns may have a relative singular value below `cutoff`."""
    if R.shape[-2] < (n := R.shape[-1]):
        return True
    growth = float(growth_of(R, norms(R)).max()) if growth is None else growth
    is_clear = growth < doubtful_growth(n, cutoff)
    if is_clear or not growth * cutoff < math.sqrt(n):  # the least is at most sqrt(n) / growth
        return not is_clear
    largest, smallest = extreme_singular_values(R)
    return not (smallest > _MARGIN * cutoff * largest).all()


def revealed_rank(R: Tensor, cutoff: float, growth: float | None = None) -> int:
    if not may_lack_rank(R, cutoff, growth):
        return len(R)
    return int(noise_cut(R, cutoff).kept.sum())


class Cut(NamedTuple):
    """The directions that are kept: U^H R W is the identity on them. The other columns are zero,
    so that the members of a batch may differ in rank."""

    U: Tensor  # (..., k, k), orthonormal
    W: Tensor  # (..., n, k)
    kept: Tensor  # (..., k)
    # The SVD that chose them is of R / divisors. Dropped values and vectors are here too.
    sigma: Tensor
    V: Tensor
    divisors: Tensor  # (..., n)
    as_given: Tensor  # (...): it was `rcond` that cut, and the divisors are the caller's units


def _cut(U: Tensor, sigma: Tensor, V: Tensor, divisors: Tensor, cutoff: float) -> Cut:
    kept = sigma > cutoff * sigma[..., :1]
    W = (V / sigma.where(kept, torch.inf).unsqueeze(-2)).div_(divisors.unsqueeze(-1))
    as_given = kept.new_zeros(kept.shape[:-1])
    return Cut(U * kept.unsqueeze(-2), W, kept, sigma, V, divisors, as_given)


def noise_cut(R: Tensor, cutoff: float) -> Cut:
    """Without the directions below `cutoff` for unit columns. W gives the shortest x for those."""
    divisors = (scale := norms(R)).where(scale > 0, torch.inf)  # a zero column stays out of x
    return _cut(*thin_svd(R / divisors.unsqueeze(-2)), divisors, cutoff)


def rcond_cut(R: Tensor, units: Tensor, rcond: float, noise: Cut | None) -> tuple[Cut, Tensor]:
    """Without the singular values of R * units below `rcond` times the largest, and without what
    `noise` has dropped. Also returns the basis of the x of least norm, where `as_given`."""
    given = (R if noise is None else noise.U.mH @ R) * units.unsqueeze(-2)
    # With the columns in falling order, small singular values keep their own accuracy.
    order = norms(given).argsort(-1, descending=True)
    U, sigma, V = thin_svd(given.take_along_dim(order.unsqueeze(-2), -1))
    V = V.take_along_dim(order.argsort(-1).unsqueeze(-1), -2)
    cut = _cut(U, sigma, V, units.reciprocal(), rcond)
    # The right singular vectors may be too coarse for the largest columns. The left are not.
    if noise is None:
        safe = cut._replace(W=triangular_inverse(R) @ cut.U, as_given=~cut.as_given)
        return safe, cut.W
    safe = cut._replace(U=noise.U @ cut.U, W=noise.W @ cut.U, as_given=~cut.as_given)
    cuts = cut.kept.sum(-1) < noise.kept.sum(-1)
    fields = (
        torch.where(cuts.view(cuts.shape + (1,) * (ours.ndim - cuts.ndim)), ours, theirs)
        for ours, theirs in zip(safe, noise, strict=True)
    )
    return Cut(*fields), cut.W
