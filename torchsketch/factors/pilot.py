"""A cheap, rough R0, from a sketch, a sample or a shifted Gram matrix.

It picks the route and preconditions A. A poor one costs time, and is noticed after the fact.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..ops import MAX_ROWS, substituted
from ..rows import Block, Rows, block_sums, require_in_range, to_host
from ..sketches import Sketch, SparseSign
from .factor import norms, whitened_probes
from .fold import reflected
from .gram import gram_rounding

DEFAULT_NNZ = 4
# A column with less than this share of its squared norm outside the earlier ones is not clearly
# independent of them.
_CLEAR_PIVOT = 1e-6
# What is left of a dependent column is at most this many roundings of a sketch, and its square this
# many shifts of a Gram matrix.
_SKETCH_NOISE, _SHIFT_NOISE = 1e3, 1e2
# Roundings in the shift for each root of a column. A larger one would hide a clear pivot's gap.
_SHIFT, _MOST_SHIFT = 8, 1e-11


def default_size(n: int) -> int:
    """Sketch-and-solve's residual is about sqrt(1 + n / (k - n)) times the best: under 1.07."""
    return 8 * n + 256


def default_sketch(rows: Rows, seed: int, k: int | None = None) -> Sketch:
    """The cheapest that keeps the rank of coherent matrices. Its entries do not depend on d."""
    return SparseSign(MAX_ROWS, k or default_size(rows.n), DEFAULT_NNZ, seed)


def is_short(d: int | None, n: int) -> bool:
    """Whether factorising A costs little more than sketching it and factorising that."""
    return d is not None and d <= 2 * default_size(n)


def good_growth(n: int) -> float:
    """A good pilot leaves A R0^-1 a condition number of 2 to 6, and a growth near sqrt(n)."""
    return 4 * math.sqrt(n)


class Pilot(NamedTuple):
    R: Tensor
    scale: Tensor
    growth: float  # as in a Factor; Inf or NaN if R is singular
    amplification: float  # A R^-1, by the explicit inverse, is exact for an A within so many eps
    dependent: np.ndarray | None  # columns that look so, if all others are clearly independent
    noise: float  # a smaller square, for unit columns, may be rounding alone
    z: Tensor | None = None  # for a sketch S A = Q R, this is Q^H S b

    def solution(self) -> Tensor:
        assert self.z is not None
        return substituted(self.R, self.z)


def _judged(R: Tensor, scale: Tensor, noise: float, more: Tensor, shifted: bool) -> tuple:
    """The pilot and `more`, in one wait."""
    lengths = torch.linalg.vector_norm(whitened_probes(R, scale), dim=-1, keepdim=True)
    sizes, shares, amplified, diagonal, seen = to_host(
        scale, lengths, norms(lengths * R), R.diagonal().real, more
    )
    pivots = (diagonal / sizes) ** 2
    # The coefficients of a dependence amplify the shift in a pivot, but not that in a share.
    dependent = ~((shares[:, 0] ** -2 if shifted else pivots) > noise)
    has_gap = 0 < dependent.sum() < len(R) and (pivots[~dependent] > _CLEAR_PIVOT).all()
    growth, amplification = float(np.linalg.norm(shares)), float((amplified / sizes).max())
    return Pilot(R, scale, growth, amplification, dependent if has_gap else None, noise), seen


def from_reduced(rows: Rows, Y: Tensor, z: Tensor) -> Pilot:
    """From the problem min |Y x - z|, which stands for the whole one."""
    joined, n = torch.cat([Y, z], dim=1), rows.n
    sizes = torch.linalg.vector_norm(joined, torch.inf, dim=0)
    if rows.ridge is not None:
        joined = torch.cat([joined, torch.nn.functional.pad(rows.ridge.sqrt().diag(), (0, rows.m))])
    T, noise = reflected(joined, n), (_SKETCH_NOISE * rows.rounding) ** 2
    pilot, seen = _judged(T[:-1, :n], norms(T[:-1, :n]), noise, sizes, False)
    # On CUDA, atomic additions in float32 flush what is tiny to zero.
    require_in_range(rows, seen, exact_zeros=Y.is_cpu or rows.products == rows.wide)
    return pilot._replace(z=T[:-1, n:])


def from_sketch(rows: Rows, seed: int) -> Pilot:
    """One pass."""
    return from_reduced(rows, *rows.sketched(default_sketch(rows, seed)))


def from_gram(rows: Rows, G: Tensor, rounding: float | None = None) -> Pilot:
    """By Cholesky, after a shift in G itself that lifts the eigenvalues above their rounding."""
    shift = _SHIFT * math.sqrt(rows.n + _SHIFT) * (rounding or gram_rounding(rows))
    shift, squares = min(shift, _MOST_SHIFT), G.diagonal().real
    G.diagonal().add_(squares := squares.masked_fill(squares == 0, 1), alpha=shift)
    R, failed = torch.linalg.cholesky_ex(G, upper=True)
    pilot, failure = _judged(R, squares.sqrt(), _SHIFT_NOISE * shift, failed, True)
    return pilot._replace(growth=math.inf, dependent=None) if failure else pilot


def sampled_gram(rows: Rows, count: int, step: int = 1) -> Tensor:
    """Of one column in `step`. A sample of the rows is a cheap sketch, if a blind one."""
    _, A, b, weights = rows.sample(count)
    G, _ = block_sums(Block(0, A[:, ::step], b[:, :0], weights), None, None, True, rows.wide, False)
    assert G is not None
    G.mul_((rows.d or 0) / len(A))
    if rows.ridge is not None:
        G.diagonal().add_(rows.ridge[::step])
    return G
