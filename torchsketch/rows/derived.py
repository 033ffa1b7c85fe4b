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
        super().__init__(base.n, base.m, base.dtype, base.device)
        self.base, self.products, self.ridge = base, base.products, base.ridge
        self.units, self.in_range = base.units, base.in_range
        self.is_sparse, self.can_sample = base.is_sparse, base.can_sample
        self.most_passes, self.batch, self.is_shared = base.most_passes, base.batch, base.is_shared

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

    def member(self, index: int) -> str:
        return self.base.member(index)

    def combine(self, *tensors: Tensor, maximum: bool = False) -> Sequence[Tensor]:
        return self.base.combine(*tensors, maximum=maximum)

    def gather(self, T: Tensor, roots: Tensor) -> list[tuple[Tensor, Tensor]]:
        return self.base.gather(T, roots)

    def agree(self, *tensors: Tensor) -> Sequence[Tensor]:
        return self.base.agree(*tensors)


class CountedRows(DerivedRows):
    passes = 0

    def blocks(self) -> Iterator[Block]:
        self.passes += 1
        return self.base.blocks()

    def in_memory(self) -> Block | None:
        block = self.base.in_memory()
        self.passes += block is not None
        return block


def widened(rows: Rows) -> Rows:
    """The same problem with float64 products, in which float32 data is exact."""
    if rows.products == rows.wide:
        return rows
    wider = DerivedRows(rows)
    wider.products = rows.wide
    return wider


class ResidualRows(DerivedRows):
    """Puts b - A x in the place of b."""

    def __init__(self, base: Rows, x: Tensor) -> None:
        super().__init__(base)
        self._x = x

    def blocks(self) -> Iterator[Block]:
        for block in self.base.small_blocks():
            yield block._replace(b=block.b - product(block.A, self._x))
