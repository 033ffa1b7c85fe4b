"""What a ridge fit needs of a set of rows: a few rows that stand for them, and their spectrum.

Everything is in float64, with the weights applied. With an intercept, the first column is that of
the ones, and the others have had a first estimate of their means taken out.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..factors.factor import norms
from ..factors.fold import triangle_of
from ..ops.lapack import accurate_svd
from ..rows import Block, block_sums

_EPS = 2.0**-52
# A Gram matrix will do for float32 data while no penalised square is below this share of the
# largest. x is then within 1e-8.
GRAM_RANGE = 2e-8
# Roundings, for each root of a column, below which a direction counts as none.
_NOISE = 8
# Rows for each column that are gathered before they are summarised, which costs the cube of n.
_GATHERED = 4


class Summary(NamedTuple):
    """Rows with the same objective as a set of them, but for a constant."""

    A: Tensor
    b: Tensor
    rest: Tensor  # (m,): that constant

    def objective(self, x: Tensor) -> Tensor:
        return norms(self.b - self.A @ x) ** 2 + self.rest


def joined(parts: list[Summary]) -> Summary:
    """By the fold, where that leaves fewer rows."""
    A, b = (torch.cat([part[i] for part in parts]) for i in (0, 1))
    rest = torch.stack([part.rest for part in parts]).sum(0)
    if len(A) <= A.shape[1]:
        return Summary(A, b, rest)
    small = triangle_of(Block(0, A, b))
    T = small.T * small.roots * small.roots
    return Summary(T[:-1, : small.n], T[:-1, small.n :], rest + T[-1, small.n :].real ** 2)


def all_but_one(parts: list[Summary], others: tuple[Summary, ...] = ()) -> Iterator[Summary]:
    """For each part in turn, all the others. k parts take about 2 k joins of halves."""
    if len(parts) == 1:
        yield others[0]
        return
    halves = parts[: len(parts) // 2], parts[len(parts) // 2 :]
    for own, rest in (halves, halves[::-1]):
        yield from all_but_one(own, (joined([*others, *rest]),))


class Gram(NamedTuple):
    G: Tensor  # whose upper triangle counts
    sums: Tensor  # A^H b, and below it the squares of b

    @classmethod
    def of(cls, A: Tensor, b: Tensor, weights: Tensor | None = None) -> "Gram":
        wide = torch.promote_types(A.dtype, torch.float64)
        G, sums = block_sums(Block(0, A, b, weights), None, None, True, wide, True)
        assert G is not None
        return cls(G, sums)

    def plus(self, other: "Gram", sign: int = 1) -> "Gram":
        return Gram(self.G.add(other.G, alpha=sign), self.sums.add(other.sums, alpha=sign))

    def summary(self) -> Summary:
        """By Cholesky, after a shift that is as small as the rounding."""
        squares = self.G.diagonal().real
        shifted = self.G + (squares * (_NOISE * _EPS * len(squares) ** 0.5) + (squares == 0)).diag()
        R, failed = torch.linalg.cholesky_ex(shifted, upper=True)
        z = torch.linalg.solve_triangular(R.mH, self.sums[:-1], upper=False)
        rest = (self.sums[-1].real - norms(z) ** 2).clamp(min=0)
        return Summary(R * (squares > 0), z, rest.where(failed == 0, torch.nan))


class Gatherer:
    """Takes the rows of one fold as they come. It holds no more numbers than it was given."""

    def __init__(self, by_gram: bool) -> None:
        self._by_gram, self._waiting, self._count = by_gram, list[Block](), 0
        self._gram: Gram | None = None
        self._tree: list[tuple[int, Summary]] = []

    def add(self, block: Block) -> None:
        """Keeps the block, which must be the caller's to give."""
        self._waiting.append(block)
        self._count += len(block.A)
        if self._count >= max(
            _GATHERED * block.A.shape[1] * (not self._by_gram), block.A.shape[1], 256
        ):
            self._summarise()

    def _taken(self) -> Block:
        blocks, self._waiting, self._count = self._waiting, [], 0
        if len(blocks) == 1:
            return blocks[0]
        weights = [
            A.new_ones(len(A), dtype=torch.float64) if w is None else w for _, A, _, w in blocks
        ]
        A, b = torch.cat([one.A for one in blocks]), torch.cat([one.b for one in blocks])
        return Block(
            0, A, b, torch.cat(weights) if any(one.weights is not None for one in blocks) else None
        )

    def _summarise(self) -> None:
        block = self._taken()
        if self._by_gram and (self._gram is not None or len(block.A) >= block.A.shape[1]):
            own = Gram.of(*block[1:])
            self._gram = own if self._gram is None else self._gram.plus(own)
            return
        _, A, b, _ = block.weighted(torch.promote_types(block.A.dtype, torch.float64))
        level, part = 0, joined([Summary(A, b, b.real.new_zeros(b.shape[1]))])
        while self._tree and self._tree[-1][0] == level:  # a tree keeps the rounding low
            level, part = level + 1, joined([self._tree.pop()[1], part])
        self._tree.append((level, part))

    def summary(self) -> Summary:
        if self._waiting:
            self._summarise()
        return (
            joined([part for _, part in self._tree]) if self._gram is None else self._gram.summary()
        )


