"""A least-squares problem as a source of row blocks."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..inputs import is_sparse
from ..ops.precision import wide_dtype
from . import sparse


class Block(NamedTuple):
    offset: int
    A: Tensor  # dense or CSR
    b: Tensor
    weights: Tensor | None = None  # float64; a row of weight zero may hold anything

    def weighted(self, dtype: torch.dtype) -> "Block":
        """The same problem in `dtype` with no weights: each row times the root of its own."""
        roots = None if self.weights is None else self.weights.sqrt()
        return Block(self.offset, _times(self.A, roots, dtype), _times(self.b, roots, dtype))

    def split(self, height: int) -> Iterator["Block"]:
        d = self.A.shape[-2]
        if d <= height:
            yield self
            return
        parts = sparse.split(self.A, height) if is_sparse(self.A) else self.A.split(height, -2)
        for at, A in zip(range(0, d, height), parts, strict=True):
            rows = slice(at, at + height)
            weights = None if self.weights is None else self.weights[..., rows]
            yield Block(self.offset + at, A, self.b[..., rows, :], weights)


def _times(t: Tensor, roots: Tensor | None, dtype: torch.dtype) -> Tensor:
    if is_sparse(t):
        return sparse.scaled(t, dtype, by_row=roots)
    if roots is None:
        return t.to(dtype)
    roots = roots.unsqueeze(-1)
    return (t * roots.to(dtype.to_real())).to(dtype).masked_fill_(roots == 0, 0)


def block_height(columns: int, dtype: torch.dtype, device: torch.device, d: int | None) -> int:
    """The rows in a block that has to be copied: cache-sized on a CPU, large on a GPU."""
    row_bytes = max(columns, 1) * dtype.itemsize
    if device.type == "cpu":
        return max(2**23 // row_bytes, 1)
    return max(min(-(-(d or 0) // 16), 2**30 // row_bytes), 2**25 // row_bytes, 1)


def to_host(*tensors: Tensor) -> list[np.ndarray]:
    """The one way to the host, which waits for the device once."""
    if tensors[0].is_cpu:
        return [t.numpy(force=True).copy() for t in tensors]
    return [t.numpy() for t in packed(tensors, Tensor.cpu)]


def packed(tensors: Sequence[Tensor], move: Callable[[Tensor], Tensor]) -> list[Tensor]:
    """The tensors after one `move` of them all, in the widest of their precisions."""
    flat = torch.cat([t.reshape(-1) for t in tensors]) if len(tensors) > 1 else tensors[0]
    parts = move(flat.resolve_conj()).reshape(-1).split([t.numel() for t in tensors])
    return [
        (part if t.is_complex() else part.real).view(t.shape)
        for t, part in zip(tensors, parts, strict=True)
    ]


class Rows:
    """The problem min sum(weights |A x - b|^2) + sum(ridge |x|^2), for A d x n and b d x m.

    The solvers see nothing else of it. A block is only valid until the next is asked for.
    """

    ridge: Tensor | None = None  # (n,), in float64
    units: tuple[Tensor, Tensor] | None = None  # what the columns of A and b were divided by
    in_range = False  # the data is known to be finite, and safe to square
    is_sparse = False
    can_sample = False  # rows can be had, and columns looked at, without a pass
    most_passes: int | None = None  # where a pass is dear, or can be made only once
    is_shared = False  # among processes
    batch: tuple[int, ...] = ()  # of the blocks, with at most one dimension

    def __init__(self, n: int, m: int, dtype: torch.dtype, device: torch.device) -> None:
        self.n, self.m, self.device = n, m, device
        self.dtype = dtype  # of the caller's data, and of the solution
        self.products = dtype  # of sketches and Gram matrices
        self.wide, self.eps = wide_dtype(dtype), torch.finfo(dtype).eps

    @property
    def d(self) -> int | None:
        """The number of rows, which a stream knows only after a pass."""
        raise NotImplementedError

    @property
    def has_weights(self) -> bool:
        """Whether any block so far had weights, which can make a product underflow."""
        return False

    def blocks(self) -> Iterator[Block]:
        """One pass, in blocks as large as can be had without a copy."""
        raise NotImplementedError

    def in_memory(self) -> Block | None:
        """All rows as one dense block, if that takes no large copy."""
        return None

    def member(self, index: int) -> str:
        """How an error begins that is about this member of the batch."""
        return ""

    def sample(self, count: int) -> Block:
        """At least `count` evenly spaced rows, if `can_sample`."""
        raise NotImplementedError

    def are_zero(self, columns: np.ndarray) -> bool:
        """Whether these columns of [A b] are known, without a pass, to hold only zeros."""
        return False

    # Several processes may each hold some of the rows.

    def combine(self, *tensors: Tensor, maximum: bool = False) -> Sequence[Tensor]:
        """Their sums, or their maxima, over the processes."""
        return tensors

    def gather(self, T: Tensor, roots: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Every process's triangle, of at most n + 1 rows, and its units."""
        return [(T, roots)]

    def agree(self, *tensors: Tensor) -> Sequence[Tensor]:
        """The leading process's. LAPACK need not give the same bits on every machine."""
        return tensors

    @property
    def rounding(self) -> float:
        return torch.finfo(self.products).eps

    def zeros(self, *shape: int) -> Tensor:
        return torch.zeros(self.batch + shape, dtype=self.wide, device=self.device)

    def height(self) -> int:
        return block_height(self.n + self.m, self.products, self.device, self.d)

    def dense_blocks(self, height: int | None) -> Iterator[Block]:
        """One pass, in blocks of at most so many rows."""
        for block in self.blocks():
            if is_sparse(block.A):
                parts = block.split(height or self.height())
                yield from (part._replace(A=sparse.dense(part.A)) for part in parts)
            else:
                yield from block.split(height) if height else [block]

    def small_blocks(self, *, dense: bool = False) -> Iterator[Block]:
        """One pass, in blocks that are cheap to copy. Sparse ones are, unless made `dense`."""
        if dense:
            yield from self.dense_blocks(self.height())
            return
        for block in self.blocks():
            yield from [block] if is_sparse(block.A) else block.split(self.height())
