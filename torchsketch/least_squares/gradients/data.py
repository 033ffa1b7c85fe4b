"""What a derivative is taken of, and the constants that a solve leaves for it.

Throughout this package H is A^H W A + ridge, and a name that ends in `_bar` is the gradient of the
loss with respect to that thing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...factors.columns import ColumnScale
from ..rank.minimum_norm import Part

# For A, b, the weights and the ridge in turn.
Wanted = Sequence[bool]
Gradients = tuple[Tensor | None, ...]


class Bars(NamedTuple):
    x: Tensor | None
    squares: Tensor | None


class Basis(NamedTuple):
    """The constants."""

    R: Tensor
    scale: ColumnScale | None = None  # of the columns of A and b
    is_dual: bool = False  # A is wide, and nothing was dropped
    free: list[int] | None = None  # with a ridge, the columns that it leaves out of a wide A
    parts: Sequence[Part] = ()  # where directions were dropped
    gaps: Sequence[Tensor] = ()  # for each part and member: whether it dropped only rounding
    has_gap: bool = True  # that holds for all
    is_whitener: bool = False  # R stands for the whitener of least norm


class Data(NamedTuple):
    A: Tensor
    b: Tensor
    weights: Tensor | None
    ridge: Tensor | None

    def weighted(self, t: Tensor) -> Tensor:
        return t if self.weights is None else (self.weights.unsqueeze(-1) * t).to(t.dtype)

    def penalised(self, t: Tensor) -> Tensor | float:
        return 0.0 if self.ridge is None else (self.ridge.unsqueeze(-1) * t).to(t.dtype)

    def times_H(self, t: Tensor) -> Tensor:
        return self.A.mH @ self.weighted(self.A @ t) + self.penalised(t)

    def detached(self) -> tuple[Tensor | None, ...]:
        return tuple(None if t is None else t.detach() for t in self)

    def cleaned(self, dtype: torch.dtype, is_finite: bool = False) -> "Data":
        """In `dtype`, and without the NaN and Inf that a row of weight zero may hold."""
        A, b = self.A, self.b
        if self.weights is not None and not is_finite:
            A = A.where(A.isfinite(), 0)
            b = b.where(b.isfinite(), 0)
        return Data(A.to(dtype), b.to(dtype), self.weights, self.ridge)

    def scaled(self, scale: ColumnScale) -> "Data":
        n = self.A.shape[-1]
        of_A = scale.of_A(n)
        ridge = self.ridge
        if ridge is not None:  # which goes with the square of a column
            ridge = of_A.apply(of_A.apply(ridge.unsqueeze(-2))).squeeze(-2)
        return Data(of_A.apply(self.A), scale.of_b(n).apply(self.b), self.weights, ridge)


def derivative_only(t: Tensor) -> Tensor:
    """Zero, with the derivatives of t."""
    return (t - t.detach()).where(t.isfinite(), 0)


def inverse(K: Tensor, kept: Tensor | None = None) -> Tensor:
    """With `kept`, K is zero in the other rows and columns, and gets ones there."""
    return torch.linalg.inv_ex(K if kept is None else K + torch.diag_embed(~kept)).inverse


def inverse_near_identity(K: Tensor) -> Tensor:
    """A GPU may wait in the LU of a batch, so it takes (K^H K)^-1 K^H, which is safe here."""
    if K.is_cpu:
        return inverse(K)
    L = torch.linalg.cholesky_ex(K.mH @ K).L
    half = torch.linalg.solve_triangular(L, K.mH, upper=False)
    return torch.linalg.solve_triangular(L.mH, half, upper=True)


def projected_solution(
    data: Data, test: Tensor, trial: Tensor, kept: Tensor | None = None
) -> Tensor:
    """The x in the span of `trial` whose gradient is orthogonal to `test`."""
    Q = data.A @ test
    Qh_W = data.weighted(Q).mH
    K = Qh_W @ (Q if trial is test else data.A @ trial)
    if data.ridge is not None:
        K = K + test.mH @ data.penalised(trial)
    is_whitened = kept is None and trial is test
    K_inverse = inverse_near_identity(K) if is_whitened else inverse(K, kept)
    return trial @ (K_inverse @ (Qh_W @ data.b))
