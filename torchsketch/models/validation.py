"""Held-out errors of a tall ridge fit for each penalty, and its solution for those chosen."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..inputs import is_sparse
from ..rows import Block, Rows, require_finite, sparse
from ..solvers.lstsq import lstsq
from .centring import SAMPLED_ROWS, rough_mean
from .leave_one_out import LeaveOneOut
from .summaries import (
    Gatherer,
    Gram,
    Spectrum,
    Summary,
    all_but_one,
    joined,
    spectrum_of_gram,
    spectrum_of_rows,
)

# Gives the penalties, from the squares of the singular values if need be.
Grid = Callable[[Tensor], Tensor]


class Validated(NamedTuple):
    ridges: Tensor
    errors: Tensor  # (penalties, m)
    solve: Callable[[Tensor], tuple[Tensor, Tensor]]  # x and the intercept, for a ridge a target


class Shifter:
    """Makes dense copies of blocks. With an intercept, it takes a rough mean out of them."""

    def __init__(self, rows: Rows, intercept: bool) -> None:
        self.rows, self.intercept = rows, intercept
        self.shifts: tuple[Tensor, Tensor] | None = None
        if intercept and rows.can_sample:
            self._estimate(rows.sample(SAMPLED_ROWS))

    def _estimate(self, block: Block) -> None:
        _, A, b, w = block
        if len(A) and (w is None or w.any()):
            self.shifts = rough_mean(A, w), rough_mean(b, w)

    def pieces(self, block: Block, *, with_ones: bool = True) -> Iterator[Block]:
        for offset, A, b, w in block.split(self.rows.height()):
            A, ones = sparse.dense(A) if is_sparse(A) else A, int(self.intercept and with_ones)
            if self.intercept and self.shifts is None:
                self._estimate(Block(0, A, b, w))
            of_A, of_b = self.shifts or (0, 0)
            own = A.new_empty(len(A), ones + A.shape[1])
            own[:, :ones] = 1
            # float32 keeps the digits of a difference from a mean that is large beside the spread.
            torch.sub(A, of_A, out=own[:, ones:])
            yield Block(offset, own, b - of_b, None if w is None else w.clone())

    def unshifted(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """x as it will be returned, and the intercept that suits it."""
        own = x[self.intercept :].to(self.rows.dtype)
        if self.shifts is None:
            return own, x.new_zeros(x.shape[1])
        of_A, of_b = (shift.to(x.dtype) for shift in self.shifts)
        return own, x[0] + of_b - of_A @ own.to(x.dtype)


def gathered(
    shifter: Shifter, dealt: Iterable[tuple[int, Block]], by_gram: bool
) -> tuple[list[Summary], float]:
    """The summary of each fold that has rows, and the sum of all weights."""
    folds: dict[int, Gatherer] = {}
    weight = shifter.rows.zeros().real
    for label, block in dealt:
        for piece in shifter.pieces(block) if len(block.b) else ():
            folds.setdefault(label, Gatherer(by_gram)).add(piece)
            weight = weight + (len(piece.b) if piece.weights is None else piece.weights.sum())
    if not weight > 0:
        raise ValueError("there is no row with a weight above zero")
    return [folds[label].summary() for label in sorted(folds)], float(weight)


def _sizes(parts: list[Summary], intercept: bool) -> Tensor:
    """NaN or Inf for a column of [A b] that is not finite, or whose squares are not."""
    of_A = sum(part.A.abs().square().sum(0) for part in parts)
    of_b = sum(part.b.abs().square().sum(0) + part.rest for part in parts)
    return torch.cat([torch.as_tensor(of_A)[intercept:], torch.as_tensor(of_b)])


def validated(
    shifter: Shifter, parts: list[Summary], weight: float, grid: Grid, by_gram: bool
) -> Validated | None:
    """One part stands for leave-one-out. None if a Gram matrix is not enough, or if the data is not
    finite."""
    intercept = shifter.intercept
    if not _sizes(parts, intercept).sum().isfinite():
        return None
    if by_gram:
        total = Gram.of(*(torch.cat([part[i] for part in parts]) for i in (0, 1)))
        G = total.G[intercept:, intercept:].triu()
        largest = (G.abs().sum(0) + G.abs().sum(1)).max().minimum(G.diagonal().real.sum())
        whole, spectrum = None, spectrum_of_gram(total, intercept, largest)
        trained = (
            spectrum_of_gram(total.plus(Gram.of(*part[:2]), -1), intercept, largest)
            for part in parts
        )
    else:
        whole, largest = joined(parts), None
        spectrum = spectrum_of_rows(whole, intercept)
        trained = (spectrum_of_rows(others, intercept) for others in all_but_one(parts))
    ridges = grid(spectrum.squares)

    def is_resolved(own: Spectrum) -> bool:
        return largest is None or own.resolves(float(ridges.min()), largest)

    if not is_resolved(spectrum):
        return None
    if len(parts) == 1:
        like = spectrum.V.new_empty(0, dtype=shifter.rows.dtype)
        summed = LeaveOneOut(spectrum, ridges, weight, like, by_gram)
        for block in shifter.rows.blocks():
            for piece in shifter.pieces(block, with_ones=False):
                summed.add(piece)
        errors = summed.total
    else:
        errors = ridges.new_zeros(len(ridges), shifter.rows.m)
        for part, own in zip(parts, trained, strict=True):
            if not is_resolved(own):
                return None
            errors += _held_out(part, own, ridges)

    def solve(chosen: Tensor) -> tuple[Tensor, Tensor]:
        x = spectrum.solution(chosen) if whole is None else solved(whole, chosen, intercept)
        own, offset = shifter.unshifted(x)
        if spectrum.means is not None:  # which makes up for the rounding of x too
            offset = offset + spectrum.means[0] @ (x[1:] - own)
        return own, offset

    return Validated(ridges, errors / weight, solve)


def _held_out(part: Summary, trained: Spectrum, ridges: Tensor) -> Tensor:
    A, b = part.A, part.b
    if trained.means is not None:
        A, b = A[:, 1:] - A[:, :1] * trained.means[0], b - A[:, :1] * trained.means[1]
    rotated = Summary(A @ trained.V, b, part.rest)
    squares = trained.squares.unsqueeze(1)
    return torch.stack([rotated.objective(trained.pulls / (squares + ridge)) for ridge in ridges])


def solved(whole: Summary, chosen: Tensor, intercept: bool) -> Tensor:
    """By `lstsq`, whose errors are small beside each column and not only beside the largest."""
    n = whole.A.shape[1]
    x, penalised = (
        whole.b.new_empty(n, len(chosen)),
        torch.arange(n, device=chosen.device) >= intercept,
    )
    for ridge in chosen.unique():
        targets = chosen == ridge
        x[:, targets] = lstsq(whole.A, whole.b[:, targets], ridge=ridge * penalised).solution
    return x


def require_squares(rows: Rows, parts: list[Summary], intercept: bool) -> None:
    """For rows that cannot be read again. NaN spreads to the columns after its own."""
    try:
        require_finite(rows, _sizes(parts, intercept))
    except torch.linalg.LinAlgError as error:
        raise torch.linalg.LinAlgError(f"{error}. Squares that overflow count as Inf") from None
