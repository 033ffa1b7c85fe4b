"""A source of rows as a linear map, for methods that only multiply by it."""

import copy
from collections.abc import Iterator
from typing import NoReturn

import torch
from torch import Tensor

from ...factors.mean import Mean
from ...ops import product_dtype
from ...rows import Block, Rows, raise_if_not_finite, sparse

# Rows that BLAS sums in the working precision.
_RUN = 8192


def product_dtype_of(rows: Rows) -> torch.dtype:
    return product_dtype(torch.empty(0, dtype=rows.products, device=rows.device))


def thin_product(A: Tensor, X: Tensor) -> Tensor:
    """A X, for a dense or CSR matrix A, and an X of few columns."""
    if A.layout == torch.sparse_csr:
        return A @ X.contiguous()
    return A @ X if A.stride(1) == 1 else (X.mT @ A.mT).mT  # BLAS is faster along the rows


class LinearMap:
    """A matrix that can only be multiplied, with matrices of `dtype` on `device`."""

    shape: tuple[int, int]
    dtype: torch.dtype
    device: torch.device
    eps: float  # of the data
    _is_adjoint = False

    def adjoint(self) -> "LinearMap":
        other = copy.copy(self)
        other.shape = (self.shape[1], self.shape[0])
        other._is_adjoint = not self._is_adjoint
        return other

    def __matmul__(self, X: Tensor) -> Tensor:
        return self._adjoint_times(X) if self._is_adjoint else self._times(X)

    def raise_not_finite(self) -> NoReturn:
        """Says why a product was not."""
        raise NotImplementedError

    def _times(self, V: Tensor) -> Tensor:
        raise NotImplementedError

    def _adjoint_times(self, U: Tensor) -> Tensor:
        raise NotImplementedError


class Operator(LinearMap):
    """The weighted rows of A - 1 mean^T.

    The shift of the mean is taken from each block before its product, and the offset after it.
    """

    def __init__(self, rows: Rows, mean: Mean | None = None, weights: Tensor | None = None) -> None:
        """`weights` are those of the rows."""
        self._rows = rows
        self.device = rows.device
        self.shape = (rows.d or 0, rows.n)
        self.dtype = product_dtype_of(rows)
        self.eps = rows.eps
        self._shift = None if mean is None else mean.shift.to(self.dtype)
        self._offset = None if mean is None else mean.offset.to(self.dtype)
        self._ones = torch.ones(self.shape[0], dtype=self.dtype, device=self.device)
        if weights is not None:
            self._ones.copy_(weights.sqrt())
        self._sparse = self._sparse_adjoint = None
        if rows.is_sparse:
            block = rows.whole()
            if mean is not None and mean.shift.any():
                columns = mean.shift.nonzero().squeeze(1)
                A = sparse.shifted(sparse.scaled(block.A, rows.wide), columns, mean.shift[columns])
                block = block._replace(A=A)
            self._sparse = block.weighted(self.dtype).A
            self._sparse_adjoint = sparse.adjoint_csr(self._sparse)

    def raise_not_finite(self) -> NoReturn:
        raise_if_not_finite(self._rows)
        raise torch.linalg.LinAlgError(
            f"the result is too large for {self._rows.dtype}; rescale A"
        ) from None

    def _times(self, V: Tensor) -> Tensor:
        if self._sparse is not None:
            Y = thin_product(self._sparse, V)
        else:
            Y = torch.cat([thin_product(block.A, V) for block in self._shifted_blocks()])
        return Y if self._offset is None else Y.addr_(self._ones, self._offset @ V, alpha=-1)

    def _adjoint_times(self, U: Tensor) -> Tensor:
        if self._sparse_adjoint is not None:
            W = thin_product(self._sparse_adjoint, U)
        else:
            conjugate = self._rows.zeros(self._rows.n, U.shape[1])
            for block in self._shifted_blocks():
                for run in block.split(_RUN):
                    U_run = U.narrow(0, run.offset, run.height)
                    conjugate += thin_product(run.A.mT, U_run.conj())
            W = conjugate.conj().to(self.dtype)
        return W if self._offset is None else W - self._offset.conj().outer(self._ones @ U)

    def _shifted_blocks(self) -> Iterator[Block]:
        rows = self._rows
        needs_copy = self._shift is not None or self.dtype != rows.dtype or rows.has_weights
        for block in rows.small_blocks() if needs_copy else rows.blocks():
            A = block.A.to(self.dtype)
            yield block._replace(A=A if self._shift is None else A - self._shift).weighted(
                self.dtype
            )
