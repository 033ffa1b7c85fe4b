"""The Gram matrix of [A b] in float64, and the triangle that Cholesky's method makes of it.

For float32 data that is as good as Householder's: its error, eps64 cond^2, is below eps32 cond for
every condition number that float32 can hold.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..ops import Method, column_rounding, solve_triangular, wide_dtype
from ..rows import Block, block_gram, tensor_gram
from .columns import ColumnScale, norms
from .tsqr import Triangle

# |error of G| <= _ROUNDINGS sqrt(n + _ROUNDINGS) eps for unit columns, in all but rare cases.
_ROUNDINGS = 8
# In those, the shift of the diagonal grows by this factor, at most so many times.
_SHIFT_GROWTH = 16
_MOST_SHIFTS = 6
# A squared residual in float32 shows the rounding of a Gram matrix below this share of the squares
# of its terms, and that of the data below so many times its square.
_CLOSE_FIT = 1e-10
_CLOSE_FIT_ROUNDINGS = 1e6


def gram_noise(n: int, eps: float = torch.finfo(torch.float64).eps) -> float:
    """The norm of the rounding error in a Gram matrix of unit columns."""
    return _ROUNDINGS * math.sqrt(n + _ROUNDINGS) * eps


def close_fit_share(method: Method) -> float:
    return max(_CLOSE_FIT, _CLOSE_FIT_ROUNDINGS * column_rounding(method) ** 2)


class Gram(NamedTuple):
    """Of the weighted rows. Tensors may have batch dimensions."""

    G: Tensor  # (n, n): A^H A, of which only the upper triangle counts
    A_b: Tensor  # (n, m): A^H b
    b_squares: Tensor  # (m,): the diagonal of b^H b

    @classmethod
    def of(cls, block: Block, products: torch.dtype, may_round: bool = False) -> "Gram":
        """With `may_round`, a GPU may first round float32 data, by up to `column_rounding`."""
        if may_round and products == wide_dtype(products) and tensor_gram.takes(block):
            G, sums = tensor_gram.gram(block, tensor_gram.fastest_method(block))
        else:
            G, sums = block_gram(block, products)
        return cls(G, sums.gradient, sums.squares)

    @classmethod
    def sum(cls, parts: Sequence["Gram"]) -> "Gram":
        """In tensors of its own."""
        first, *others = parts
        if not others:
            return cls._make(t.clone() for t in first)
        total = cls._make(map(torch.add, first, others[0]))
        for part in others[1:]:
            total.add_(part)
        return total

    def add_(self, other: "Gram") -> "Gram":
        for own, term in zip(self, other, strict=True):
            own.add_(term)
        return self

    @property
    def n(self) -> int:
        return self.G.shape[-1]

    def without_b(self) -> "Gram":
        return Gram(self.G, self.A_b[..., :0], self.b_squares[..., :0])

    def hermitian(self) -> Tensor:
        """G with both of its triangles."""
        return self.G.triu().add_(self.G.triu(1).mH)

    def upper_half(self) -> Tensor:
        """The upper triangle U with G = U + U^H."""
        U = self.G.triu()
        U.diagonal(0, -2, -1).mul_(0.5)
        return U

    def add_row_(self, row: Tensor, sign: int = 1) -> "Gram":
        """One row of [A b], of shape (..., n + m)."""
        of_A = row[..., : self.n]
        of_b = row[..., self.n :]
        column = of_A.conj().unsqueeze(-1)
        self.G.addcmul_(column, of_A.unsqueeze(-2), value=sign)
        self.A_b.addcmul_(column, of_b.unsqueeze(-2), value=sign)
        self.b_squares.add_(of_b.abs().square(), alpha=sign)
        return self

    def column_squares(self) -> Tensor:
        return torch.cat([self.G.diagonal(0, -2, -1).real, self.b_squares], -1)

    def squared_residuals(self, x: Tensor) -> Tensor:
        """|A x - b|^2 for each right-hand side. Its terms cancel for a close fit."""
        half = (x.conj() * (self.upper_half() @ x).sub_(self.A_b)).real.sum(-2)
        return (self.b_squares + 2 * half).clamp_(min=0)

    def cholesky(
        self, ridge: Tensor | None, shift: Tensor | None = None
    ) -> tuple[Triangle, Tensor]:
        """The triangle with the ridge, and for each member whether that failed. It does not wait.

        `shift` is the share of itself by which the diagonal grows, for each member.
        """
        G = self.G.clone()
        diagonal = G.diagonal(0, -2, -1)
        if ridge is not None:
            diagonal.add_(ridge)
        if shift is not None:
            diagonal.mul_(1 + shift.unsqueeze(-1))
        is_zero_column = diagonal.real <= 0
        diagonal.masked_fill_(is_zero_column, 1)
        R, info = torch.linalg.cholesky_ex(G, upper=True)
        z = solve_triangular(R.mH, self.A_b, upper=False)

        n = self.n
        T = G.new_empty(*G.shape[:-2], n + z.shape[-1], n + 1).mT  # the layout of R and z
        T[..., :n, :n] = R
        T[..., :n, :n].diagonal(0, -2, -1).masked_fill_(is_zero_column, 0)
        T[..., :n, n:] = z
        T[..., n, :n] = 0
        T[..., n, n:] = (self.b_squares - norms(z) ** 2).clamp_(min=0).sqrt_()
        scale = ColumnScale.ones(T)
        scale.sqrt.masked_fill_(~self.column_squares().isfinite(), torch.inf)
        return Triangle(T, scale, n), info != 0

    def triangle(self, ridge: Tensor | None = None) -> Triangle:
        """At any rank. Where Cholesky fails, the diagonal is shifted by about its rounding."""
        shift = None
        for attempt in range(_MOST_SHIFTS + 1):
            triangle, failed = self.cholesky(ridge, shift)
            failed &= triangle.scale.is_finite()
            if not failed.any():
                return triangle
            if shift is None:
                shift = self.b_squares.new_zeros(failed.shape)
            shift = shift.masked_fill(failed, gram_noise(self.n) * _SHIFT_GROWTH**attempt)
        raise torch.linalg.LinAlgError("the Gram matrix of A is not positive semidefinite")
