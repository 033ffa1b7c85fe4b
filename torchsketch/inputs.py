"""Takes data as users hold it. SciPy, pandas, h5py and zarr are recognised, never imported."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .ops.precision import acc_dtype
from .tables import Table, as_table, is_table

SPARSE_LAYOUTS = (torch.sparse_csr, torch.sparse_csc, torch.sparse_coo)

_NUMPY_DTYPES = {
    torch.float32: np.float32,
    torch.float64: np.float64,
    torch.complex64: np.complex64,
    torch.complex128: np.complex128,
}


class Chunked:
    """An array on disk, such as h5py's or zarr's, of which only the rows asked for are read."""

    def __init__(self, source: Any) -> None:
        self._source, self.dtype = source, source.dtype
        self.shape, self.ndim = tuple(source.shape), len(source.shape)

    def __getitem__(self, rows: slice) -> np.ndarray:
        return np.asarray(self._source[rows])


Array = Tensor | np.ndarray | Table | Chunked


def is_sparse(a: object) -> bool:
    return isinstance(a, Tensor) and a.layout != torch.strided


def is_dense_tensor(value: object) -> bool:
    if not isinstance(value, Tensor) or is_sparse(value):
        return False
    return not value.is_nested and not hasattr(value, "placements")


def csr(starts: Tensor, columns: Tensor, values: Tensor, n: int) -> Tensor:
    """A row's columns may come in any order, and twice, which torch's own check refuses."""
    shape = (len(starts) - 1, n)
    return torch.sparse_csr_tensor(
        starts, columns, values, shape, device=values.device, check_invariants=False
    )


def _check_csr(name: str, A: Tensor) -> Tensor:
    """torch's kernels follow the indices unchecked. On a GPU this would wait, and is left out."""
    if A.is_cpu:
        starts, columns = A.crow_indices().numpy(), A.col_indices().numpy()
        fits = len(starts) == A.shape[0] + 1 and len(columns) == len(A.values())
        if not fits or starts[0] or starts[-1] != len(columns) or (starts[1:] < starts[:-1]).any():
            raise ValueError(f"the crow_indices of {name} must rise from 0 to its nonzeros")
        if len(columns) and not 0 <= columns.min() <= columns.max() < A.shape[1]:
            raise ValueError(f"a column index of {name} is out of range for {A.shape[1]} columns")
    return A


def _from_scipy(name: str, value: Any) -> Array:
    if value.ndim != 2:
        return as_array(name, value.toarray())
    A = value.tocsr()
    index, count = np.promote_types(A.indptr.dtype, A.indices.dtype), A.indptr[-1]
    kind = _NUMPY_DTYPES[float_dtype(A.data) or torch.float64]
    starts, columns, values = (
        torch.from_numpy(np.require(a, dtype, ["C", "W"]))
        for a, dtype in ((A.indptr, index), (A.indices[:count], index), (A.data[:count], kind))
    )
    return _check_csr(name, csr(starts, columns, values, A.shape[1]))


def _from_numpy(name: str, value: Any) -> Array:
    rows = value if isinstance(value, list | tuple) else ()
    if np.ma.is_masked(value) or any(map(np.ma.is_masked, rows)):
        raise ValueError(f"{name} has masked entries; drop those rows or fill them")
    try:
        array = value if isinstance(value, np.memmap) else np.asarray(value)
        if array.dtype == object:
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


def as_array(name: str, value: Any) -> Array:
    """A detached tensor, dense or CSR, or numbers that torch cannot share, to be read by rows."""
    if isinstance(value, Tensor):
        if hasattr(value, "placements"):
            raise TypeError(f"{name} is a DTensor, which torchsketch.distributed takes")
        if value.is_nested:
            raise TypeError(
                f"{name} is a nested tensor; for the rows of all its sequences, write "
                f"torch.cat({name}.unbind())"
            )
        if value.layout == torch.strided:
            return value.detach() if value.requires_grad else value
        if value.layout not in SPARSE_LAYOUTS or value.ndim != 2 or value.dense_dim():
            raise TypeError(f"a sparse {name} must be a CSR, CSC or COO matrix of scalars")
        return _check_csr(name, value.detach().to_sparse_csr())
    if is_table(value):
        table = as_table(name, value)
        return table if isinstance(table, Table) else _from_numpy(name, table)
    if hasattr(type(value), "tocsr"):
        return _from_scipy(name, value)
    dtype = getattr(value, "dtype", None)
    numbers = isinstance(dtype, np.dtype) and dtype.kind in "biufc"
    if numbers and hasattr(value, "chunks") and len(value.shape) == 2:
        return Chunked(value)
    return _from_numpy(name, value)


def float_dtype(a: Array) -> torch.dtype | None:
    """The dtype in which `a` is summed, or None for integers and bools."""
    if isinstance(a, Tensor):
        return acc_dtype(a.dtype) if a.is_floating_point() or a.is_complex() else None
    if a.dtype.kind == "f":
        return torch.float32 if a.dtype.itemsize <= 4 else torch.float64
    if a.dtype.kind == "c":
        return torch.complex64 if a.dtype.itemsize <= 8 else torch.complex128
    return None


def working_dtype(A: Array, b: Array) -> torch.dtype:
    """The wider of the two. An integer A counts as float64, and an integer b follows A."""
    dtype = float_dtype(A) or torch.float64
    return torch.promote_types(dtype, float_dtype(b) or dtype)


def converted(a: Array, dtype: torch.dtype, device: torch.device) -> Tensor:
    """All of `a` as a tensor, copied only if need be."""
    if not isinstance(a, Tensor):
        whole = a if isinstance(a, np.ndarray) else a[:]
        a = torch.from_numpy(np.array(whole, dtype=_NUMPY_DTYPES[dtype]))
    if a.dtype == dtype and a.device == device:
        return a
    if a.layout == torch.sparse_csr:
        starts, columns = a.crow_indices().to(device), a.col_indices().to(device)
        return csr(starts, columns, a.values().to(device).to(dtype), a.shape[1])
    return a.to(device).to(dtype)


def as_tensor(name: str, value: Any) -> Tensor:
    """A floating tensor as it is, gradient and all, and anything else converted to one."""
    if isinstance(value, Tensor):
        floats = value.is_floating_point() or value.is_complex()
        return value if floats else converted(value, torch.float64, value.device)
    array = as_array(name, value)
    return converted(array, float_dtype(array) or torch.float64, torch.device("cpu"))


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
