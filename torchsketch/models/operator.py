"""A source of rows as a linear map, for methods that only multiply by it."""

import copy
from collections.abc import Iterator

import torch
from torch import Tensor

from ..ops import binaries
from ..ops.precision import product_dtype
from ..rows import Block, Rows, sparse

# Rows that BLAS sums in the working precision.
_RUN = 8192
# With more columns in X, packing A pays, and BLAS is as fast as the native product.
_THIN = 32
_LINE_BYTES = 64


def thin_product(A: Tensor, X: Tensor) -> Tensor:
    """A X, for a dense or CSR matrix A of the dtype of X."""
    width, csr = X.shape[1], A.layout == torch.sparse_csr
    native = binaries.on_native_cpu(A) and binaries.cpu_path() != "portable"
    if native and not A.is_complex() and 0 < width <= _THIN and (csr or 1 in A.stride()):
        if lacking := -width % (_LINE_BYTES // X.itemsize):
            X = torch.nn.functional.pad(X, (0, lacking))
        if not csr:
            return torch.ops.sketch._thin_product(A, X)[:, :width]
        arrays = A.values(), A.crow_indices(), A.col_indices()
        return torch.ops.sketch._sparse_thin_product(*arrays, X)[:, :width]
    if csr:
        return A @ X.contiguous()
    return A @ X if A.stride(1) == 1 else (X.mT @ A.mT).mT  # BLAS is faster along the rows


class Operator:
    """A - 1 mean^T, or its adjoint. Products are made in `dtype`."""

    def __init__(self, rows: Rows, mean: Tensor | None = None) -> None:
        self.rows, self.device, self.shape, self._flipped = (
            rows,
            rows.device,
            (rows.d or 0, rows.n),
            False,
        )
        self.dtype = product_dtype(torch.empty(0, dtype=rows.products, device=rows.device))
        self._mean = None if mean is None else mean.to(self.dtype)
        self._sparse: tuple[Tensor, Tensor] | None = None
        if rows.is_sparse:
            A = sparse.scaled(next(rows.blocks()).A, self.dtype)
            self._sparse = A, sparse.adjoint_csr(A)

    def adjoint(self) -> "Operator":
        other = copy.copy(self)
        other.shape, other._flipped = (self.shape[1], self.shape[0]), not self._flipped
        return other

    def __matmul__(self, X: Tensor) -> Tensor:
        return self._up(X) if self._flipped else self._down(X)

    def _down(self, V: Tensor) -> Tensor:
        if self._sparse is not None:
            Y = thin_product(self._sparse[0], V)
        else:
            Y = torch.cat(
                [thin_product(A.to(self.dtype), V) for _, A, _, _ in self._dense_blocks()]
            )
        return Y if self._mean is None else Y.sub_(self._mean @ V)

    def _up(self, U: Tensor) -> Tensor:
        if self._sparse is not None:
            W = thin_product(self._sparse[1], U)
        else:
            W = self.rows.zeros(self.rows.n, U.shape[1])
            for at, A, _, _ in self._dense_blocks():
                for left, right in zip(U[at : at + len(A)].split(_RUN), A.split(_RUN), strict=True):
                    W += thin_product(right.to(self.dtype).mT, left.conj())
            W = W.conj().to(self.dtype)
        return W if self._mean is None else W - self._mean.conj().outer(U.sum(0))

    def _dense_blocks(self) -> Iterator[Block]:
        return self.rows.blocks() if self.dtype == self.rows.dtype else self.rows.small_blocks()
