"""A source of rows as a linear map, for methods that only multiply by it."""

import copy
from collections.abc import Iterator

import torch
from torch import Tensor

from ..ops.precision import product_dtype
from ..rows import sparse
from ..rows.base import Block, Rows

# Rows that BLAS sums in the working precision.
_RUN = 8192
_PANEL = 256


def _by_panels(X: Tensor, A: Tensor) -> Tensor:
    """X A. For a thin X, a CPU's threads are a quarter faster with a panel of columns each."""
    whole = A.shape[1] // _PANEL * _PANEL
    if not A.is_cpu or A.stride(1) != 1 or whole < 4 * _PANEL:
        return X @ A
    panels = X @ A[:, :whole].unflatten(1, (-1, _PANEL)).transpose(0, 1)
    return torch.cat([*panels, X @ A[:, whole:]], 1)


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
            Y = self._sparse[0] @ V.contiguous()
        else:
            Y = torch.cat([A.to(self.dtype) @ V for _, A, _, _ in self._dense_blocks()])
        return Y if self._mean is None else Y.sub_(self._mean @ V)

    def _up(self, U: Tensor) -> Tensor:
        if self._sparse is not None:
            W = self._sparse[1] @ U.contiguous()
        else:
            W = self.rows.zeros(U.shape[1], self.rows.n)
            for at, A, _, _ in self._dense_blocks():
                for left, right in zip(U[at : at + len(A)].split(_RUN), A.split(_RUN), strict=True):
                    W += _by_panels(left.mH, right.to(self.dtype))
            W = W.mH.to(self.dtype)
        return W if self._mean is None else W - self._mean.conj().outer(U.sum(0))

    def _dense_blocks(self) -> Iterator[Block]:
        return self.rows.blocks() if self.dtype == self.rows.dtype else self.rows.small_blocks()
