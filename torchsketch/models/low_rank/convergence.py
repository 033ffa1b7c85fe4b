"""When the Krylov iteration may stop, by the projection B = U^H A V at each look.

The values have to have stopped moving, and their residuals have to be small. As with any Krylov
method, that is strong evidence from a random start, and no proof.
"""

import math
from enum import Enum, auto

import torch
from torch import Tensor

from ...factors.columns import norms
from ...ops import torch_qr, torch_svd, torch_svdvals
from .wanted import Wanted

# Values count as right within this many eps of the largest.
ROUNDING = 16
# The error that is left is taken as this many times what the last changes foretell,
_SAFETY = 2
# unless those are below this share of the tolerance.
_STILL = 0.1
# B may be squared, which is faster, while tol sigma_rank^2 > this times sigma_1^2.
_SQUARED_RANGE = 1e-12
# A whole block of values within this many tolerances is flat, and may hide one above it.
_FLAT = 10
# A whole block of values within this share of their distance to the last may be a larger cluster.
_CLUSTER = 0.1
# For an energy that takes more than this share of the values, a full SVD is the faster.
_MOST_FOR_ENERGY = 0.4


class Verdict(Enum):
    GO_ON = auto()
    CONVERGED = auto()
    NEEDS_WIDER_BLOCK = auto()
    NEEDS_MOST_VALUES = auto()  # for the energy


class Convergence:
    def __init__(self, wanted: Wanted, norm: float, width: int, n: int, eps: float) -> None:
        """`norm` is Frobenius's of A, and only for an energy."""
        self.rank = wanted.rank or 1  # for an energy, as of the last look
        self.tol = wanted.tol
        self.width = width
        self._wanted = wanted
        self._norm = norm
        self._n = n
        self._eps = eps
        self._may_square = False
        self._last_sigma: Tensor | None = None
        self._last_change = math.inf

    def judge(self, B: Tensor, applied: int) -> Verdict:
        """A has been applied to so many columns of V. B is scaled in place."""
        unit = B.abs().max().clamp(min=torch.finfo(B.dtype).tiny)
        B /= unit
        sigma = self._singular_values(B)
        # The values only grow with the basis, so the rank for an energy only falls.
        needed = self._wanted.rank_among(sigma**2, (self._norm / unit) ** 2, self._eps)
        if self._wanted.energy is not None and min(needed, len(sigma)) > _MOST_FOR_ENERGY * self._n:
            return Verdict.NEEDS_MOST_VALUES
        if needed > len(sigma):
            return Verdict.GO_ON
        self.rank = needed
        rank, width = self.rank, self.width
        values = sigma[:rank]
        floor = ROUNDING * self._eps * sigma[0]
        allowed = (self.tol * values).maximum(floor)
        self._may_square = bool(self.tol * values[-1] ** 2 > _SQUARED_RANGE * values[0] ** 2)
        has_settled = self._has_settled(sigma, allowed, unit)
        if applied >= self._n:  # the basis is complete
            return Verdict.CONVERGED
        if not has_settled or len(sigma) < rank + width:
            return Verdict.GO_ON

        limits = self._allowed_residuals(sigma, allowed)
        if limits is None:
            return Verdict.NEEDS_WIDER_BLOCK
        last_rows = self._left_vectors(B[:, :applied])[-width:, :rank]
        residuals = norms(B[-width:, applied:].mH @ last_rows)
        return Verdict.GO_ON if (residuals > limits.maximum(floor)).any() else Verdict.CONVERGED

    def right_vectors(self, B: Tensor) -> Tensor:
        """An orthonormal basis of the leading ones."""
        return torch_qr(B.mH @ self._left_vectors(B)[:, : self.rank]).Q

    def _singular_values(self, B: Tensor) -> Tensor:
        if self._may_square:
            return torch.linalg.eigvalsh(B @ B.mH).flip(0).clamp(min=0).sqrt()
        return torch_svdvals(B)

    def _left_vectors(self, B: Tensor) -> Tensor:
        if self._may_square:
            return torch.linalg.eigh(B @ B.mH).eigenvectors.flip(1)
        return torch_svd(B, False).U

    def _has_settled(self, sigma: Tensor, allowed: Tensor, unit: Tensor) -> bool:
        """Changes are counted in tolerances, and are taken to fall as a geometric series."""
        change = math.inf
        if self._last_sigma is not None and len(self._last_sigma) >= self.rank:
            moved = (sigma[: self.rank] - self._last_sigma[: self.rank] / unit) / allowed
            change = float(moved.nan_to_num(0, math.inf).max())
        rate = change / max(self._last_change, self._eps)
        self._last_sigma = sigma * unit
        self._last_change = change
        return change < _STILL or (change <= _SAFETY and _SAFETY * change * rate <= 1 - rate)

    def _allowed_residuals(self, sigma: Tensor, allowed: Tensor) -> Tensor | None:
        """None if a cluster above the last value may have more values than a block can find.

        The error of a value is about the square of its residual over the spread of its block. But
        one that hides above a flat stretch shows in the residuals only by its share of the start,
        and by what a Chebyshev polynomial has made of that.
        """
        rank, width, tol = self.rank, self.width, self.tol
        values = sigma[:rank]
        block_ends = sigma[width - 1 : rank + width - 1]
        spreads = values - block_ends
        above_last = block_ends - values[-1]
        if ((spreads < _CLUSTER * above_last) & (above_last > allowed)).any():
            return None

        usual = (allowed * spreads).sqrt()
        steps = (len(sigma) - rank) / width
        amplification = math.cosh(min(2 * steps * math.sqrt(2 * tol), math.log(self._n)))
        hidden_share = math.sqrt(width / self._n) * amplification
        if hidden_share >= 1:
            return usual.maximum(allowed)
        next_ends = sigma[(torch.arange(rank) + 2 * width - 1).clamp(max=len(sigma) - 1)]
        is_flat = spreads < (_FLAT * tol * values).maximum(_CLUSTER * (block_ends - next_ends))
        return torch.where(is_flat, allowed * hidden_share, usual)
