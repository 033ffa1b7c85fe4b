"""What every sketch does, in terms of the few things that each kind defines."""

import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..inputs import as_tensor
from ..ops.binaries import on_native_cpu
from ..ops.gradients import linear
from ..ops.precision import acc_dtype
from . import pieces
from .arguments import check_dtype, check_fits, integer, row_axis

# torch's limit.
_MOST_AXES = 64
# The kernels for the last axis keep the entries of S in cache, which pays from so many rows.
_MOST_ROW_LENGTH = 2**16
_LEAST_ROWS = 16


def _advice_on_axes(A: Tensor, d: int) -> str:
    fitting = [axis - A.ndim for axis in range(A.ndim) if A.shape[axis] == d]
    if not fitting:
        return "pass dim= for another axis"
    return f"to sketch axis {fitting[-1]}, pass dim={fitting[-1]} to the call or the constructor"


def _along(A: Tensor, axis: int, rows: int, product: Callable[[Tensor], Tensor]) -> Tensor:
    """Applies `product`, which maps real matrices to `rows` rows, along one axis of any tensor."""
    if A.ndim == 2 and axis == 0 and not A.is_complex():
        return product(A).to(A.dtype)
    X = (torch.view_as_real(A.resolve_conj()) if A.is_complex() else A).movedim(axis, 0)
    Y = product(X.flatten(1) if X.ndim > 1 else X.unsqueeze(1))
    Y = Y.reshape(rows, *X.shape[1:]).movedim(0, axis).contiguous()
    return torch.view_as_complex(Y) if A.is_complex() else Y.to(A.dtype)


