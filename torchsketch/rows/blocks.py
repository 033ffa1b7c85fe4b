"""A block of rows, and the way of small tensors to the host."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..inputs import is_sparse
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
    return [t.numpy(force=True) for t in packed(tensors, Tensor.cpu)]


def packed(tensors: Sequence[Tensor], move: Callable[[Tensor], Tensor]) -> list[Tensor]:
    """The tensors after one `move` of them all, in the widest of their precisions."""
    flat = torch.cat([t.reshape(-1) for t in tensors]) if len(tensors) > 1 else tensors[0]
    parts = move(flat.resolve_conj()).reshape(-1).split([t.numel() for t in tensors])
    return [
        (part if t.is_complex() else part.real).view(t.shape)
        for t, part in zip(tensors, parts, strict=True)
    ]
