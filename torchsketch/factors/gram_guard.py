"""Watches whether a Gram matrix in float64 can go on standing for float32 rows.

It resolves every direction that the rank rule of float32 keeps. But a ridge keeps smaller ones too,
and extreme weights take products out of range. A generator cannot be read again, so that has to be
known before a block is let go.
"""

import math

import torch
from torch import Tensor

from .condition import inverse_norm_of
from .gram import Gram, gram_noise
from .moments import Moments
from .tsqr import Triangle

# Weights within this factor of 1 leave every product of two float32 numbers well within float64.
_WEIGHT_RANGE = 2.0**200
# The rounding of G may be this share of G + ridge, in every direction. x is then as accurate.
_MOST_NOISE_SHARE = 1e-4
# Squared residuals of this share of the squares of b keep their digits, also where terms cancel.
_LOOSE_FIT = 1e-7


def resolved_inverse_norm(n: int) -> float:
    """Up to this norm of the inverse, the rounding of G is negligible in every direction."""
    return math.sqrt(_MOST_NOISE_SHARE / gram_noise(n))


class GramGuard:
    """On a GPU it waits once for a block with weights, and once for each block under a ridge."""

    def __init__(self, ridge: Tensor | None) -> None:
        self._ridge = ridge
        # G + ridge - diag(floor) is positive semidefinite, and stays so as rows are added.
        self._floor = ridge

    def takes_weights(self, weights: Tensor | None) -> bool:
        if weights is None:
            return True
        in_range = (weights >= 1 / _WEIGHT_RANGE) & (weights <= _WEIGHT_RANGE)
        return bool((in_range | (weights == 0)).all())

    def resolves(self, moments: Moments) -> bool:
        """Whether the rounding of these moments is negligible in every direction."""
        if self._floor is None or self._is_above_rounding(moments.column_squares()):
            return True
        gram = moments.uncentred()
        assert isinstance(gram, Gram)
        self._measure(gram)
        return self._is_above_rounding(moments.column_squares())

    def _is_above_rounding(self, column_squares: Tensor) -> bool:
        assert self._floor is not None
        n = self._floor.shape[-1]
        return bool((self._floor >= column_squares[..., :n] / resolved_inverse_norm(n) ** 2).all())

    def _measure(self, gram: Gram) -> None:
        assert self._ridge is not None
        triangle, failed = gram.without_b().cholesky(self._ridge)
        floor = _floor_of(triangle, gram.column_squares()[..., : gram.n] + self._ridge)
        self._floor = floor.masked_fill(failed.unsqueeze(-1), torch.nan)


def _floor_of(triangle: Triangle, squares: Tensor) -> Tensor:
    """A diagonal below R^H R, whose own is `squares`. A column of zeros has no rounding."""
    R = triangle.R + torch.diag_embed(squares == 0) if (squares == 0).any() else triangle.R
    return inverse_norm_of(R).pow(-2).unsqueeze(-1) * squares


class ResidualGuard(GramGuard):
    """For one fold's scatter about the mean, of which the residuals are wanted too.

    It joins `all_folds`. A fit leaves out one fold, so the bounds of any two serve all the others.
    """

    _least_residuals: Tensor | float = 0.0  # squared. More rows cannot lower them

    def __init__(self, ridge: Tensor, all_folds: list["ResidualGuard"]) -> None:
        super().__init__(ridge)
        self._first_folds = all_folds[:2]
        all_folds.append(self)

    def resolves(self, moments: Moments) -> bool:
        gram = moments.scatter
        assert isinstance(gram, Gram)
        if self._resolves_fit(gram):
            return True
        if sum(other._resolves_fit(gram) for other in self._first_folds) == 2:
            return True
        # Without the ridge, whose penalty would pass for a residual.
        triangle = gram.triangle()
        self._least_residuals = triangle.residual_norm.square()
        self._floor = _floor_of(triangle, gram.column_squares()[: gram.n])
        if not self._is_above_rounding(gram.column_squares()):
            self._measure(gram)
        return self._resolves_fit(gram)

    def _resolves_fit(self, gram: Gram) -> bool:
        is_loose = bool((self._least_residuals >= _LOOSE_FIT * gram.b_squares).all())
        return is_loose and self._is_above_rounding(gram.column_squares())
