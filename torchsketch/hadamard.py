"""The differentiable fast Walsh-Hadamard transform."""

import operator
from typing import Any

import torch
from torch import Tensor

from . import paley
from .inputs import as_tensor
from .ops.binaries import on_native_cpu
from .ops.gradients import linear
from .ops.precision import acc_dtype, no_autocast, product_dtype

# The shortest Sylvester factor that the fused CPU kernel takes.
_FUSED_LENGTH = 64


def fwht(x: Any, dim: int = -1, scale: Any = 1.0, base: Any = None) -> Tensor:
    """The unnormalised Walsh-Hadamard transform along `dim`, times `scale`.

    The length along `dim` is m 2^j, and each vector v becomes `kron(H_m, H) @ v`, where H is
    Sylvester's matrix of order 2^j. For a power of two m is 1. Otherwise H_m is `base`, the
    caller's own m x m matrix, or by default the smallest of Paley's that fits. That need not be
    symmetric: `fwht(torch.eye(m)).T` is H_m, and its transpose as `base` undoes the transform.

    The result is a new contiguous tensor with the shape and dtype of `x`. Arrays and integers are
    converted as by `lstsq`. Half types are summed in float32. Each run has the same bits.

    Equivalent to `scale * x @ scipy.linalg.hadamard(x.shape[-1])` for a power of two and `dim=-1`.
    """
    x = as_tensor("x", x)
    if not -x.ndim <= dim < x.ndim:
        raise ValueError(f"dim {dim} is out of range for a tensor of {x.ndim} dimensions")
    if isinstance(scale, Tensor):
        if scale.numel() != 1:
            raise ValueError(f"scale must be one number, not of shape {tuple(scale.shape)}")
        y = fwht(x.to(acc_dtype(x.dtype)), dim, 1.0, base) * scale.reshape(()).to(x.device)
        return y if y.is_complex() else y.to(x.dtype)
    if x.is_complex():
        parts = torch.view_as_real(x.resolve_conj())
        return torch.view_as_complex(fwht(parts, dim % x.ndim, scale, base))

    length = x.shape[dim]
    if base is not None:
        return _by_product(x, dim % x.ndim, scale, _checked_base(base, length))
    if length > 0 and length & (length - 1) == 0:
        return _sylvester(x, dim, scale)
    order = paley.order_for(operator.index(length))
    negative = paley.negative_entries(order, x.device)
    if on_native_cpu(x) and dim % x.ndim == x.ndim - 1 and length >= order * _FUSED_LENGTH:
        return linear(
            x, lambda t: _fused(t, negative, scale), lambda t: _fused(t, negative.T, scale)
        )
    return _by_product(x, dim % x.ndim, scale, 1 - 2 * negative.float())


def _sylvester(x: Tensor, dim: int, scale: float) -> Tensor:
    def transform(t: Tensor) -> Tensor:
        return torch.ops.sketch.fwht.default(t, dim, scale)

    return linear(x, transform, transform)


def _fused(x: Tensor, negative: Tensor, scale: float) -> Tensor:
    rows = x.reshape(-1, x.shape[-1]).to(acc_dtype(x.dtype))
    return torch.ops.sketch._kronecker.default(rows, negative, scale).view(x.shape).to(x.dtype)


def _checked_base(base: Any, length: int) -> Tensor:
    H = as_tensor("base", base)
    if H.ndim != 2 or H.shape[0] != H.shape[1] or not len(H) or H.is_complex():
        raise ValueError(
            f"base must be a real square matrix, not {H.dtype} of shape {tuple(H.shape)}"
        )
    rest = length // len(H)
    if rest * len(H) != length or rest < 1 or rest & (rest - 1):
        raise ValueError(
            f"with a base of order {len(H)}, the length must be that times a power of two, not "
            f"{length}"
        )
    return H


def _by_product(x: Tensor, dim: int, scale: float, H: Tensor) -> Tensor:
    """The Sylvester factor by the kernel, and H by a matrix product."""
    order, outer, inner = len(H), x.shape[:dim].numel(), x.shape[dim + 1 :].numel()
    rest, dtype = x.shape[dim] // order, product_dtype(x)
    y = _sylvester(x.to(acc_dtype(x.dtype)).reshape(outer, order, rest, inner), 2, scale)
    with no_autocast(x.device):
        y = H.to(x.device, dtype) @ y.to(dtype).view(outer, order, rest * inner)
    return y.reshape(x.shape).to(x.dtype).contiguous()
