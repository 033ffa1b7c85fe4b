"""The fits of many penalties from one factor, however the columns are scaled.

The spectrum of A would serve for all, but its small values are lost beside one large column. So
take the factor at the least penalty, R^H R = A^H A + ridge_0, whose errors are small beside each
column, and the SVD of its inverse, R^-1 Y = V with orthogonal columns of norms sigma. Then

    V^H (A^H A + ridge) V = I + (ridge - ridge_0) diag(sigma^2).

The SVD is accurate beside the largest sigma, and so for ten decades or so of penalties: a band.
Larger ones get a factor of their own. Everything here takes a batch.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...factors.columns import norms
from ...factors.condition import inverse_norm_of, triangular_inverse
from ...factors.gram import Gram, gram_noise
from ...factors.moments import Scatter
from ...factors.rank import RankRule
from ...factors.tsqr import Triangle, merge_triangles, unreduced
from ...ops import solve_triangular, thin_svd
from ...rows import Block
from .validator import Declined

_EPS = torch.finfo(torch.float64).eps
# From a triangle, the error of a band is eps times the root of its largest growth.
_MOST_GROWTH = 1e10
# The bound on the rounding of a Gram matrix is about so many times what it is in fact.
_GRAM_BOUND_EXCESS = 100


class Whitened(NamedTuple):
    """At one penalty: [A; root I] W has orthonormal columns, and x = W z."""

    W: Tensor
    z: Tensor
    inverse_norm: float  # for unit columns


class Band(NamedTuple):
    V: Tensor  # (..., n, n)
    z: Tensor  # (..., n, m): V^H A^H b
    z_squares: Tensor  # |z|^2, entry by entry
    sigma: Tensor  # (..., n)
    roots: Tensor  # of its penalties, rising
    rounding: float  # of a leverage

    def growth(self) -> Tensor:
        """(ridge - ridge_0) sigma^2, as (..., n, penalties)."""
        sigma = self.sigma.unsqueeze(-1)
        return (sigma * (self.roots - self.roots[0])) * (sigma * (self.roots + self.roots[0]))

    def shrinkage(self) -> Tensor:
        """x = V (shrinkage z)."""
        return 1 / (1 + self.growth())

    def terms(self, rows: Scatter) -> Tensor:
        """What cancels in their residuals: |b|^2 + sum |a_j v_jk z_k|^2, as (..., 1, m)."""
        squares = rows.column_squares().unsqueeze(-2)
        n = rows.n
        return squares[..., n:] + squares[..., :n] @ squared(self.V) @ self.z_squares


def bands(scatter: Scatter, roots: Tensor, tolerance: float) -> Iterator[Band]:
    """For rising roots of penalties."""
    while len(roots):
        if isinstance(scatter, Gram):
            band = _band_of_gram(scatter, roots, tolerance)
        else:
            band = _band_of_triangle(scatter, roots)
        yield band
        roots = roots[len(band.roots) :]


def penalised(triangle: Triangle, root: Tensor) -> Triangle:
    *batch, _, columns = triangle.T.shape
    n = triangle.n
    M = torch.eye(n, columns, dtype=triangle.T.dtype, device=root.device).mul_(root)
    M = M.expand(*batch, n, columns)
    return merge_triangles([unreduced(Block(M[..., :n], M[..., n:])), triangle])


def penalised_cholesky(G: Tensor, ridge: Tensor | float) -> tuple[Tensor, Tensor]:
    """R^H R = G + ridge I, and for each member a number that is zero unless that failed."""
    G = G.clone()
    G.diagonal(0, -2, -1).add_(ridge)
    return torch.linalg.cholesky_ex(G, upper=True)


def whitened(triangle: Triangle, root: Tensor, *, drops_rounding: bool) -> Whitened:
    """`drops_rounding` leaves out the directions that `lstsq` would."""
    triangle = penalised(triangle, root)
    n, R, z = triangle.n, triangle.R, triangle.z
    rule = RankRule.of(n, R.dtype)
    W = triangular_inverse(R)
    inverse_norm = _inverse_norm(norms(R), W)
    if drops_rounding and rule.may_cut(R, inverse_norm):
        cut = rule.cut(R)
        W, z = cut.W, cut.U.mH @ z
        inverse_norm = _inverse_norm(norms(R), W)
    W = triangle.scale.of_A(n).apply(W.mT).mT
    return Whitened(W, triangle.scale.of_b(n).undo(z), inverse_norm)


def _inverse_norm(column_norms: Tensor, W: Tensor) -> float:
    return float(torch.linalg.matrix_norm(column_norms.unsqueeze(-1) * W).max())


def _band_of_triangle(triangle: Triangle, roots: Tensor) -> Band:
    W, z, inverse_norm = whitened(triangle, roots[0], drops_rounding=True)
    unit = W.abs().amax((-2, -1), keepdim=True)
    _, sigma, Y = thin_svd(W / unit)
    z = Y.mH @ z
    band = Band(W @ Y, z, squared(z), sigma * unit.squeeze(-1), roots, _EPS * inverse_norm)
    return _narrowed(band, band.growth() <= _MOST_GROWTH)


def _band_of_gram(gram: Gram, roots: Tensor, tolerance: float) -> Band:
    ridge = roots[0] ** 2
    R, failed = penalised_cholesky(gram.G, ridge)
    column_norms = (gram.G.diagonal(0, -2, -1).real + ridge).sqrt()
    inverse_norm = float(inverse_norm_of(R, column_norms).max())
    rounding = gram_noise(gram.n) / _GRAM_BOUND_EXCESS * inverse_norm * inverse_norm
    if failed.any() or not rounding <= tolerance:
        raise Declined
    # With W = R^-1, W^H W is the inverse of R R^H. With its rows and columns reversed, R is a lower
    # Cholesky factor of that.
    squares, Y = torch.linalg.eigh(torch.cholesky_inverse(R.flip(-2, -1)))
    V = solve_triangular(R, Y.flip(-2))  # W Y
    z = V.mH @ gram.A_b
    band = Band(V, z, squared(z), squares.clamp(min=0).sqrt(), roots, rounding)

    # Here the error in A x is eps |b| times the largest growth, which a close fit would show.
    b_squares = gram.b_squares.unsqueeze(-1)
    objectives = b_squares - band.z_squares.mT @ band.shrinkage()  # (..., m, penalties)
    error = _EPS * band.growth().amax(-2, keepdim=True)
    is_fine = error.square() * b_squares <= tolerance**2 * objectives
    return _narrowed(band, torch.cat([is_fine, error <= tolerance], -2))


def _narrowed(band: Band, holds: Tensor) -> Band:
    """To the first penalties for which all of `holds` does. The least always counts."""
    count = int(holds.flatten(0, -2).all(0).cumprod(0).sum())
    return band._replace(roots=band.roots[: max(count, 1)])


def squared(t: Tensor) -> Tensor:
    return (t * t.conj()).real
