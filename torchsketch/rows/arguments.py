"""The checks of the shapes of a problem, and of its weights and ridge."""

import math
import numbers
from typing import Any

import torch
from torch import Tensor

from ..inputs import Array, as_array, as_tensor, converted, float_dtype, is_sparse, working_device


def matrix_error(shape: tuple[int, ...]) -> ValueError:
    advice = ""
    if len(shape) == 1:
        advice = "; for a single column, write A.reshape(-1, 1)"
    elif len(shape) > 2:
        advice = (
            f"; if all leading axes are rows, write A.reshape(-1, {shape[-1]}), or use "
            "torchsketch.Accumulator, which also takes a mask"
        )
    return ValueError(f"A must be a matrix, with 2 dimensions, not of shape {shape}{advice}")


def check_shapes(A: Array, b: Array) -> None:
    """For one matrix."""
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
    d = A.shape[-2]
    vector = b.ndim == 1 or tuple(b.shape) == tuple(A.shape[:-1])
    if b.ndim < 1 or b.shape[-1 if vector else -2] != d:
        raise ValueError(
            f"for A of shape {tuple(A.shape)}, b must have shape ({d},) or ({d}, m) after any "
            f"batch dimensions, not {tuple(b.shape)}"
        )
    return vector


def finite_number(name: str, value: Any) -> float:
    if isinstance(value, Tensor) and value.ndim == 0 and not value.requires_grad:
        value = value.item()
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number without a gradient, not {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}")
    return float(value)


def check_not_negative(name: str, t: Tensor) -> float:
    """Returns the largest entry."""
    if not t.numel():
        return 0.0
    low, high = torch.stack(t.aminmax()).tolist()
    if not 0 <= low <= high < math.inf:
        raise ValueError(f"{name} must be finite and not negative")
    return high


def as_weights(weights: Any, d: int, device: torch.device) -> Tensor | None:
    """Weights of shape (..., d) in float64, with their gradient. Their values are not looked at."""
    if weights is None:
        return None
    array = weights if isinstance(weights, Tensor) else as_array("weights", weights)
    if (float_dtype(array) or torch.float64).is_complex:
        raise TypeError("weights must be real, not complex")
    w = converted(array, torch.float64, working_device(device))
    if is_sparse(w):  # on a dense tensor, `to_dense` drops a tangent of `torch.func`
        w = w.to_dense()
    if d != 1 and w.shape[-2:] == (d, 1):
        w = w.squeeze(-1)
    if w.shape[-1:] != (d,):
        raise ValueError(f"weights must have shape ({d},), not {tuple(array.shape)}")
    return w


def local_weights(
    weights: Any, d: int, device: torch.device, *, check_values: bool = True
) -> Tensor | None:
    """The weights of one matrix, detached."""
    w = as_weights(weights, d, device)
    if w is None:
        return None
    if w.ndim != 1:
        raise ValueError(f"weights must have shape ({d},), not {tuple(w.shape)}")
    w = w.detach()
    if check_values:
        check_not_negative("weights", w)
    return w


def as_ridge(ridge: Any, n: int, device: torch.device) -> Tensor | None:
    """(1,) or (n,) in float64, with its gradient. A tensor's values are left to `check_ridge`."""
    device = working_device(device)
    if isinstance(ridge, float) and torch.compiler.is_compiling() and ridge != 0:
        # It may be symbolic, so it is checked as a tensor is.
        return torch.ones(1, dtype=torch.float64, device=device) * ridge
    if isinstance(ridge, float | int | numbers.Real):
        if ridge == 0:
            return None
        value = finite_number("ridge", ridge)
        if value < 0:
            raise ValueError(f"ridge must not be negative, not {value}")
        return torch.full((1,), value, dtype=torch.float64, device=device)
    if ridge is None or isinstance(ridge, str | complex):
        raise TypeError(f"ridge must be a real number or a vector, not {ridge!r}")
    penalties = as_tensor("ridge", ridge)
    if penalties.is_complex():
        raise TypeError("ridge must be real, not complex")
    if penalties.shape not in ((), (n,)):
        raise ValueError(
            f"ridge must be a number, or have shape ({n},) with a penalty for each column, not "
            f"{tuple(penalties.shape)}"
        )
    return penalties.to(device).double().reshape(-1)


def check_ridge(ridge: Tensor | None) -> Tensor | None:
    """Detached, and None if it is all zero."""
    if ridge is None:
        return None
    ridge = ridge.detach()
    return ridge if check_not_negative("ridge", ridge) > 0 else None


def local_ridge(ridge: Any, n: int, device: torch.device) -> Tensor | None:
    """The checked penalties of one matrix, as its rows hold them."""
    penalties = check_ridge(as_ridge(ridge, n, device))
    return None if penalties is None else penalties.expand(n)
