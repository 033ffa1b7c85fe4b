"""A cheap, rough R0, from a sketch, a sample of the rows, or a shifted Gram matrix.

It estimates the condition number, and A R0^-1 is well conditioned. A poor one costs time, and is
noticed after the fact.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..ops import MAX_ROWS, solve_triangular
from ..plan import sketch_size
from ..rows import Block, Rows, block_gram, require_in_range, to_host
from ..sketches import Sketch, SparseSign
from .cholesky import gram_rounding
from .columns import norms
from .condition import whitened_probes
from .gram import gram_noise
from .tsqr import householder

# The fewest entries in a column of a sparse sketch that keep the rank of coherent matrices.
DEFAULT_NNZ = 4
# A column with less than this share of its squared norm outside the earlier ones is not clearly
# independent of them.
_CLEAR_PIVOT = 1e-6
# What is left of a dependent column is at most this many roundings of a sketch,
_SKETCH_NOISE = 1e3
# and its square at most this many shifts of a Gram matrix.
_SHIFT_NOISE = 1e2
# A larger shift would hide the gap below a clear pivot.
_MOST_SHIFT = 1e-11


def default_sketch(rows: Rows, seed: int, k: int | None = None) -> Sketch:
    """Its entries do not depend on d, so a stream can be sketched before its length is known."""
    return SparseSign(MAX_ROWS, k or sketch_size(rows.n), DEFAULT_NNZ, seed)


def good_inverse_norm(n: int) -> float:
    """A good R0 leaves A R0^-1 a condition number of 2 to 6, and an inverse norm near sqrt(n)."""
    return 4 * math.sqrt(n)


class Preconditioner(NamedTuple):
    R: Tensor
    column_norms: Tensor
    inverse_norm: float  # Inf or NaN if R is singular
    amplification: float  # A R^-1, by the explicit inverse, is exact for an A within so many eps
    dependent: np.ndarray | None  # columns that look so, if all others are clearly independent
    noise: float  # a smaller square, for unit columns, may be rounding alone
    rotated_z: Tensor | None = None  # for a sketch S A = Q R, this is Q^H S b

    @property
    def shift(self) -> float:
        """That of the diagonal of a Gram matrix, for unit columns."""
        return self.noise / _SHIFT_NOISE

    @property
    def is_from_sketch(self) -> bool:
        return self.rotated_z is not None

    def solution(self) -> Tensor:
        """Of the sketched problem."""
        assert self.rotated_z is not None
        return solve_triangular(self.R, self.rotated_z)


def qr_of_sketch(rows: Rows, Y: Tensor, z: Tensor) -> Preconditioner:
    """The R of Y = Q R by `torch.geqrf`, and Q^H z. Raises OutOfRange for data that is."""
    n = rows.n
    M = torch.cat([Y, z], dim=1)
    sizes = torch.linalg.vector_norm(M, torch.inf, dim=0)
    if rows.ridge is not None:
        penalty_rows = torch.nn.functional.pad(rows.ridge.sqrt().diag(), (0, z.shape[1]))
        M = torch.cat([M, penalty_rows])
    T = householder(M, n)
    R = T[:-1, :n]
    noise = (_SKETCH_NOISE * rows.rounding) ** 2
    preconditioner, sizes_on_host = _judged(R, norms(R), noise, sizes, is_shifted=False)
    # On CUDA, atomic additions in float32 flush what is tiny to zero.
    require_in_range(rows, sizes_on_host, exact_zeros=Y.is_cpu or rows.products == rows.wide)
    return preconditioner._replace(rotated_z=T[:-1, n:])


def from_sketch(rows: Rows, seed: int) -> Preconditioner:
    """One pass."""
    return qr_of_sketch(rows, *rows.sketched(default_sketch(rows, seed)))


def from_gram(rows: Rows, G: Tensor, rounding: float | None = None) -> Preconditioner:
    """By Cholesky, after a shift in G itself that lifts the eigenvalues above their rounding."""
    shift = min(gram_noise(rows.n, rounding or gram_rounding(rows)), _MOST_SHIFT)
    squares = G.diagonal().real
    squares = squares.masked_fill(squares == 0, 1)
    G.diagonal().add_(squares, alpha=shift)
    R, info = torch.linalg.cholesky_ex(G, upper=True)
    preconditioner, failed = _judged(R, squares.sqrt(), _SHIFT_NOISE * shift, info, is_shifted=True)
    if failed:
        return preconditioner._replace(inverse_norm=math.inf, dependent=None)
    return preconditioner


def sampled_gram(rows: Rows, count: int, step: int = 1) -> Tensor:
    """Of one column in `step`. A sample of the rows is a cheap sketch, if a blind one."""
    sample = rows.sample(count)
    G, _ = block_gram(Block(sample.A[:, ::step], sample.b[:, :0], sample.weights), rows.wide)
    G.mul_((rows.d or 0) / sample.height)
    if rows.ridge is not None:
        G.diagonal().add_(rows.ridge[::step])
    return G


def _judged(
    R: Tensor, column_norms: Tensor, noise: float, more: Tensor, *, is_shifted: bool
) -> tuple[Preconditioner, np.ndarray]:
    """The preconditioner, and `more` on the host, in one wait."""
    # The norm of each column of the inverse, for unit columns of R.
    inverse_columns = torch.linalg.vector_norm(whitened_probes(R, column_norms), dim=-1)
    amplified = norms(inverse_columns.unsqueeze(-1) * R)
    sizes, inverse_sizes, amplified_sizes, diagonal, more_on_host = to_host(
        column_norms, inverse_columns, amplified, R.diagonal().real, more
    )
    pivots = (diagonal / sizes) ** 2
    # The coefficients of a dependence amplify a shift in a pivot, but not in a column of the
    # inverse.
    independent = (inverse_sizes**-2 if is_shifted else pivots) > noise
    has_gap = 0 < independent.sum() < len(R) and (pivots[independent] > _CLEAR_PIVOT).all()
    preconditioner = Preconditioner(
        R,
        column_norms,
        inverse_norm=float(np.linalg.norm(inverse_sizes)),
        amplification=float((amplified_sizes / sizes).max()),
        dependent=~independent if has_gap else None,
        noise=noise,
    )
    return preconditioner, more_on_host
