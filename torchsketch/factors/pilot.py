"""A cheap, rough R0, from a sketch, a sample or a shifted Gram matrix.

It picks the route and preconditions A. A poor one costs time, and is noticed after the fact.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..ops.checks import MAX_ROWS
from ..rows.base import Block, Rows, to_host
from ..rows.derived import widened
from ..rows.passes import sketch_rows
from ..rows.products import block_sums
from ..rows.scaling import require_in_range
from ..sketches import Sketch, SparseSign
from .factor import USABLE, Factor, Start, growth_of, norms, stable_contraction
from .fold import reflect
from .gram import cholesky, gram_rounding, growth_limit

DEFAULT_NNZ = 4
# A column with less than this share of its squared norm outside the earlier ones is not clearly
# independent of them.
_CLEAR_PIVOT = 1e-6
# What is left of a dependent column is at most this many roundings of a sketch, or this many shifts
# of a Gram matrix: either is amplified by the coefficients of the dependence.
_SKETCH_NOISE, _SHIFT_NOISE = 1e3, 1e4
# A larger shift would hide the gap below a clear pivot.
_MOST_SHIFT = 1e-11
# From this many columns, a look at some of them saves a noticeable share of a solve.
_MANY_COLUMNS = 512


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
        return (4 + math.sqrt(rows.n)) * rows.rounding * self.growth <= USABLE / 2

    def solution(self) -> Tensor:
        assert self.z is not None
        return torch.linalg.solve_triangular(self.R, self.z, upper=True)

    def start(self, rows: Rows) -> Start:
        """R0 in the place of a factor."""
        growth = self.scale.new_full((), self.growth)
        factor = Factor(self.R, self.scale, growth, stable_contraction(rows, growth))
        return Start("sketch", rows, factor)


def from_reduced(rows: Rows, Y: Tensor, z: Tensor, *, check: bool = True) -> Pilot:
    """From the problem min |Y x - z|, which stands for the whole one."""
    sizes = torch.linalg.vector_norm(torch.cat([Y, z], dim=1), torch.inf, dim=0)
    if rows.ridge is not None:
        Y, z = torch.cat([Y, rows.ridge.sqrt().diag()]), torch.cat([z, rows.zeros(rows.n, rows.m)])
    R, z = reflect(Y, z)
    scale, z = norms(R), z[: len(R)]
    sizes, growth, host_scale, diagonal = to_host(
        sizes, growth_of(R, scale), scale, R.diagonal().real
    )
    if check:
        # On CUDA, atomic additions in float32 flush what is tiny to zero.
        flushes = rows.device.type != "cpu" and rows.products != rows.wide
        require_in_range(rows, sizes, exact_zeros=not flushes)
    pivots = (diagonal / host_scale) ** 2
    return Pilot(R, scale, float(growth), pivots, (_SKETCH_NOISE * rows.rounding) ** 2, z)


def from_sketch(rows: Rows, sketch: Sketch | None, seed: int) -> Pilot:
    """One pass."""
    return from_reduced(
        rows, *sketch_rows(rows, sketch if sketch is not None else default_sketch(rows, seed))
    )


def from_gram(rows: Rows, G: Tensor, rounding: float | None = None) -> Pilot:
    """By Cholesky, after a shift that lifts the smallest eigenvalues above their rounding.

    The shift is made in G itself.
    """
    shift = min(8 * math.sqrt(rows.n + 8) * (rounding or gram_rounding(rows)), _MOST_SHIFT)
    squares = G.diagonal().real
    squares = squares.masked_fill(squares == 0, 1)
    G.diagonal().add_(squares, alpha=shift)
    R, failed = torch.linalg.cholesky_ex(G, upper=True)
    scale = squares.sqrt()
    failure, growth, host_squares, diagonal = to_host(
        failed, growth_of(R, scale), squares, R.diagonal().real
    )
    pivots = diagonal**2 / host_squares
    if failure or not np.isfinite(pivots).all():
        return Pilot(R, scale, math.inf, np.zeros(rows.n), -1.0)
    return Pilot(R, scale, float(growth), pivots, min(_SHIFT_NOISE * shift, _CLEAR_PIVOT / 100))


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
    G = _sampled_gram(rows, rows.n // 2 + 64, slice(None, None, 4))
    limit = math.sqrt(len(G)) * growth_limit(rows.products, rows.n) ** 0.25 / 2.5
    return bool(cholesky(widened(rows), G, limit).contraction <= USABLE)


def from_sample(rows: Rows) -> Pilot | None:
    """A sample of the rows is a cheap sketch, if a blind one. None where it would save nothing."""
    count = (4 if rows.n <= 256 else 2) * rows.n + 64  # a condition number of 3, or of 6
    share = count / (rows.d or 1)
    if share * (6 if rows.products == rows.wide else 12) > 1:  # it is in float64 either way
        return None
    costly = rows.device.type == "cpu" and rows.n >= _MANY_COLUMNS and 40 * share > 1
    if costly and looks_benign(rows):
        return None
    return from_gram(rows, _sampled_gram(rows, count, slice(None)), torch.finfo(rows.wide).eps)
