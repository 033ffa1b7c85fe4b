"""The differentiable fast Walsh-Hadamard transform."""

import math
import operator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import paley
from .inputs import as_tensor
from .ops.binaries import on_native_cpu
from .ops.gradients import is_followed, linear, transformed
from .ops.precision import acc_dtype, full_precision, is_reduced, wide_dtype

# The shortest Sylvester factor that the fused CPU kernel takes.
_FUSED_LENGTH = 64


class Signs(NamedTuple):
    """For the entries of a tensor in order, which they multiply before a transform or after it."""

    period: int = 0
    key: int = 0
    come_last: bool = False

    def transposed(self) -> "Signs":
        return Signs(self.period, self.key, not self.come_last)


def fwht(
    x: Any, dim: int = -1, scale: Any = 1.0, base: Any = None, *, inverse: bool = False
) -> Tensor:
    """The unnormalised Walsh-Hadamard transform along `dim`, times `scale`.

    The length along `dim` is m 2^j, and each vector v becomes `kron(H_m, H) @ v`, where H is
    Sylvester's matrix of order 2^j. For a power of two m is 1. Otherwise H_m is `base`, the
    caller's own m x m matrix, or by default the smallest of Paley's that fits. That need not be
    symmetric, so it takes `inverse=True` to undo the call with the same `scale` and `base`.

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
        y = fwht(x.to(acc_dtype(x.dtype)), dim, 1.0, base, inverse=inverse)
        factor = scale.reshape(()).to(x.device)
        y = y / factor if inverse else y * factor
        return y if y.is_complex() else y.to(x.dtype)
    if x.is_complex():
        parts = torch.view_as_real(x.resolve_conj())
        return torch.view_as_complex(fwht(parts, dim % x.ndim, scale, base, inverse=inverse))

    length = x.shape[dim]
    H = None if base is None else _checked_base(base, length)
    if inverse:
        if scale == 0:
            raise ValueError("a transform with scale=0 has no inverse")
        scale = 1 / (scale * max(length, 1))
        H = None if H is None else len(H) * torch.linalg.inv(H.to(wide_dtype(H.dtype)))
    if H is not None:
        return _by_product(x, dim % x.ndim, scale, H, Signs())
    return signed_transform(x, dim % x.ndim, scale, Signs(), is_transposed=inverse)


def is_power_of_two(length: int) -> bool:
    return length > 0 and length & (length - 1) == 0


def signed_transform(
    x: Tensor, dim: int, scale: float, signs: Signs, *, is_transposed: bool
) -> Tensor:
    """Of a real tensor by the matrix of its length. Only the last axis takes signs."""
    length = x.shape[dim]
    if is_power_of_two(length):
        return _sylvester(x, dim, scale, signs)
    order = paley.order_for(operator.index(length))
    negative = paley.negative_entries(order, x)
    if is_transposed:
        negative = negative.T
    if on_native_cpu(x) and dim == x.ndim - 1 and length >= order * _FUSED_LENGTH:
        return _fused(x, negative, scale, signs)
    return _by_product(x, dim, scale, 1 - 2 * negative.float(), signs)


def _sylvester(x: Tensor, dim: int, scale: float, signs: Signs) -> Tensor:
    def transform(t: Tensor, signs: Signs) -> Tensor:
        if signs.period:
            return torch.ops.sketch._signed_fwht.default(t, scale, *signs)
        return torch.ops.sketch.fwht.default(t, dim, scale)

    return linear(x, lambda t: transform(t, signs), lambda t: transform(t, signs.transposed()))


def _fused(x: Tensor, negative: Tensor, scale: float, signs: Signs) -> Tensor:
    kernel = torch.ops.sketch._kronecker.default
    if paley.is_plain(x) and not x.requires_grad and x.itemsize >= 4 and not transformed():
        with torch._C._AutoDispatchBelowAutograd():  # whose rule would double the time of a token
            return kernel(x, negative, scale, *signs)

    def transform(t: Tensor, negative: Tensor, signs: Signs) -> Tensor:
        return kernel(t.to(acc_dtype(t.dtype)), negative, scale, *signs).to(t.dtype)

    return linear(
        x,
        lambda t: transform(t, negative, signs),
        lambda t: transform(t, negative.T, signs.transposed()),
    )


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


def _by_product(x: Tensor, dim: int, scale: float, H: Tensor, signs: Signs) -> Tensor:
    """The Sylvester factor by the kernel, which has the signs, and H by a matrix product."""
    order = len(H)
    outer = math.prod(x.shape[:dim])  # `numel` would fix a symbolic size
    inner = math.prod(x.shape[dim + 1 :])
    rest = x.shape[dim] // order
    H = H.to(x.device)

    def by_kernel(y: Tensor) -> Tensor:
        shape = (outer, order, rest) if signs.period else (outer, order, rest, inner)
        return _sylvester(y.reshape(shape), 2, scale, signs)

    def by_H(y: Tensor) -> Tensor:
        return _times(H, y.reshape(outer, order, rest * inner))

    y = x.to(acc_dtype(x.dtype))
    y = by_kernel(by_H(y)) if signs.come_last else by_H(by_kernel(y))
    return y.reshape(x.shape).to(x.dtype).contiguous()


def _times(H: Tensor, y: Tensor) -> Tensor:
    """Under TF32 an op makes the product, which so keeps its digits in a backward or a graph."""
    if y.is_cuda and is_reduced("cuda") and not is_followed([H]):
        product = torch.ops.sketch._product.default
        return linear(y, lambda t: product(H, t), lambda t: product(H.mT, t))
    dtype = wide_dtype(y.dtype) if is_reduced(y.device.type) else y.dtype
    with full_precision(y.device):
        return H.to(dtype) @ y.to(dtype)
