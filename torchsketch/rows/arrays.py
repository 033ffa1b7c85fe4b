"""Row blocks of tensors and arrays, converted a block at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..inputs import (
    Array,
    Chunked,
    as_array,
    converted,
    float_dtype,
    is_sparse,
    working_device,
)
from . import sparse
from .base import Rows
from .blocks import Block, block_height, to_host


def matrix_error(shape: tuple[int, ...]) -> ValueError:
    advice = "; for a single column, write A.reshape(-1, 1)" if len(shape) == 1 else ""
    return ValueError(f"A must be a matrix, with 2 dimensions, not of shape {shape}{advice}")


def check_shapes(A: Array, b: Array) -> None:
    if A.ndim != 2:
        raise matrix_error(tuple(A.shape))
    if b.ndim not in (1, 2) or b.shape[0] != A.shape[0]:
        raise ValueError(
            f"for A of shape {tuple(A.shape)}, b must have shape ({A.shape[0]},) or "
            f"({A.shape[0]}, m), not {tuple(b.shape)}"
        )


def is_vector(A: Array, b: Array) -> bool:
    """Whether b has no axis for its right-hand sides, by torch's rule. Checks the shapes."""
    if A.ndim < 2:
        raise matrix_error(tuple(A.shape))
    d, vector = A.shape[-2], b.ndim == 1 or tuple(b.shape) == tuple(A.shape[:-1])
    if b.ndim < 1 or b.shape[-1 if vector else -2] != d:
        raise ValueError(
            f"for A of shape {tuple(A.shape)}, b must have shape ({d},) or ({d}, m) after any "
            f"batch dimensions, not {tuple(b.shape)}"
        )
    return vector


def as_weights(weights: Any, d: int, device: torch.device) -> Tensor:
    """Weights of shape (..., d) in float64, with their gradient. Their values are not looked at."""
    array = weights if isinstance(weights, Tensor) else as_array("weights", weights)
    if (float_dtype(array) or torch.float64).is_complex:
        raise TypeError("weights must be real, not complex")
    w = converted(array, torch.float64, working_device(device))
    w = w.to_dense() if is_sparse(w) else w  # on a dense tensor it drops a tangent of `torch.func`
    if d != 1 and w.shape[-2:] == (d, 1):
        w = w.squeeze(-1)
    if w.shape[-1:] != (d,):
        raise ValueError(f"weights must have shape ({d},), not {tuple(array.shape)}")
    return w


def check_not_negative(name: str, t: Tensor) -> float:
    """Returns the largest entry."""
    low, high = torch.stack(t.aminmax()).tolist() if t.numel() else (0, 0)
    if not 0 <= low <= high < torch.inf:
        raise ValueError(f"{name} must be finite and not negative")
    return high


def local_weights(
    weights: Any, d: int, device: torch.device, *, later: bool = False
) -> Tensor | None:
    """The weights of one matrix. Their values are checked unless that is left for `later`."""
    if weights is None:
        return None
    w = as_weights(weights, d, device).detach()
    if w.ndim != 1:
        raise ValueError(f"weights must have shape ({d},), not {tuple(w.shape)}")
    if not later:
        check_not_negative("weights", w)
    return w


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
        self._A, self._b = A, b[:, None] if b.ndim == 1 else b  # type: ignore[index]
        super().__init__(A.shape[1], self._b.shape[1], dtype, working_device(device))
        self._weights, self.ridge = weights, ridge
        self.is_sparse = is_sparse(A)
        self.can_sample = not self.is_sparse and Chunked not in (type(A), type(b))

    @property
    def d(self) -> int:
        return self._A.shape[0]

    @property
    def has_weights(self) -> bool:
        return self._weights is not None

    def _converted(self, a: Array) -> Tensor:
        return converted(a, self.dtype, self.device)

    def _block(self, rows: slice) -> Block:
        weights = None if self._weights is None else self._weights[rows]
        A, b = self._converted(self._A[rows]), self._converted(self._b[rows])
        return Block(rows.start, A, b, weights)

    def whole(self) -> Block:
        return Block(0, self._converted(self._A), self._converted(self._b), self._weights)

    def _is_ready(self) -> bool:
        return all(
            isinstance(a, Tensor) and a.dtype == self.dtype and a.device == self.device
            for a in (self._A, self._b)
        )

    def in_memory(self) -> Block | None:
        fits = self._is_ready() or self.d <= max(self.height(), self.n)
        return self.whole() if fits and not self.is_sparse else None

    def blocks(self) -> Iterator[Block]:
        if self.is_sparse or self._is_ready():
            yield self.whole()
            return
        height = self.height()
        for at in range(0, self.d, height):
            yield self._block(slice(at, min(at + height, self.d)))

    def sample(self, count: int) -> Block:
        step = max(self.d // count, 1)
        return self._block(slice(0, self.d, step - 1 + step % 2))  # odd, against regular data

    def are_zero(self, columns: np.ndarray) -> bool:
        of_A, of_b = columns[columns < self.n], columns[columns >= self.n] - self.n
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
    place = tuple(map(int, np.unravel_index(index, shape)))
    return f"member {place[0] if len(place) == 1 else place} of the batch: " if shape else ""


class BatchRows(Rows):
    """Dense tensors, with the members of a batch of this `shape` along one first axis."""

    def __init__(self, block: Block, ridge: Tensor | None, shape: tuple[int, ...]) -> None:
        A, b = block.A, block.b
        super().__init__(A.shape[-1], b.shape[-1], A.dtype, A.device)
        self._block, self.ridge, self.shape, self.batch = block, ridge, shape, A.shape[:-2]

    @property
    def d(self) -> int:
        return self._block.A.shape[-2]

    @property
    def has_weights(self) -> bool:
        return self._block.weights is not None

    def member(self, index: int) -> str:
        return member_name(index, self.shape)

    def whole(self) -> Block:
        return self._block

    in_memory = whole

    def blocks(self) -> Iterator[Block]:
        yield self._block

    def are_zero(self, columns: np.ndarray) -> bool:
        """`columns` run on from member to member."""
        (used,) = to_host(torch.cat([t.any(-2) for t in self._block[1:3]], dim=-1))
        return not used.ravel()[columns].any()
