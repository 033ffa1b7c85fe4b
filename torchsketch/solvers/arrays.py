"""Row blocks of tensors and arrays, converted a block at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..ops.precision import acc_dtype
from ..sketches.arguments import SPARSE_LAYOUTS
from .rows import Block, Rows

Array = Tensor | np.ndarray

_NUMPY_DTYPES = {
    torch.float32: np.float32,
    torch.float64: np.float64,
    torch.complex64: np.complex64,
    torch.complex128: np.complex128,
}


def as_array(name: str, value: Any) -> Array:
    """A detached tensor, dense or CSR, or a NumPy array of numbers that torch cannot share."""
    if isinstance(value, Tensor):
        if hasattr(value, "placements"):
            raise TypeError(f"{name} is a DTensor, which torchsketch.distributed takes")
        if value.layout == torch.strided:
            return value.detach()
        if value.layout not in SPARSE_LAYOUTS or value.ndim != 2 or value.dense_dim():
            raise TypeError(f"a sparse {name} must be a CSR, CSC or COO matrix of scalars")
        return value.detach().to_sparse_csr()
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; drop those rows or fill them")
    try:
        array = value if isinstance(value, np.memmap) else np.asarray(value)
        if array.dtype == object:  # such as a DataFrame of floats and bools
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a tensor or an array of numbers; this {type(value).__name__} is not: "
            f"{error}"
        ) from error
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, not dtype {array.dtype}")
    shareable = (
        array.dtype in _NUMPY_DTYPES.values()
        and array.flags.writeable
        and array.flags.aligned
        and all(stride >= 0 and stride % array.itemsize == 0 for stride in array.strides)
    )
    return torch.from_numpy(array) if shareable and not isinstance(array, np.memmap) else array


def _float_dtype(a: Array) -> torch.dtype | None:
    if isinstance(a, Tensor):
        return acc_dtype(a.dtype) if a.is_floating_point() or a.is_complex() else None
    if a.dtype.kind == "f":
        return torch.float32 if a.itemsize <= 4 else torch.float64
    if a.dtype.kind == "c":
        return torch.complex64 if a.itemsize <= 8 else torch.complex128
    return None


def working_dtype(A: Array, b: Array) -> torch.dtype:
    """The wider of the two. An integer A counts as float64, and an integer b follows A."""
    dtype = _float_dtype(A) or torch.float64
    return torch.promote_types(dtype, _float_dtype(b) or dtype)


def home_device(A: object, *others: object) -> torch.device:
    """A's device. Other tensors must be there too; NumPy arrays are sent there."""
    device = A.device if isinstance(A, Tensor) else torch.device("cpu")
    for other in others:
        if isinstance(other, Tensor) and other.device != device:
            raise ValueError(f"A is on device {device}, but b or weights is on {other.device}")
    return device


def working_device(device: torch.device) -> torch.device:
    """The solvers need float64, which MPS lacks."""
    return torch.device("cpu") if device.type == "mps" else device


def check_shapes(A: Array, b: Array) -> None:
    if A.ndim != 2:
        raise ValueError(f"A must be a matrix, not of shape {tuple(A.shape)}")
    if b.ndim not in (1, 2) or b.shape[0] != A.shape[0]:
        raise ValueError(
            f"for A of shape {tuple(A.shape)}, b must have shape ({A.shape[0]},) or "
            f"({A.shape[0]}, m), not {tuple(b.shape)}"
        )


def _csr_rows(A: Tensor, rows: slice, first: int, last: int) -> Tensor:
    """Rows of a CSR matrix, given where their nonzeros start and end."""
    starts = A.crow_indices()[rows.start : rows.stop + 1] - first
    return torch.sparse_csr_tensor(
        starts,
        A.col_indices()[first:last],
        A.values()[first:last],
        (len(starts) - 1, A.shape[1]),
        device=A.device,
        check_invariants=A.is_cpu,  # on a GPU the check would wait for the device
    )


class ArrayRows(Rows):
    """Rows of arrays that can be sliced, each multiplied by the square root of its weight."""

    def __init__(
        self,
        A: Array,
        b: Array,
        dtype: torch.dtype,
        device: torch.device,
        weights: Array | None = None,
    ) -> None:
        check_shapes(A, b)
        if isinstance(b, Tensor) and b.layout != torch.strided:
            b = b.to_dense()
        self._A, self._b = A, b[:, None] if b.ndim == 1 else b
        super().__init__(A.shape[1], self._b.shape[1], dtype, working_device(device))
        self._csr = A if isinstance(A, Tensor) and A.layout == torch.sparse_csr else None
        self._roots = None if weights is None else self._roots_of(weights)

    def _roots_of(self, weights: Array) -> Tensor:
        if tuple(weights.shape) != (self.d,):
            raise ValueError(f"weights must have shape ({self.d},), not {tuple(weights.shape)}")
        if (_float_dtype(weights) or torch.float64).is_complex:
            raise TypeError("weights must be real, not complex")
        w = self._converted(weights, torch.float64)
        if not ((w >= 0) & w.isfinite()).all():
            raise ValueError("weights must be finite and not negative")
        return w.sqrt().to(self.dtype.to_real()).unsqueeze(1)

    @property
    def d(self) -> int:
        return self._A.shape[0]

    def _converted(self, a: Array, dtype: torch.dtype) -> Tensor:
        if isinstance(a, np.ndarray):
            a = torch.from_numpy(np.array(a, dtype=_NUMPY_DTYPES[dtype]))
        return a.to(self.device).to(dtype)

    def _block(self, rows: slice, A: Array, sparse: bool = False) -> Block:
        A, b = self._converted(A, self.dtype), self._converted(self._b[rows], self.dtype)
        if self._roots is None:
            return Block(rows.start, A if sparse else A.to_dense(), b)
        return Block(rows.start, A.to_dense() * self._roots[rows], b * self._roots[rows])

    def _is_ready(self, a: Array) -> bool:
        return isinstance(a, Tensor) and a.dtype == self.dtype and a.device == self.device

    def blocks(self, *, small: bool = False, sparse: bool = False) -> Iterator[Block]:
        ready = self._roots is None and self._is_ready(self._A) and self._is_ready(self._b)
        if ready and not small and (self._csr is None or sparse):
            yield self._block(slice(0, self.d), self._A, sparse)
            return
        height = self.height()
        parts = [slice(at, min(at + height, self.d)) for at in range(0, self.d, height)]
        if self._csr is None:
            yield from (self._block(rows, self._A[rows]) for rows in parts)
            return
        bounds = [*self._csr.crow_indices()[:-1:height].tolist(), len(self._csr.values())]
        for i, rows in enumerate(parts):
            yield self._block(rows, _csr_rows(self._csr, rows, *bounds[i : i + 2]), sparse)

    def whole(self) -> Block:
        return self._block(slice(0, self.d), self._A)

    def sample(self, count: int) -> Block | None:
        if self.d <= count:
            return self.whole()
        rows = slice(0, self.d, self.d // count | 1)  # odd, against data that repeats evenly
        return self._block(rows, self._A[rows]) if self._csr is None else None