class Spectrum(NamedTuple):
    """A = U diag(sigma) V^H for the centred rows, but for what is only rounding."""

    squares: Tensor  # of sigma
    V: Tensor
    pulls: Tensor  # sigma U^H b
    means: tuple[Tensor, Tensor] | None  # of A and b, beyond their shifts
    least: Tensor  # the least square, or zero if a direction was dropped

    def solution(self, ridge: Tensor | float) -> Tensor:
        """With its intercept first, if it has one. `ridge` is a number, or one a target."""
        x = self.V @ (self.pulls / (self.squares.unsqueeze(1) + ridge))
        return (
            x if self.means is None else torch.cat([(self.means[1] - self.means[0] @ x)[None], x])
        )

    def resolves(self, ridge: float, largest: Tensor) -> bool:
        """Whether a Gram matrix, whose norm was `largest`, is fine enough for this penalty."""
        return bool(self.least + ridge >= GRAM_RANGE * largest)


def _cut(
    squares: Tensor, V: Tensor, pulls: Tensor, means: tuple[Tensor, Tensor] | None, noise: Tensor
) -> Spectrum:
    kept = squares > noise
    whole = kept.all() & (len(squares) == len(V))
    least = torch.cat([squares, squares.new_full((1,), torch.inf)]).min().where(whole, 0)
    return Spectrum(squares[kept], V[:, kept], pulls[kept], means, least)


def spectrum_of_rows(rows: Summary, intercept: bool) -> Spectrum:
    A, b, means = rows.A, rows.b, None
    noise = (_NOISE * _EPS) ** 2 * A.shape[1] * (norms(A[:, intercept:]) ** 2).max()
    if intercept:
        ones, A = A[:, :1], A[:, 1:]
        shares = (ones.mH / norms(ones) ** 2).nan_to_num()[0]
        means = shares @ A, shares @ b
        A, b = A - ones * means[0], b - ones * means[1]
    # With the columns in falling order, small singular values keep their own accuracy.
    order = norms(A).argsort(descending=True)
    U, sigma, Vh = accurate_svd(A[:, order])
    V = Vh.mH[order.argsort()]
    # Rounding in a direction goes with the columns that take part in it.
    own = (
        (_NOISE * _EPS) ** 2
        * A.shape[1]
        * norms(V * norms(rows.A[:, intercept:]).unsqueeze(1)) ** 2
    )
    return _cut(sigma**2, V, sigma.unsqueeze(1) * (U.mH @ b), means, own.minimum(noise))


def spectrum_of_gram(gram: Gram, intercept: bool, largest: Tensor) -> Spectrum:
    G, pulls, means = gram.G, gram.sums[:-1], None
    if intercept:
        weight = G[0, 0].real.clamp(min=torch.finfo(torch.float64).tiny)
        means, sums = (G[0, 1:] / weight, pulls[0] / weight), G[0, 1:].conj()
        G, pulls = G[1:, 1:] - sums.outer(means[0]), pulls[1:] - sums.outer(means[1])
    squares, V = torch.linalg.eigh(G, UPLO="U")
    return _cut(squares, V, V.mH @ pulls, means, 2 * _NOISE * _EPS * len(G) ** 0.5 * largest)
