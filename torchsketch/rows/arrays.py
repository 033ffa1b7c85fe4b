"""Rows of tensors and arrays, converted a block at a time, and those of a batch."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..inputs import Array, Chunked, converted, is_sparse, working_device
from ..plan import Source
from . import sparse, tensor_gram
from .arguments import check_shapes
from .base import Rows
from .blocks import Block, block_height
from .host import to_host


class ArrayRows(Rows):
    """Rows of arrays that can be sliced. A tensor that needs no conversion is one block."""

    def __init__(
        self,
        A: Array,
        b: Array,
        dtype: torch.dtype,
        device: torch.device,
        weights: Tensor | None = None,
        ridge: Tensor | None = None,
    ) -> None:
        check_shapes(A, b)
        if isinstance(b, Tensor) and is_sparse(b):
            b = sparse.dense(b)
        self._A = A
        self._b = b[:, None] if b.ndim == 1 else b  # type: ignore[index]
        self.weights = weights
        self.ridge = ridge
        super().__init__(A.shape[1], self._b.shape[1], dtype, working_device(device), Source.TENSOR)
        self.source = self._kind_of_source()

    def _kind_of_source(self) -> Source:
        if is_sparse(self._A):
            return Source.SPARSE
        if self._is_ready() or self.d <= max(self.height(), self.n):  # or a copy is small
            return Source.TENSOR
        is_chunked = isinstance(self._A, Chunked) or isinstance(self._b, Chunked)
        return Source.DISK if is_chunked else Source.ARRAY

    def _is_ready(self) -> bool:
        return all(
            isinstance(a, Tensor) and a.dtype == self.dtype and a.device == self.device
            for a in (self._A, self._b)
        )

    @property
    def d(self) -> int:
        return self._A.shape[0]

    @property
    def has_weights(self) -> bool:
        return self.weights is not None

    def _converted(self, a: Array) -> Tensor:
        return converted(a, self.dtype, self.device)

    def _block(self, rows: slice) -> Block:
        A = self._converted(self._A[rows])
        b = self._converted(self._b[rows])
        weights = None if self.weights is None else self.weights[rows]
        return Block(A, b, weights, rows.start)

    def whole(self) -> Block:
        return Block(self._converted(self._A), self._converted(self._b), self.weights)

    def blocks(self) -> Iterator[Block]:
        if self.is_sparse or self._is_ready():
            yield self.whole()
            return
        height = self.height()
        for first in range(0, self.d, height):
            yield self._block(slice(first, min(first + height, self.d)))

    def stored_blocks(self) -> Iterator[Block]:
        A, b = self._A, self._b
        if isinstance(A, Tensor) and isinstance(b, Tensor) and self.dtype == torch.float32:
            block = Block(A, b, self.weights)
            if b.is_floating_point() and b.device == A.device and tensor_gram.takes(block):
                return iter([block])
        return self.blocks()

    def sample(self, count: int) -> Block:
        step = max(self.d // count, 1)
        odd_step = step if step % 2 else step - 1  # against data that repeats
        return self._block(slice(0, self.d, odd_step))

    def are_zero(self, columns: np.ndarray) -> bool:
        of_A = columns[columns < self.n]
        of_b = columns[columns >= self.n] - self.n
        return _are_zero(self._A, of_A) and _are_zero(self._b, of_b)


def _are_zero(a: Array, columns: np.ndarray) -> bool:
    if not len(columns):
        return True
    if not isinstance(a, Tensor):
        return isinstance(a, np.ndarray) and not any(a[:, j].any() for j in columns)
    chosen = torch.from_numpy(columns).to(a.device)
    if is_sparse(a):
        return not (torch.isin(a.col_indices(), chosen) & (a.values() != 0)).any()
    parts = a.split(block_height(len(columns), a.dtype, a.device, len(a)))
    return not torch.stack([part.index_select(1, chosen).any() for part in parts]).any()


def member_name(index: int, shape: tuple[int, ...]) -> str:
    """How an error begins that is about one member of a batch of this shape."""
    if not shape:
        return ""
    place = tuple(map(int, np.unravel_index(index, shape)))
    return f"member {place[0] if len(place) == 1 else place} of the batch: "


class BatchRows(Rows):
    """Dense tensors, with the members of a batch of this `shape` along one first axis."""

    def __init__(self, block: Block, ridge: Tensor | None, shape: tuple[int, ...]) -> None:
        A = block.A
        super().__init__(A.shape[-1], block.b.shape[-1], A.dtype, A.device, Source.TENSOR)
        self._block = block
        self.ridge = ridge
        self.shape = shape
        self.batch = A.shape[:-2]

    @property
    def d(self) -> int:
        return self._block.height

    @property
    def has_weights(self) -> bool:
        return self._block.weights is not None

    def member_name(self, index: int) -> str:
        return member_name(index, self.shape)

    def whole(self) -> Block:
        return self._block

    def blocks(self) -> Iterator[Block]:
        yield self._block

    def are_zero(self, columns: np.ndarray) -> bool:
        """`columns` run on from member to member."""
        is_used = torch.cat([self._block.A.any(-2), self._block.b.any(-2)], -1)
        (on_host,) = to_host(is_used)
        return not on_host.ravel()[columns].any()
