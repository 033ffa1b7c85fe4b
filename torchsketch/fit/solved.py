"""What a solve found, as plain data with the batch dimensions in front."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..ops import factorise


class Solved(NamedTuple):
    x: Tensor  # (..., n, m), as it is returned
    squares: Tensor  # (..., m)
    R: Tensor  # with the singular values of A and its ridge. It never shares memory with A
    rank: Tensor | None = None  # None where it is n for every member
    roots: Tensor | None = None  # of the units of the columns of R
    ridge: Tensor | None = None  # penalties whose rows R still lacks
    # No direction was dropped, and for a tall A, R is its triangle in the caller's units.
    is_plain: bool = True
    shortest: Tensor | None = None  # where only noise was dropped, the whitener of least norm

    def fields(self, d: int) -> tuple[Tensor, ...]:
        """Those of the result, with a column for each right-hand side. The last is still NaN."""
        (*batch, n, _), squares, rank = self.x.shape, self.squares, self.rank
        residuals = squares if d > n and rank is None else squares.new_empty(0)
        rank = squares.new_full(batch, n, dtype=torch.int64) if rank is None else rank.contiguous()
        return self.x, residuals, rank, squares.new_full((*batch, min(d, n)), torch.nan)

    def singular_values(self, d: int) -> Callable[[], Tensor]:
        """What computes them, without holding on to the rest."""
        count = min(d, self.x.shape[-2])
        return functools.partial(_singular_values, self.R, self.roots, self.ridge, count)


def _singular_values(R: Tensor, roots: Tensor | None, ridge: Tensor | None, count: int) -> Tensor:
    shared = tuple(slice(0, None if step else 1) for step in R.stride()[:-2])  # by expanding
    R, largest = R[shared], R.real.new_ones(())
    if roots is not None and count:
        largest = roots[shared].amax(-1, keepdim=True)
        R = R * (roots[shared] / largest).square().unsqueeze(-2)
    if ridge is not None:
        R = torch.cat([R, torch.diag_embed(ridge[shared].sqrt())], dim=-2)
    sigma = factorise.singular_values(R)[..., :count] * largest * largest
    return torch.nn.functional.pad(sigma, (0, count - sigma.shape[-1]))
