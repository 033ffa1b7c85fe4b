"""What a solve found, as plain data with the batch dimensions in front."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..factors.rank import Cut
from ..ops import factorise
from ..rows.scaling import original_solution
from .refinement import Fit


class Part(NamedTuple):
    """Directions in which the x of some right-hand sides lie."""

    cut: Cut
    W: Tensor  # in the place of that of the cut
    chosen: Tensor  # (..., m)
    is_shortest: bool  # in the caller's units, and not for unit columns


class Solved(NamedTuple):
    x: Tensor  # (..., n, m), as it is returned
    squares: Tensor  # (..., m)
    # With the singular values of A and its ridge. It is their triangle, unless there are `parts`,
    # A is wide, or no gradient was asked for. It never shares memory with A.
    R: Tensor
    rank: Tensor | None = None  # None where it is n for every member
    roots: tuple[Tensor, Tensor] | None = None  # of the units of the columns of R, and of b
    parts: tuple[Part, ...] = ()
    ridge: Tensor | None = None  # penalties whose rows R still lacks
    free: Tensor | None = None  # for a wide A with a ridge, the columns that it leaves out

    def mapped(self, of_A: Callable[[Tensor], Tensor], of_b: Callable[..., Tensor]) -> "Solved":
        """With `of_b` applied to what has the right-hand sides last, and `of_A` to the rest."""
        rank, ridge = (None if t is None else of_A(t) for t in (self.rank, self.ridge))
        roots = self.roots and (of_A(self.roots[0]), of_b(self.roots[1]))
        parts = tuple(
            Part(Cut(*map(of_A, cut)), of_A(W), of_b(chosen), is_shortest)
            for cut, W, chosen, is_shortest in self.parts
        )
        x, squares = of_b(self.x).contiguous(), of_b(self.squares)
        return Solved(x, squares, of_A(self.R), rank, roots, parts, ridge, self.free)

    def fields(self, d: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Those of the result, with a column for each right-hand side. The last is still NaN."""
        (*batch, n, _), squares, rank = self.x.shape, self.squares, self.rank
        residuals = squares if d > n and rank is None else squares.new_empty(0)
        rank = squares.new_full(batch, n, dtype=torch.int64) if rank is None else rank.contiguous()
        return self.x, residuals, rank, squares.new_full((*batch, min(d, n)), torch.nan)

    def singular_values(self, d: int) -> Callable[[], Tensor]:
        """What computes them, without holding on to the rest."""
        count, roots = min(d, self.x.shape[-2]), self.roots and self.roots[0]
        return functools.partial(_singular_values, self.R, roots, self.ridge, count)


def _singular_values(R: Tensor, roots: Tensor | None, ridge: Tensor | None, count: int) -> Tensor:
    shared = tuple(slice(0, None if step else 1) for step in R.stride()[:-2])  # by expanding
    R, largest = R[shared], R.real.new_ones(())
    if roots is not None:
        largest = roots[shared].amax(-1, keepdim=True)
        R = R * (roots[shared] / largest).square().unsqueeze(-2)
    if ridge is not None:
        R = torch.cat([R, torch.diag_embed(ridge[shared].sqrt())], dim=-2)
    sigma = factorise.singular_values(R)[..., :count] * largest * largest
    return torch.nn.functional.pad(sigma, (0, count - sigma.shape[-1]))


def from_fit(fit: Fit) -> Solved:
    """In the caller's units."""
    rows, factor, squares, roots = fit.start.rows, fit.start.factor, fit.squares, None
    if rows.units is not None:
        squares = squares * rows.units[1] * rows.units[1]
        roots = rows.units[0].sqrt(), rows.units[1].sqrt()
    rank = None if factor.rank == rows.n else torch.tensor(factor.rank, device=rows.device)
    R = factor.R if factor.square is None else factor.square
    return Solved(original_solution(rows, fit.x), squares.to(rows.dtype.to_real()), R, rank, roots)
