"""What a solve found."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..factors.columns import ColumnScale
from ..factors.whitener import Whitener
from ..ops import singular_values
from ..rows import stacked


class Findings(NamedTuple):
    """What the report on one matrix is made from."""

    route: str
    passes: int
    condition: float
    backward_errors: np.ndarray  # one for each right-hand side


class Constants(NamedTuple):
    """The fields of a result that follow from the shapes alone."""

    full_rank: Tensor
    blank_singular_values: Tensor


class Solved(NamedTuple):
    x: Tensor  # (..., n, m), as it is returned
    squares: Tensor  # (..., m): of the weighted residuals. They count only at full rank
    R: Tensor  # with the singular values of A and its ridge. It never shares memory with A
    rank: Tensor | None = None  # None where it is n for every member
    scale: ColumnScale | None = None  # of the columns of R, if any was scaled
    ridge: Tensor | None = None  # penalties whose rows R still lacks
    # No direction was dropped, and for a tall A, R is its triangle in the caller's units.
    is_plain: bool = True
    # Where only exact dependences were dropped: the W with x = W W^H A^H b.
    minimum_norm_whitener: Whitener | None = None
    findings: tuple[Findings, ...] = ()  # for each member, if a report is wanted
    constants: Constants | None = None  # if they were made ahead

    @classmethod
    def stack(cls, members: Sequence["Solved"], batch: tuple[int, ...]) -> "Solved":
        """Members that were solved apart. Their factors may differ in shape."""
        if not batch:
            return members[0]
        n = members[0].x.shape[-2]
        R = _padded_stack([member.R for member in members], batch, 0)
        assert R is not None
        scales = [member.scale for member in members]
        sqrt_scale = _padded_stack([None if s is None else s.sqrt for s in scales], batch, 1)
        return cls(
            x=stacked([member.x for member in members], batch),
            squares=stacked([member.squares for member in members], batch),
            R=R,
            rank=_padded_stack([member.rank for member in members], batch, n),
            scale=None if sqrt_scale is None else ColumnScale(sqrt_scale),
            ridge=_padded_stack([member.ridge for member in members], batch, 0),
            is_plain=all(member.is_plain for member in members),
            findings=tuple(found for member in members for found in member.findings),
        )

    def residuals(self, d: int) -> Tensor:
        """As `torch.linalg.lstsq` fills them: only for a tall A of full rank."""
        is_defined = d > self.x.shape[-2] and self.rank is None
        return self.squares if is_defined else self.squares.new_empty(0)

    def ranks(self) -> Tensor:
        if self.rank is not None:
            return self.rank.contiguous()
        if self.constants is not None:
            return self.constants.full_rank
        return self.squares.new_full(self.x.shape[:-2], self.x.shape[-2], dtype=torch.int64)

    def blank_singular_values(self, d: int) -> Tensor:
        if self.constants is not None:
            return self.constants.blank_singular_values
        *batch, n, _ = self.x.shape
        return self.squares.new_full((*batch, min(d, n)), torch.nan)

    def with_constants(self, d: int) -> "Solved":
        """For use while a GPU is busy. After the wait, their two ops would be a delay."""
        return self._replace(constants=Constants(self.ranks(), self.blank_singular_values(d)))

    def deferred_singular_values(self, d: int) -> Callable[[], Tensor]:
        """What computes them, without holding on to the rest."""
        count = min(d, self.x.shape[-2])
        return functools.partial(_singular_values, self.R, self.scale, self.ridge, count)


def _padded_stack(
    members: Sequence[Tensor | None], batch: tuple[int, ...], fill: int
) -> Tensor | None:
    """`fill` makes up for a member that is missing, or smaller than others."""
    given = [t for t in members if t is not None]
    if not given:
        return None
    shape = tuple(map(max, zip(*(t.shape for t in given), strict=True)))
    whole = given[0].new_full((len(members), *shape), fill)
    for own, t in zip(whole, members, strict=True):
        if t is not None:
            own[tuple(map(slice, t.shape))] = t
    return whole.unflatten(0, batch)


def _singular_values(
    R: Tensor, scale: ColumnScale | None, ridge: Tensor | None, count: int
) -> Tensor:
    # Members that share one A have one R, expanded. They broadcast again when they are filled in.
    distinct = tuple(slice(None) if step else slice(0, 1) for step in R.stride()[:-2])
    R = R[distinct]
    if R.is_cpu and R.ndim == 2 and len(R) > count:  # the triangle of a wide A has zero rows
        R = R[R.any(-1)]
    sqrt_largest = R.real.new_ones(())
    if scale is not None and count:
        sqrt_scale = scale.sqrt[distinct]
        sqrt_largest = sqrt_scale.amax(-1, keepdim=True)
        R = ColumnScale(sqrt_scale / sqrt_largest).undo(R)
    if ridge is not None:
        R = torch.cat([R, torch.diag_embed(ridge[distinct].sqrt())], dim=-2)
    sigma = singular_values(R)[..., :count] * sqrt_largest * sqrt_largest
    return torch.nn.functional.pad(sigma, (0, count - sigma.shape[-1]))
