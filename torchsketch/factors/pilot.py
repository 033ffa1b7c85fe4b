"""A cheap, rough R0, from a sketch, a sample or a shifted Gram matrix.

It picks the route and preconditions A. A poor one costs time, and is noticed after the fact.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..ops.checks import MAX_ROWS
from ..ops.factorise import substituted
from ..rows.base import Block, Rows, to_host
from ..rows.derived import widened
from ..rows.passes import sketch_rows
from ..rows.products import block_sums
from ..rows.scaling import require_in_range
from ..sketches import Sketch, SparseSign
from .factor import USABLE, Factor, Start, norms, stable_contraction, whitened_probes
from .fold import reflect
from .gram import cholesky, gram_rounding, growth_limit

DEFAULT_NNZ = 4
# A column with less than this share of its squared norm outside the earlier ones is not clearly
# independent of them.
_CLEAR_PIVOT = 1e-6
# What is left of a dependent column is at most this many roundings of a sketch, or this many shifts
# of a Gram matrix: either is amplified by the coefficients of the dependence.
_SKETCH_NOISE, _SHIFT_NOISE = 1e3, 1e4
# Roundings in the shift for each root of a column. A larger one would hide the gap below a clear
# pivot, as would noise within this factor of that.
_SHIFT, _MOST_SHIFT, _LEAST_GAP = 8, 1e-11, 100
# From this many columns, a look at some of them saves a noticeable share of a solve.
_MANY_COLUMNS = 512
# A Gram matrix with a smaller d n^2 takes a CPU little longer than the Python of a sample.
_WORTH_A_SAMPLE = 5e7
# The share of the rows beyond which a sample, which is in float64, saves nothing in float64 and in
# float32, and beyond which a look at some columns comes first.
_MOST_SHARE, _MOST_FLOAT32_SHARE, _COSTLY_SHARE = 1 / 6, 1 / 12, 1 / 40
# Rows of a sample for each column, which leave a condition number of 3, or for many columns of 6.
_SAMPLED, _SAMPLED_OF_MANY, _SPARE_ROWS = 4, 2, 64
# Some columns have to be this much better than their share, since they are only a hint.
_BENIGN_MARGIN = 2.5


def default_size(n: int) -> int:
    """Sketch-and-solve's residual is about sqrt(1 + n / (k - n)) times the best: under 1.07."""
    return 8 * n + 256


def default_sketch(rows: Rows, seed: int, k: int | None = None) -> Sketch:
    """The cheapest that keeps the rank of coherent matrices. Its entries do not depend on d."""
    return SparseSign(MAX_ROWS, k or default_size(rows.n), DEFAULT_NNZ, seed)


def is_short(rows: Rows) -> bool:
    """Whether factorising A costs little more than sketching it and factorising that."""
    return rows.d is not None and rows.d <= 2 * default_size(rows.n)


class Pilot(NamedTuple):
    R: Tensor
    scale: Tensor
    growth: float  # as in a Factor; Inf or NaN if R is singular
    pivots: np.ndarray  # the share of each column's squared norm that lies outside the earlier ones
    noise: float  # a smaller pivot may be rounding alone
    amplification: float  # A R^-1, by the explicit inverse, is exact for an A within so many eps
    z: Tensor | None = None  # for a sketch S A = Q R, this is Q^H S b

    @property
    def dependent(self) -> np.ndarray:
        return ~(self.pivots > self.noise)

    @property
    def has_gap(self) -> bool:
        """Whether some columns look exactly dependent, and all others clearly independent."""
        dependent = self.dependent
        return bool(dependent.any() and (self.pivots[~dependent] > _CLEAR_PIVOT).all())

    def preconditions(self, rows: Rows) -> bool:
        return stable_contraction(rows, self.growth) <= USABLE / 2

    def solution(self) -> Tensor:
        assert self.z is not None
        return substituted(self.R, self.z)

    def start(self, rows: Rows) -> Start:
        """R0 in the place of a factor."""
        growth = self.scale.new_full((), self.growth)
        factor = Factor(self.R, self.scale, growth, stable_contraction(rows, growth))
        return Start("sketch", rows, factor)