class Sketch(nn.Module):
    """A random k x d matrix S with E|Sx|^2 = |x|^2, which is never stored.

    This is the type of all sketches. The methods that a kind defines are not public.
    """

    _takes_sparse = False
    _dim: int | None = None  # the default axis of a call. It is no part of the state

    def _set_dim(self, dim: int | None) -> None:
        if dim is not None:
            self._dim = integer("dim", dim, -_MOST_AXES, _MOST_AXES - 1)

    def _dim_repr(self) -> str:
        return "" if self._dim is None else f", dim={self._dim}"

    @property
    def shape(self) -> tuple[int, int]:
        """(k, d)."""
        raise NotImplementedError

    @property
    def seed(self) -> int:
        raise NotImplementedError

    def forward(self, A: Any, *, dim: int | None = None, offset: int | None = None) -> Tensor:
        """S @ A: (d,) -> (k,), (d, n) -> (k, n) and (..., d, n) -> (..., k, n).

        `dim`, by default the constructor's, picks another axis to sketch. With `offset=i`, A is
        only the rows from i on, and the result is their part of the product; the parts add up.
        Arrays, `scipy.sparse` matrices and integers are converted as `lstsq` converts them.

        With `dim=-1`, A may be a dict, list or tuple of tensors of shape (B, ...), nested too. They
        stand for the B x d matrix of the flattened pieces side by side, which is never formed.

        Equivalent to `S.to_dense(A.dtype)[:, i : i + len(A)] @ A`.
        """
        dim = self._dim if dim is None else dim
        if not isinstance(A, Tensor) and pieces.are_pieces(A, dim, self.shape[1]):
            return pieces.sketched(self._chain(), A, offset)
        A = as_tensor("A", A)
        axis = row_axis(A, dim)
        (k, d), rows = self.shape, A.shape[axis]
        if offset is None and rows != d:
            raise ValueError(
                f"the sketch takes d = {d} rows, but the input of shape {tuple(A.shape)} has "
                f"{rows} along axis {axis}; {_advice_on_axes(A, d)}, or offset= for a block"
            )
        start = 0 if offset is None else integer("offset", offset, 0, d)
        if start + rows > d:
            raise ValueError(f"a block of {rows} rows at offset {start} ends past d = {d}")
        if A.layout != torch.strided:
            return self._sparse_forward(A, axis, start)
        if rows == d and self._has_kernel_for_rows(A, axis):
            return self._along_last_axis(A)
        apply, adjoint = self._maps(start, rows)
        return _along(A, axis, k, lambda X: linear(X, apply, adjoint))

    def __matmul__(self, A: Any) -> Tensor:
        if self._dim is None:
            return self(A)
        A = as_tensor("A", A)
        return self(A, dim=row_axis(A, None))

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        """The compiler brings `S @ A` here instead of to `__matmul__`."""
        if func is operator.matmul and isinstance(args[0], Sketch):
            return args[0].__matmul__(args[1])
        # It may swap the operands. Where `A @ S` would make sense too, it must break the graph.
        if torch.compiler.is_compiling() and func in (Tensor.matmul, Tensor.__rmatmul__):
            A, S = args
            if A.shape[-1] != S.shape[0]:
                return S.__matmul__(A)
        return NotImplemented

    def adjoint(self, Y: Any, *, dim: int | None = None, like: Any = None) -> Any:
        """S.T @ Y: (k,) -> (d,), (k, n) -> (d, n) and (..., k, n) -> (..., d, n).

        With `dim=-1` and pieces as `like`, a B x k matrix goes back to pieces of their structure,
        dtypes and shapes, but for B.
        """
        Y = as_tensor("Y", Y)
        axis, (k, d) = row_axis(Y, self._dim if dim is None else dim), self.shape
        if Y.layout != torch.strided:
            raise TypeError(f"the adjoint takes a dense tensor, not {Y.layout}")
        if Y.shape[axis] != k:
            raise ValueError(
                f"the adjoint takes k = {k} rows, but the input of shape {tuple(Y.shape)} has "
                f"{Y.shape[axis]} along axis {axis}"
            )
        check_fits("the adjoint", d * (Y.numel() // k), Y.dtype, Y.device)
        if like is not None:
            return pieces.restored(self._chain(), Y, axis, like)
        apply, adjoint = self._maps(0, d)
        return _along(Y, axis, d, lambda X: linear(X.to(acc_dtype(X.dtype)), adjoint, apply))

    def to_dense(
        self, dtype: torch.dtype = torch.float64, device: torch.device | str | None = None
    ) -> Tensor:
        """The k x d matrix itself."""
        check_dtype(dtype)
        like = torch.empty(0, dtype=acc_dtype(dtype.to_real()), device=device)
        check_fits("the dense matrix", self.shape[0] * self.shape[1], like.dtype, like.device)
        return self._dense(like).to(dtype)

    def _has_kernel_for_rows(self, A: Tensor, axis: int) -> bool:
        """A symbolic number of rows is taken to be large, since looking would fix it."""
        if axis != A.ndim - 1 or A.ndim < 2 or A.is_complex() or not on_native_cpu(A):
            return False
        if not 0 < self.shape[1] <= _MOST_ROW_LENGTH or not self._suits_rows():
            return False
        return torch.compiler.is_compiling() or (
            A.stride(-1) == 1 and A.numel() >= _LEAST_ROWS * self.shape[1]
        )

    def _along_last_axis(self, A: Tensor) -> Tensor:
        k, d = self.shape

        def adjoint(Y: Tensor) -> Tensor:
            return self._adjoint_product(Y.T, 0, d).T

        Y = linear(A.reshape(-1, d), self._product_of_rows, adjoint)
        return Y.view(*A.shape[:-1], k).to(A.dtype)

    def _suits_rows(self) -> bool:
        """Whether this kind has a `_product_of_rows` that is the faster."""
        return False

    def _product_of_rows(self, X: Tensor) -> Tensor:
        """X @ S.T for a real matrix, in its accumulation dtype."""
        return self._product(X.T, 0).T

    def _maps(self, offset: int, rows: int) -> tuple[Callable[[Tensor], Tensor], ...]:
        return (
            lambda A: self._product(A, offset),
            lambda Y: self._adjoint_product(Y, offset, rows),
        )

    def _sparse_forward(self, A: Tensor, axis: int, offset: int) -> Tensor:
        raise TypeError(
            f"{type(self).__name__} takes dense tensors, not {A.layout}; sparse input needs a "
            "CountSketch, a SparseSign or a MultiSketch that starts with one"
        )

    def _product(self, A: Tensor, offset: int) -> Tensor:
        """S[:, offset : offset + len(A)] @ A for a real matrix, in its accumulation dtype."""
        raise NotImplementedError

    def _product_at_once(self, pieces: list[tuple[int, Tensor]]) -> Tensor | None:
        """The sum of the products with matrices of one dtype at their offsets, by one kernel."""
        return None

    def _adjoint_product(self, Y: Tensor, offset: int, rows: int) -> Tensor:
        """S[:, offset : offset + rows].T @ Y for a float32 or float64 matrix."""
        raise NotImplementedError

    def _dense(self, like: Tensor) -> Tensor:
        """S with the dtype, float32 or float64, and the device of `like`."""
        raise NotImplementedError

    def _chain(self) -> list["Sketch"]:
        """The sketches that make this one up, in the order in which they apply."""
        return [self]
