"""The Gram matrix of [A b] on a GPU's tensor cores. Nothing here waits for the device.

Where float64 is fast the products are in float64, and so exact for float32 data. Elsewhere each
column is rounded to integers, which are cut into bytes whose products are exact in int32. The
result is then the Gram matrix of a matrix that is within `column_rounding` of the data.
"""

from enum import Enum, auto
from typing import NamedTuple

import torch
from torch import Tensor

from . import costs, cuda, factorise, gram_slices

# As in csrc/cuda/gram_api.h.
GRAM_RANGE = 2.0**400
_CHOLESKY_ORDER = 128
_CHOLESKY_COLUMNS = 160
# What a block can opt in to on any card, where torch does not say.
_LEAST_SHARED_BYTES = 48 * 1024
# With more columns, cuBLAS makes the triangle of float64 data sooner, by panels.
_MOST_FLOAT64_COLUMNS = 1024
# csrc/cuda/gram_bytes.cuh derives it.
_FOUR_BYTE_ROUNDING = 1.2 * 2.0**-23


class Method(Enum):
    DOUBLES = auto()  # one kernel, in float64
    BYTES = auto()  # one kernel, from four bytes an entry
    SLICES = auto()  # cuBLAS, from three bytes an entry, where a bound shows that those will do


class GramLimits(NamedTuple):
    """What the solve is handed. With unit columns, g is |R^-1|_F."""

    clear_inverse_norm: float  # a larger g makes the rank DOUBTFUL
    most_inverse_norm: float  # and beyond this one, GRAM_FAILED
    close_fit: float  # CLOSE_FIT means |r|^2 < this (|b|^2 + sum |a_j x_j|^2)
    least_squares_of_b: float  # a smaller |b|^2 means GRAM_FAILED


def has_gram_kernel(n: int, dtype: torch.dtype, device: torch.device) -> bool:
    if device.type != "cuda" or n < 1 or not factorise.has_kernels(device):
        return False
    if dtype.to_real() != torch.float64:
        return True
    return n * (2 if dtype.is_complex else 1) <= _MOST_FLOAT64_COLUMNS


def has_gram_solve(n: int, m: int, dtype: torch.dtype, device: torch.device) -> bool:
    """Whether the small algebra fits the registers and the shared memory of a block."""
    if n > _CHOLESKY_ORDER or n + m > _CHOLESKY_COLUMNS:
        return False
    if dtype.is_complex or not has_gram_kernel(n, dtype, device):
        return False
    needed = 8 * (n * ((n + 2 * m) | 1) + 3 * (n + m) + 1)
    return needed <= (costs.shared_bytes_of(device) or _LEAST_SHARED_BYTES)


def method_for(d: int, n: int, m: int, dtype: torch.dtype, device: torch.device) -> Method:
    """The fastest."""
    if device.type != "cuda" or dtype.to_real() == torch.float64:
        return Method.DOUBLES
    if dtype.is_complex:
        n, m = 2 * n, 2 * m
    if gram_slices.suits(d, n) and costs.slices_beat_kernel(n, device):
        return Method.SLICES
    return _kernel_method(n + m, device)


def _kernel_method(columns: int, device: torch.device) -> Method:
    return Method.BYTES if costs.bytes_beat_doubles(columns, device) else Method.DOUBLES


def column_rounding(method: Method) -> float:
    """By how much of its norm a column may be changed, beyond the rounding of its weights."""
    bounds = {Method.BYTES: _FOUR_BYTE_ROUNDING, Method.SLICES: gram_slices.MOST_ROUNDING}
    return bounds.get(method, 0.0)


def gram_sums(
    A: Tensor, b: Tensor, weights: Tensor | None, shift: Tensor | None, method: Method
) -> Tensor:
    """The sums of products of the columns of sqrt(W) [A - shift, 1, b - shift], for real data.

    The ones are there only with a shift, and then count as a column of A. The result is
    [triu(A^T A), A^T b] above one more row, which ends in the squares of b.
    """
    sqrt_weights = _roots(weights)
    with torch._C._AutoDispatchBelowAutograd():
        if method is not Method.SLICES:
            return cuda.native("gram", A, b, sqrt_weights, shift, method is Method.BYTES)
        by_bytes = _kernel_method(A.shape[-1] + b.shape[-1], A.device) is Method.BYTES
        return gram_slices.sums(A, b, sqrt_weights, shift, by_bytes)


def gram_solve(
    A: Tensor,
    b: Tensor,
    weights: Tensor | None,
    ridge: Tensor | None,
    method: Method,
    limits: GramLimits,
) -> tuple[Tensor, ...]:
    """The results of `tsqr_solve`, by Cholesky's method, in three launches."""
    with torch._C._AutoDispatchBelowAutograd():
        by_bytes = method is Method.BYTES
        return cuda.native("gram_solve", A, b, _roots(weights), ridge, by_bytes, *limits)


def _roots(weights: Tensor | None) -> Tensor | None:
    return None if weights is None else weights.sqrt().contiguous()