def _quality(R: Tensor, scale: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Shares of the growth, each column's amplification times its norm, and the diagonal."""
    lengths = torch.linalg.vector_norm(whitened_probes(R, scale), dim=-1, keepdim=True)
    return lengths, norms(lengths * R), R.diagonal().real


def from_reduced(rows: Rows, Y: Tensor, z: Tensor, *, check: bool = True) -> Pilot:
    """From the problem min |Y x - z|, which stands for the whole one."""
    sizes = torch.linalg.vector_norm(torch.cat([Y, z], dim=1), torch.inf, dim=0)
    if rows.ridge is not None:
        Y, z = torch.cat([Y, rows.ridge.sqrt().diag()]), torch.cat([z, rows.zeros(rows.n, rows.m)])
    R, z = reflect(Y, z)
    scale, z = norms(R), z[: len(R)]
    sizes, host_scale, shares, amplified, diagonal = to_host(sizes, scale, *_quality(R, scale))
    if check:
        # On CUDA, atomic additions in float32 flush what is tiny to zero.
        flushes = rows.device.type != "cpu" and rows.products != rows.wide
        require_in_range(rows, sizes, exact_zeros=not flushes)
    pivots = (diagonal / host_scale) ** 2
    noise, growth = (_SKETCH_NOISE * rows.rounding) ** 2, float(np.linalg.norm(shares))
    return Pilot(R, scale, growth, pivots, noise, float((amplified / host_scale).max()), z)


def from_sketch(rows: Rows, sketch: Sketch | None, seed: int) -> Pilot:
    """One pass."""
    return from_reduced(
        rows, *sketch_rows(rows, sketch if sketch is not None else default_sketch(rows, seed))
    )


def from_gram(rows: Rows, G: Tensor, rounding: float | None = None) -> Pilot:
    """By Cholesky, after a shift that lifts the smallest eigenvalues above their rounding.

    The shift is made in G itself.
    """
    shift = min(
        _SHIFT * math.sqrt(rows.n + _SHIFT) * (rounding or gram_rounding(rows)), _MOST_SHIFT
    )
    squares = G.diagonal().real
    squares = squares.masked_fill(squares == 0, 1)
    G.diagonal().add_(squares, alpha=shift)
    R, failed = torch.linalg.cholesky_ex(G, upper=True)
    scale = squares.sqrt()
    failure, host_squares, shares, amplified, diagonal = to_host(
        failed, squares, *_quality(R, scale)
    )
    pivots = diagonal**2 / host_squares
    if failure or not np.isfinite(pivots).all():
        return Pilot(R, scale, math.inf, np.zeros(rows.n), -1.0, math.inf)
    noise = min(_SHIFT_NOISE * shift, _CLEAR_PIVOT / _LEAST_GAP)
    growth = float(np.linalg.norm(shares))
    return Pilot(R, scale, growth, pivots, noise, float((amplified / host_squares**0.5).max()))


def _sampled_gram(rows: Rows, count: int, columns: slice) -> Tensor:
    _, A, b, weights = rows.sample(count)
    block = Block(0, A[:, columns], b[:, :0], weights)
    G, _ = block_sums(block, None, None, True, rows.wide, False)
    assert G is not None
    G.mul_((rows.d or 0) / len(A))
    if rows.ridge is not None:
        G.diagonal().add_(rows.ridge[columns])
    return G


def looks_benign(rows: Rows) -> bool:
    """By every fourth column, at 1/64 of a sample's cost.

    If the singular values of A fall evenly, these columns have the fourth root of its condition
    number. A few nearly dependent columns go unseen, until the Gram matrix of A shows them.
    """
    G = _sampled_gram(rows, rows.n // 2 + _SPARE_ROWS, slice(None, None, 4))
    limit = math.sqrt(len(G)) * growth_limit(rows.products, rows.n) ** 0.25 / _BENIGN_MARGIN
    return bool(cholesky(widened(rows), G, limit).contraction <= USABLE)


def from_sample(rows: Rows) -> Pilot | None:
    """A sample of the rows is a cheap sketch, if a blind one. None where it would save nothing."""
    count = (_SAMPLED if 2 * rows.n <= _MANY_COLUMNS else _SAMPLED_OF_MANY) * rows.n + _SPARE_ROWS
    share = count / (rows.d or 1)
    if rows.device.type == "cpu" and (rows.d or 0) * rows.n**2 < _WORTH_A_SAMPLE:
        return None
    if share > (_MOST_SHARE if rows.products == rows.wide else _MOST_FLOAT32_SHARE):
        return None
    costly = rows.device.type == "cpu" and rows.n >= _MANY_COLUMNS and share > _COSTLY_SHARE
    if costly and looks_benign(rows):
        return None
    return from_gram(rows, _sampled_gram(rows, count, slice(None)), torch.finfo(rows.wide).eps)
