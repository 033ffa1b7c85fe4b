"""A least-squares problem as a source of row blocks, and the problems derived from one."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..ops.precision import wide_dtype


class Block(NamedTuple):
    offset: int
    A: Tensor
    b: Tensor


def block_height(columns: int, dtype: torch.dtype, device: torch.device, d: int | None) -> int:
    """The rows in a block that has to be copied: cache-sized on a CPU, large on a GPU."""
    row_bytes = max(columns, 1) * dtype.itemsize
    if device.type == "cpu":
        return max(2**23 // row_bytes, 1)
    return max(min((d or 0) // 32, 2**29 // row_bytes), 2**25 // row_bytes, 1)


class Rows:
    """The rows of A, d x n, and of b, d x m, in one dtype and on one device.

    The solvers see nothing else of a problem. A block is only valid until the next is asked for.
    """

    def __init__(self, n: int, m: int, dtype: torch.dtype, device: torch.device) -> None:
        self.n, self.m, self.dtype, self.device = n, m, dtype, device
        self.wide, self.eps = wide_dtype(dtype), torch.finfo(dtype).eps

    @property
    def d(self) -> int | None:
        """The number of rows, which a stream knows only after a pass."""
        raise NotImplementedError

    def blocks(self, *, small: bool = False, sparse: bool = False) -> Iterator[Block]:
        """One pass. `small` asks for blocks that are cheap to copy; `sparse` allows sparse ones."""
        raise NotImplementedError

    def sample(self, count: int) -> Block | None:
        """Up to about `count` evenly spaced rows, if they can be had without a pass."""
        return None

    # Several processes may each hold some of the rows.

    @property
    def leads(self) -> bool:
        """Whether this is the process whose results count."""
        return True

    def combine(self, t: Tensor, *, maximum: bool = False) -> Tensor:
        """The sum, or the maximum, of `t` over the processes."""
        return t

    def agree(self, t: Tensor) -> Tensor:
        """The leading process's `t`.

        LAPACK need not give the same bits on every machine. So whatever steers a branch or goes
        into a pass comes through here.
        """
        return t

    def number(self, t: Tensor) -> float:
        return float(self.agree(t.double()))

    def zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=self.wide, device=self.device)

    def height(self) -> int:
        return block_height(self.n + self.m, self.dtype, self.device, self.d)


class DerivedRows(Rows):
    """Passes everything on to another source."""

    def __init__(self, base: Rows) -> None:
        super().__init__(base.n, base.m, base.dtype, base.device)
        self.base = base

    @property
    def d(self) -> int | None:
        return self.base.d

    def blocks(self, *, small: bool = False, sparse: bool = False) -> Iterator[Block]:
        return self.base.blocks(small=small, sparse=sparse)

    def sample(self, count: int) -> Block | None:
        return self.base.sample(count)

    @property
    def leads(self) -> bool:
        return self.base.leads

    def combine(self, t: Tensor, *, maximum: bool = False) -> Tensor:
        return self.base.combine(t, maximum=maximum)

    def agree(self, t: Tensor) -> Tensor:
        return self.base.agree(t)


class CountedRows(DerivedRows):
    passes = 0

    def blocks(self, *, small: bool = False, sparse: bool = False) -> Iterator[Block]:
        self.passes += 1
        return super().blocks(small=small, sparse=sparse)


class RidgeRows(DerivedRows):
    """Puts sqrt(ridge) I below A, and zeros below b."""

    def __init__(self, base: Rows, ridge: float) -> None:
        super().__init__(base)
        self._A = math.sqrt(ridge) * torch.eye(self.n, dtype=self.dtype, device=self.device)
        self._b = self._A.new_zeros(self.n, self.m)

    @property
    def d(self) -> int | None:
        return None if self.base.d is None else self.base.d + self.n

    def blocks(self, *, small: bool = False, sparse: bool = False) -> Iterator[Block]:
        yield from super().blocks(small=small, sparse=sparse)
        if self.leads:
            yield Block(self.base.d or 0, self._A, self._b)

    def sample(self, count: int) -> Block | None:
        top = super().sample(count)
        if top is None:
            return None
        share = math.sqrt(len(top.A) / self.base.d) if self.base.d else 1.0
        return Block(0, torch.cat([top.A, share * self._A]), torch.cat([top.b, self._b]))


class RescaledRows(DerivedRows):
    """Divides each column of A and of b by its unit, a power of two."""

    def __init__(self, base: Rows, column_units: Tensor, rhs_units: Tensor) -> None:
        super().__init__(base)
        self.column_units, self.rhs_units = column_units, rhs_units
        self._factors = [(1 / u).to(self.dtype.to_real()) for u in (column_units, rhs_units)]

    def _rescaled(self, block: Block) -> Block:
        return Block(block.offset, block.A * self._factors[0], block.b * self._factors[1])

    def blocks(self, *, small: bool = False, sparse: bool = False) -> Iterator[Block]:
        return map(self._rescaled, super().blocks(small=True))

    def sample(self, count: int) -> Block | None:
        block = super().sample(count)
        return None if block is None else self._rescaled(block)


class ResidualRows(DerivedRows):
    """Puts b - A x in the place of b."""

    def __init__(self, base: Rows, x: Tensor) -> None:
        super().__init__(base)
        self._x = x

    def blocks(self, *, small: bool = False, sparse: bool = False) -> Iterator[Block]:
        for offset, A, b in super().blocks(small=True):
            yield Block(offset, A, (b - A.to(self.wide) @ self._x).to(self.dtype))
