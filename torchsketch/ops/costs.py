"""What the choice of a route on CUDA goes by. These are models, and not measurements.

The kernels' figures are from bench/gpu_timer, and the others from bench/gpu_model. A test holds
the times of TSQR and of the Gram solve to that model. Those of the iteration are estimates.
"""

import functools
import math
from typing import NamedTuple

import torch


class Rates(NamedTuple):
    bytes_a_second: float  # that a kernel can reach
    float64_flops: float  # of a large product
    tsqr_row_seconds: float  # for a row of each team of a warp,
    tsqr_column_seconds: float  # and for each of its columns
    tsqr_join_seconds: float  # for each column, whatever the height
    residual_side_seconds: float  # for an entry of A and a right-hand side
    gram_entry_seconds: float  # for a row and an entry of the triangle, in float64
    least_byte_columns: float  # from so many on, the Gram kernel is faster by bytes,
    least_slice_columns: float  # and from so many on, cuBLAS is


H100 = Rates(
    bytes_a_second=3.05e12,
    float64_flops=54e12,
    tsqr_row_seconds=200e-12,
    tsqr_column_seconds=14e-12,
    tsqr_join_seconds=7.5e-6,
    residual_side_seconds=0.76e-12,
    gram_entry_seconds=0.062e-12,
    least_byte_columns=math.inf,
    least_slice_columns=512,
)
RTX_4090 = Rates(
    bytes_a_second=0.93e12,
    float64_flops=1.04e12,
    tsqr_row_seconds=110e-12,
    tsqr_column_seconds=250e-12,
    tsqr_join_seconds=17e-6,
    residual_side_seconds=8.4e-12,
    gram_entry_seconds=1.9e-12,
    least_byte_columns=0,
    least_slice_columns=1024,
)
# Hopper's memory, and float64 no faster than a consumer card's. Only their names tell them apart.
_SLOW_HOPPERS = ("H20", "H800")
_SLOW_HOPPER = RTX_4090._replace(bytes_a_second=H100.bytes_a_second)
# By compute capability. The choices go by ratios, so any card counts as the one that it is like.
_LIKE_H100 = {
    (8, 0): H100._replace(least_byte_columns=64),  # whose int8 is 32 times its float64
    (9, 0): H100,
    (10, 0): H100,
}
# These have no int8 tensor cores, or slow ones (pytorch/pytorch 187094).
_OLDEST_INT8 = (7, 5)
_SLOW_INT8 = ((10, 3),)

# A solve by the Gram matrix takes the host so long, beside its passes.
_GRAM_SECONDS = 1.5e-4
# An ill-conditioned one goes on to other routes, where TSQR costs no more. So TSQR may take
# so many times as long.
_TSQR_ALLOWANCE = 2
# What an entry of the triangle takes by bytes, on an RTX 4090.
_BYTE_ENTRY_SECONDS = 0.09e-12
# The side of the squares that the triangle is made of.
_TILE_COLUMNS = 8
# Up to so many rows, TSQR is no slower by much, and it cannot fail.
ALWAYS_TSQR_ROWS = 2**13
# cuBLAS takes two reads for the sums of the residual kernel, whose accuracy is worth as many again.
_RESIDUAL_READS = 4
# A pass of the iteration for singular values takes the host so long, and moves A so often.
_ITERATION_PASS_SECONDS = 1.2e-3
_ITERATION_PASS_READS = 3
# `eigh` takes so long for each column, beside so many n^3 flops at the rate of a product.
_EIGH_COLUMN_SECONDS = 18e-6
_EIGH_FLOPS = 15
_LANES = 32


@functools.cache
def rates_of(device: torch.device) -> Rates:
    if not torch.cuda.is_available():  # the tensor is a fake one
        return H100
    capability = torch.cuda.get_device_capability(device)
    if capability < _OLDEST_INT8 or capability in _SLOW_INT8:
        return RTX_4090._replace(least_byte_columns=math.inf, least_slice_columns=math.inf)
    if capability not in _LIKE_H100:
        return RTX_4090
    words = torch.cuda.get_device_name(device).replace("-", " ").split()
    return _SLOW_HOPPER if any(name in words for name in _SLOW_HOPPERS) else _LIKE_H100[capability]


@functools.cache
def shared_bytes_of(device: torch.device) -> int | None:
    """The most that a block can opt in to, if torch says."""
    if not torch.cuda.is_available():
        return None
    return getattr(torch.cuda.get_device_properties(device), "shared_memory_per_block_optin", None)


def bytes_beat_doubles(columns: int, device: torch.device) -> bool:
    return columns >= rates_of(device).least_byte_columns


def is_float64_slow(device: torch.device) -> bool:
    return rates_of(device).float64_flops < H100.float64_flops


def slices_beat_kernel(n: int, device: torch.device) -> bool:
    return n >= rates_of(device).least_slice_columns


def tsqr_seconds(rates: Rates, d: int, n: int, m: int) -> float:
    """A lane holds two columns, and a warp as many teams as fit."""
    teams = _LANES // ((n + m + 1) // 2)
    columns = n + m - 1
    row = (rates.tsqr_row_seconds + columns * rates.tsqr_column_seconds) / teams
    return columns * rates.tsqr_join_seconds + d * row


def _triangle_seconds(rates: Rates, d: int, n: int, dtype: torch.dtype) -> float:
    columns = 2 * n if dtype.is_complex else n
    by_bytes = dtype.to_real() != torch.float64 and columns >= rates.least_byte_columns
    entry = _BYTE_ENTRY_SECONDS if by_bytes else rates.gram_entry_seconds
    return d * columns * (columns + _TILE_COLUMNS) / 2 * entry


def gram_seconds(rates: Rates, d: int, n: int, m: int, dtype: torch.dtype) -> float:
    """Of a well-conditioned solve, with a pass for its residuals."""
    read = d * n * dtype.itemsize / rates.bytes_a_second
    product = max(read, _triangle_seconds(rates, d, n + m, dtype))
    residual = min(max(read, d * n * m * rates.residual_side_seconds), _RESIDUAL_READS * read)
    return _GRAM_SECONDS + product + residual


def tsqr_beats_gram(d: int, n: int, m: int, dtype: torch.dtype, device: torch.device) -> bool:
    """For d rows in all."""
    rates = rates_of(device)
    if d <= ALWAYS_TSQR_ROWS:
        return True
    return tsqr_seconds(rates, d, n, m) <= _TSQR_ALLOWANCE * gram_seconds(rates, d, n, m, dtype)


def most_residual_sides(device: torch.device) -> float:
    """With more right-hand sides in float32, float64 arithmetic bounds the residual kernel."""
    rates = rates_of(device)
    entry_seconds = torch.float32.itemsize / rates.bytes_a_second
    return max(_RESIDUAL_READS * entry_seconds / rates.residual_side_seconds, 1)


def gram_beats_iteration(
    d: int, n: int, passes: float, dtype: torch.dtype, device: torch.device
) -> bool:
    """For the leading singular values."""
    rates = rates_of(device)
    read = d * n * dtype.itemsize / rates.bytes_a_second
    product = max(read, _triangle_seconds(rates, d, n, dtype))
    eigh = n * _EIGH_COLUMN_SECONDS + _EIGH_FLOPS * n**3 / rates.float64_flops
    return product + eigh <= passes * (_ITERATION_PASS_SECONDS + _ITERATION_PASS_READS * read)
