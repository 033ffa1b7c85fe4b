"""Where A lacks rank, a W such that A W has orthonormal columns takes the place of R^-1."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..ops import solve_triangular

# Taking the null space out of a tiny column's entry cancels, and a repeat takes out the rounding.
_PROJECTIONS = 3


class Projection(NamedTuple):
    X: Tensor  # what is left
    coefficients: Tensor  # of the null vectors that were taken out
    last_change: Tensor


class NullSpace(NamedTuple):
    N: Tensor
    R: Tensor  # of its QR

    def taken_from(self, X: Tensor) -> Projection:
        """By seminormal equations with refinement, which unlike a Q keep the zeros of N."""
        coefficients = X.new_zeros(self.N.shape[1], X.shape[1])
        for _ in range(_PROJECTIONS):
            more = torch.cholesky_solve(self.N.mH @ X, self.R, upper=True)
            change = self.N @ more
            X = X - change
            coefficients = coefficients + more
        return Projection(X, coefficients, change)


class BasicWhitener(NamedTuple):
    """The inverse of the triangle of some basic columns, which is not formed."""

    R: Tensor
    basic: Tensor
    n: int
    null: NullSpace | None = None  # if W is to have no part in it

    @property
    def rank(self) -> int:
        return len(self.R)

    def times(self, y: Tensor) -> Tensor:
        x = y.new_zeros(self.n, y.shape[1]).index_copy_(0, self.basic, solve_triangular(self.R, y))
        return x if self.null is None else self.null.taken_from(x).X

    def adjoint_times(self, gradient: Tensor) -> Tensor:
        """A gradient A^H r has no part in the null space."""
        return solve_triangular(self.R.mH, gradient[self.basic], upper=False)

    def dense(self) -> Tensor:
        return self.times(torch.eye(self.rank, dtype=self.R.dtype, device=self.R.device))


class DenseWhitener(NamedTuple):
    W: Tensor

    @property
    def rank(self) -> int:
        return self.W.shape[1]

    def times(self, y: Tensor) -> Tensor:
        return self.W @ y

    def adjoint_times(self, gradient: Tensor) -> Tensor:
        return self.W.mH @ gradient

    def dense(self) -> Tensor:
        return self.W


Whitener = BasicWhitener | DenseWhitener
