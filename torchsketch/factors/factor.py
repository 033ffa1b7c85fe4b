"""A factor of A that refinement can work with, and what is known of its quality."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..ops import solve_triangular
from ..rows import Rows, Sums, require_in_range, to_host
from .whitener import Whitener

# A factor with a larger `contraction` is of no use to refinement.
USABLE = 0.05


class Quality(NamedTuple):
    """On the host, for each member."""

    contraction: np.ndarray
    inverse_norm: np.ndarray

    @property
    def is_usable(self) -> bool:
        return bool(self.contraction.max() <= USABLE)


class Factor(NamedTuple):
    """R^H R is the Gram matrix of A, with weights and ridge. Tensors may have batch dimensions."""

    rows: Rows  # as they were factorised: widened, perhaps
    R: Tensor  # (n, n), upper triangular if there is no `whitener`
    column_norms: Tensor  # (n,), of A
    inverse_norm: Tensor  # |pinv(A / column_norms)|_F
    contraction: Tensor  # a step of refinement leaves at most this much of the error in A x
    x: Tensor | None = None  # a first solution, or None for zero
    sums: Sums | None = None  # at x
    whitener: Whitener | None = None  # where A lacks rank
    gives_minimum_norm: bool = False  # the whitener has no part in the null space

    def whiten(self, gradient: Tensor) -> Tensor:
        if self.whitener is not None:
            return self.whitener.adjoint_times(gradient)
        return solve_triangular(self.R.mH, gradient, upper=False)

    def unwhiten(self, y: Tensor) -> Tensor:
        if self.whitener is not None:
            return self.whitener.times(y)
        return solve_triangular(self.R, y)

    def solve(self, gradient: Tensor) -> Tensor:
        """(A^H A)^-1 gradient."""
        return self.unwhiten(self.whiten(gradient))

    def quality(self) -> Quality:
        """Waits once. Raises OutOfRange for data that is."""
        return self.quality_and()[0]

    def quality_and(self, *more: Tensor) -> tuple[Quality, list[np.ndarray]]:
        """The same, and further tensors on the host, in that one wait."""
        if self.rows.in_range or self.sums is None:
            contraction, inverse_norm, *others = to_host(self.contraction, self.inverse_norm, *more)
        else:
            sizes = torch.cat([self.column_norms, self.sums.squares.sqrt()], dim=-1)
            contraction, inverse_norm, sizes_on_host, *others = to_host(
                self.contraction, self.inverse_norm, sizes, *more
            )
            require_in_range(self.rows, sizes_on_host)
        return Quality(contraction, inverse_norm), others


def stable_contraction(rows: Rows, inverse_norm: Any) -> Any:
    """That of an R which is exact for a matrix within rounding of A: (4 + sqrt(n)) eps |R^-1|."""
    return inverse_norm * ((4 + math.sqrt(rows.n)) * rows.rounding)
