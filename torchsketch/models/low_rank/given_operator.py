"""A caller's own linear operator, such as SciPy's, as a linear map of tensors."""

from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from ...inputs import as_tensor, float_dtype
from .operator import LinearMap

# What has one of these holds its entries, and is read as an array.
_SIGNS_OF_AN_ARRAY = ("__array__", "tocsr", "iloc", "chunks")


def is_operator(A: Any) -> bool:
    if isinstance(A, Tensor) or any(hasattr(A, name) for name in _SIGNS_OF_AN_ARRAY):
        return False
    return hasattr(A, "shape") and hasattr(A, "dtype") and hasattr(A, "__matmul__")


class GivenOperator(LinearMap):
    """It is multiplied with tensors if its dtype is torch's, and otherwise with NumPy arrays."""

    def __init__(self, A: Any) -> None:
        if len(A.shape) != 2:
            raise ValueError(f"an operator must have 2 dimensions, not the shape {tuple(A.shape)}")
        self._A = A
        self._A_adjoint, self._is_only_transposed = _adjoint_of(A)
        self.shape = (int(A.shape[0]), int(A.shape[1]))
        self._takes_tensors = isinstance(A.dtype, torch.dtype)
        like = torch.empty(0, dtype=A.dtype) if self._takes_tensors else np.empty(0, A.dtype)
        self.dtype = float_dtype(like) or torch.float64
        self._operand_dtype = A.dtype if self._takes_tensors and float_dtype(like) else self.dtype
        self.device = torch.device(getattr(A, "device", "cpu") if self._takes_tensors else "cpu")
        self.eps = torch.finfo(self._operand_dtype).eps

    def raise_not_finite(self) -> NoReturn:
        raise torch.linalg.LinAlgError("a product with the operator holds NaN or Inf") from None

    def dense(self) -> Tensor:
        """By as few products as its shorter side has entries."""
        identity = torch.eye(min(self.shape), dtype=self.dtype, device=self.device)
        return self @ identity if self.shape[0] >= self.shape[1] else (self.adjoint() @ identity).mH

    def _times(self, V: Tensor) -> Tensor:
        return self._product(self._A, V)

    def _adjoint_times(self, U: Tensor) -> Tensor:
        if self._is_only_transposed:
            return self._product(self._A_adjoint, U.conj()).conj_physical()
        return self._product(self._A_adjoint, U)

    def _product(self, A: Any, X: Tensor) -> Tensor:
        """Both are copies, since the operator may keep or change what it is given or returns."""
        X = X.to(
            self._operand_dtype, copy=True, memory_format=torch.contiguous_format
        ).resolve_conj()
        Y = as_tensor("a product with the operator", A @ (X if self._takes_tensors else X.numpy()))
        expected = (self.shape[0], X.shape[1])
        if Y.shape != expected:
            raise ValueError(
                f"a product with the operator must have shape {expected}, not {tuple(Y.shape)}"
            )
        if Y.is_complex() and not self.dtype.is_complex:
            raise TypeError(f"the operator has dtype {self._A.dtype}, but a product is complex")
        return Y.detach().to(self.device, self.dtype, copy=True)


def _adjoint_of(A: Any) -> tuple[Any, bool]:
    """And whether it is only the transpose."""
    for name in ("H", "mH", "adjoint", "T", "mT"):
        found = getattr(A, name, None)
        if found is not None:
            is_method = callable(found) and not hasattr(found, "shape")
            return found() if is_method else found, name in ("T", "mT")
    raise TypeError(
        f"this {type(A).__name__} needs an adjoint to be an operator: H, mH, adjoint() or T"
    )
