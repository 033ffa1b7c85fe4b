"""A block of rows of a least-squares problem."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..inputs import is_sparse
from . import sparse

# A block that has to be copied stays in a CPU's cache.
_CPU_BLOCK_BYTES = 2**23
# On a GPU it is a share of A, within limits: enough to keep it busy, and little of its memory.
_GPU_BLOCKS = 16
_LEAST_GPU_BLOCK_BYTES = 2**25
_MOST_GPU_BLOCK_BYTES = 2**30


class Block(NamedTuple):
    """The dense tensors may have batch dimensions in front of these shapes."""

    A: Tensor  # (rows, n), dense or CSR
    b: Tensor  # (rows, m)
    weights: Tensor | None = None  # (rows,) in float64. A row of weight zero may hold anything
    offset: int = 0  # the number of its first row among all

    @classmethod
    def of_matrix(cls, A: Tensor, weights: Tensor | None = None) -> "Block":
        """With no right-hand side."""
        no_b = torch.empty((*A.shape[:-1], 0), dtype=A.dtype, device=A.device)
        return cls(A, no_b, weights)

    @property
    def height(self) -> int:
        return self.A.shape[-2]

    def dense(self) -> "Block":
        return self._replace(A=sparse.dense(self.A)) if is_sparse(self.A) else self

    def to(self, dtype: torch.dtype) -> "Block":
        if self.A.dtype == self.b.dtype == dtype:
            return self
        return self._replace(A=self.A.to(dtype), b=self.b.to(dtype))

    def clone(self) -> "Block":
        weights = None if self.weights is None else self.weights.clone()
        return Block(self.A.clone(), self.b.clone(), weights, self.offset)

    def weighted(self, dtype: torch.dtype) -> "Block":
        """The same problem in `dtype` with no weights: each row times the root of its own."""
        sqrt_weights = None if self.weights is None else self.weights.sqrt()
        A = _times_rows(self.A, sqrt_weights, dtype)
        b = _times_rows(self.b, sqrt_weights, dtype)
        return Block(A, b, None, self.offset)

    def select(self, index: Tensor | slice) -> "Block":
        """Some rows of one matrix. A sparse one takes no mask."""
        weights = None if self.weights is None else self.weights[index]
        A = sparse.select(self.A, index) if is_sparse(self.A) else self.A[index]
        return Block(A, self.b[index], weights)

    def split(self, height: int) -> Iterator["Block"]:
        if self.height <= height:
            yield self
            return
        parts = sparse.split(self.A, height) if is_sparse(self.A) else self.A.split(height, -2)
        for first, A in zip(range(0, self.height, height), parts, strict=True):
            rows = slice(first, first + height)
            weights = None if self.weights is None else self.weights[..., rows]
            yield Block(A, self.b[..., rows, :], weights, self.offset + first)


def _times_rows(t: Tensor, factors: Tensor | None, dtype: torch.dtype) -> Tensor:
    """A row whose factor is zero becomes zero, whatever it held."""
    if is_sparse(t):
        return sparse.scaled(t, dtype, factors)
    if factors is None:
        return t.to(dtype)
    factors = factors.unsqueeze(-1)
    scaled = t * factors.to(dtype.to_real())
    return scaled.to(dtype).masked_fill_(factors == 0, 0)


def joined(blocks: Sequence[Block]) -> Block:
    """Dense blocks, one below the other."""
    if len(blocks) == 1:
        return blocks[0]
    A = torch.cat([block.A for block in blocks], -2)
    b = torch.cat([block.b for block in blocks], -2)
    if all(block.weights is None for block in blocks):
        return Block(A, b)
    return Block(A, b, torch.cat([_weights_or_ones(block) for block in blocks], -1))


def _weights_or_ones(block: Block) -> Tensor:
    if block.weights is not None:
        return block.weights
    return block.b.new_ones(block.b.shape[:-1], dtype=torch.float64)


def block_height(columns: int, dtype: torch.dtype, device: torch.device, d: int | None) -> int:
    """The rows in a block that has to be copied."""
    row_bytes = max(columns, 1) * dtype.itemsize
    if device.type == "cpu":
        return max(_CPU_BLOCK_BYTES // row_bytes, 1)
    share = -(-(d or 0) // _GPU_BLOCKS)
    most = _MOST_GPU_BLOCK_BYTES // row_bytes
    least = _LEAST_GPU_BLOCK_BYTES // row_bytes
    return max(min(share, most), least, 1)
