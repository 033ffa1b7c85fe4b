"""The summary of a set of rows. Streams, process groups, folds and PCA are all built on it.

    summary = Summary(rows, Form.GRAM, keeps_mean=True)
    for block in rows.blocks():
        summary.add(block)
    summary.merge(another)
    moments = summary.moments()

`moments.scatter` is of the centred rows, and `moments.uncentred()` of the rows as they were given.
Either gives a solution by its triangle, and a spectrum by `factors/spectrum.py`.
"""

from collections.abc import Iterable
from enum import Enum, auto
from typing import NamedTuple

import torch

from ..inputs import is_sparse
from ..ops import has_tsqr_kernel
from ..plan import Source
from ..rows import Block, Rows, joined
from .columns import ColumnScale
from .gram import Gram
from .gram_guard import GramGuard
from .moments import Moments, gram_moments, merge_moments, shifts_in_kernel, triangle_moments
from .tsqr import ROWS_A_COLUMN, Triangle, merge_triangles

# Summarising a block costs n^2 or n^3 beside its rows, so small ones wait until they have
# max(_LEAST_ROWS, _LEAST_ROWS_A_COLUMN n) rows together.
_LEAST_ROWS = 256
_LEAST_ROWS_A_COLUMN = 4
# A sparse Gram matrix is made of plain sums. Under a guard they have at most
# max(this, ROWS_A_COLUMN n) terms, and so an error far below the square of float32's cut-off.
_SPARSE_ROWS = 4096


class Form(Enum):
    TRIANGLE = auto()  # by TSQR, for any data
    GRAM = auto()  # in a third of the time, with the square of the condition number in its error


class _Part(NamedTuple):
    level: int  # it stands for about 2^level blocks
    moments: Moments


class Summary:
    """Takes rows like those of `like`, whose `products` are those of a Gram matrix.

    While it has fewer rows than columns it keeps the rows, and its moments are a short triangle in
    either form. With a `guard`, a Gram matrix gives way to a triangle as soon as it has to. With
    `may_round`, it may be that of rows within rounding of these, which a GPU makes far sooner.
    """

    def __init__(
        self,
        like: Rows,
        form: Form,
        *,
        keeps_mean: bool = False,
        guard: GramGuard | None = None,
        may_round: bool = False,
    ) -> None:
        self.form = form
        self._like = like
        self._keeps_mean = keeps_mean
        self._guard = guard
        self._may_round = may_round
        self._parts: list[_Part] = []
        self._pending: list[Block] = []
        self._pending_rows = 0
        self._least_rows = max(_LEAST_ROWS, _LEAST_ROWS_A_COLUMN * like.n)

    @classmethod
    def merged(cls, summaries: Iterable["Summary"]) -> "Summary":
        """A new one, of the rows of them all."""
        first, *others = summaries
        total = cls(first._like, first.form, keeps_mean=first._keeps_mean)
        for summary in (first, *others):
            total.merge(summary)
        total.compact()
        return total

    def add(self, block: Block) -> None:
        """Keeps no reference to the block."""
        if block.height >= self._least_rows or (is_sparse(block.A) and self._has_gram()):
            self._summarise(block)
        elif block.height:
            self._keep(block.clone().to(self._like.dtype))

    def add_at_once(self, block: Block) -> None:
        """Without waiting for more, so that the moments are in this form however few the rows."""
        self._summarise(block)

    def merge(self, other: "Summary") -> None:
        """Takes the rows of another, which is left as it is."""
        if other.form is Form.TRIANGLE:
            self.change_to_triangle()
        for level, moments in other._parts:
            self._push(moments.as_triangle() if self.form is Form.TRIANGLE else moments, level)
        for block in other._pending:
            self._keep(block)

    def flush(self) -> None:
        """Summarises the rows that wait, however few they are."""
        blocks = self._pending
        self._pending = []
        self._pending_rows = 0
        if self.form is Form.TRIANGLE:
            blocks = [block.dense() for block in blocks]
        dense = [block for block in blocks if not is_sparse(block.A)]
        if dense:
            self._summarise(joined(dense))
        for block in blocks:
            if is_sparse(block.A):
                self._summarise(block)

    def compact(self) -> None:
        """Leaves one triangle or Gram matrix, or else fewer rows than columns."""
        if not self._parts and self._pending_rows < max(self._like.n, 1):
            return
        self.flush()
        total = merge_moments([part.moments for part in self._parts])
        self._parts = [_Part(self._parts[0].level, total)]

    def moments(self) -> Moments:
        """Of all rows so far. More may follow."""
        self.compact()
        if self._parts:
            return self._parts[0].moments
        blocks = [block.dense() for block in self._pending] or [self._like.empty_block()]
        return triangle_moments(joined(blocks), self._keeps_mean)

    def change_to_triangle(self) -> None:
        self.form = Form.TRIANGLE
        self._parts = [_Part(level, moments.as_triangle()) for level, moments in self._parts]

    def _has_gram(self) -> bool:
        return self.form is Form.GRAM and bool(self._parts)

    def _keep(self, block: Block) -> None:
        self._pending.append(block)
        self._pending_rows += block.height
        if self._pending_rows >= self._least_rows:
            self.flush()

    def _summarise(self, block: Block) -> None:
        if self.form is Form.TRIANGLE:
            for piece in block.split(self._triangle_height(block)):
                self._push(triangle_moments(piece.dense().to(self._like.dtype), self._keeps_mean))
            return
        for piece in block.split(self._gram_height(block)):
            if self.form is Form.GRAM and self._add_to_gram(piece):
                continue
            self.change_to_triangle()
            self._summarise(piece)

    def _triangle_height(self, block: Block) -> int:
        like = self._like
        needs_copy = self._keeps_mean or is_sparse(block.A) or block.A.dtype != like.dtype
        if needs_copy or not has_tsqr_kernel(like.n, like.m, like.dtype, like.device):
            return max(like.height(), ROWS_A_COLUMN * like.n)
        return block.height

    def _gram_height(self, block: Block) -> int:
        if is_sparse(block.A):
            is_guarded = self._guard is not None
            return max(_SPARSE_ROWS, ROWS_A_COLUMN * self._like.n) if is_guarded else block.height
        if self._keeps_mean and not shifts_in_kernel(block):
            return max(self._like.height(), self._least_rows)
        return block.height

    def _add_to_gram(self, block: Block) -> bool:
        """False, with nothing changed, if the guard refuses."""
        if self._guard is not None and not self._guard.takes_weights(block.weights):
            return False
        own = gram_moments(block, self._keeps_mean, self._like.products, self._may_round)
        total = merge_moments([*(part.moments for part in self._parts), own])
        if self._guard is not None and not self._guard.resolves(total):
            return False
        self._parts = [_Part(0, total)]
        return True

    def _push(self, moments: Moments, level: int = 0) -> None:
        """Triangles merge in a tree, so that rounding grows only with the log of their number."""
        while self._parts and (self.form is Form.GRAM or self._parts[-1].level <= level):
            last = self._parts.pop()
            moments = merge_moments([last.moments, moments])
            level = max(last.level + 1, level)
        self._parts.append(_Part(level, moments))


