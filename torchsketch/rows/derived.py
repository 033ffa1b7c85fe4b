"""Problems that are derived from another."""

from collections.abc import Iterator, Sequence

import numpy as np
from torch import Tensor

from .base import Rows
from .blocks import Block
from .products import product


class DerivedRows(Rows):
    """Passes everything on to another source."""

    def __init__(self, base: Rows) -> None:
        super().__init__(base.n, base.m, base.dtype, base.device, base.source)
        self.base = base
        self.products = base.products
        self.ridge = base.ridge
        self.batch = base.batch
        self.in_range = base.in_range

    @property
    def d(self) -> int | None:
        return self.base.d

    @property
    def has_weights(self) -> bool:
        return self.base.has_weights

    def blocks(self) -> Iterator[Block]:
        return self.base.blocks()

    def sample(self, count: int) -> Block:
        return self.base.sample(count)

    def are_zero(self, columns: np.ndarray) -> bool:
        return self.base.are_zero(columns)

    def member_name(self, index: int) -> str:
        return self.base.member_name(index)

    def sum_over_ranks(self, *tensors: Tensor) -> Sequence[Tensor]:
        return self.base.sum_over_ranks(*tensors)

    def gather_over_ranks(self, matrix: Tensor) -> Sequence[Tensor]:
        return self.base.gather_over_ranks(matrix)

    def agree(self, *tensors: Tensor) -> Sequence[Tensor]:
        return self.base.agree(*tensors)


class CountedRows(DerivedRows):
    """Counts the passes, for the report and for sources that allow only so many."""

    passes = 0

    @property
    def has_a_pass_left(self) -> bool:
        return self.passes < self.source.most_passes

    def blocks(self) -> Iterator[Block]:
        self.passes += 1
        return self.base.blocks()

    def stored_blocks(self) -> Iterator[Block]:
        self.passes += 1
        return self.base.stored_blocks()

    def whole(self) -> Block:
        self.passes += 1
        return self.base.whole()


class _WidenedRows(DerivedRows):
    def __init__(self, base: Rows) -> None:
        super().__init__(base)
        self.products = base.wide

    def stored_blocks(self) -> Iterator[Block]:
        return self.base.stored_blocks()

    def whole(self) -> Block:
        return self.base.whole()


def widened(rows: Rows) -> Rows:
    """The same problem with float64 products, in which those of float32 data are exact."""
    return rows if rows.products == rows.wide else _WidenedRows(rows)


class ResidualRows(DerivedRows):
    """Puts b - A x in the place of b."""

    def __init__(self, base: Rows, x: Tensor) -> None:
        super().__init__(base)
        self._x = x

    def blocks(self) -> Iterator[Block]:
        for block in self.base.small_blocks():
            yield block._replace(b=block.b - product(block.A, self._x))