def summarise(
    rows: Rows,
    form: Form,
    *,
    keeps_mean: bool = False,
    guard: GramGuard | None = None,
    may_round: bool = False,
) -> Moments:
    """One pass, without the ridge. Over a process group, no mean is kept."""
    is_group = rows.source is Source.GROUP
    summary = Summary(
        rows, form, keeps_mean=keeps_mean and not is_group, guard=guard, may_round=may_round
    )
    for block in rows.stored_blocks() if form is Form.GRAM else rows.blocks():
        summary.add(block)
    if not is_group:
        return summary.moments()
    gram = _gram_over_ranks(rows, summary) if form is Form.GRAM else None
    return Moments(None, gram or _triangle_over_ranks(rows, summary))


def triangle_of_rows(rows: Rows) -> Triangle:
    """One pass of TSQR, without the ridge."""
    triangle = summarise(rows, Form.TRIANGLE).scatter
    assert isinstance(triangle, Triangle)
    return triangle


def _gram_over_ranks(rows: Rows, summary: Summary) -> Gram | None:
    """None if the guard of any rank made it change to a triangle."""
    summary.flush()
    own = summary.moments().scatter
    if not isinstance(own, Gram):
        own = Gram.of(rows.empty_block(), rows.wide)
    has_changed = own.b_squares.new_full((), summary.form is Form.TRIANGLE)
    *sums, changes = rows.sum_over_ranks(*own, has_changed)
    return None if changes else Gram(*sums)


def _triangle_over_ranks(rows: Rows, summary: Summary) -> Triangle:
    own = summary.moments().as_triangle().scatter
    assert isinstance(own, Triangle)
    padding = own.T.new_zeros(rows.n + 1 - len(own.T), rows.n + rows.m)
    message = torch.cat([own.T, padding, own.scale.sqrt.unsqueeze(0)])
    everyone = rows.gather_over_ranks(message)
    return merge_triangles([Triangle(M[:-1], ColumnScale(M[-1].real), rows.n) for M in everyone])
