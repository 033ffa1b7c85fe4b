"""What the kernels should cost on a GPU, in reads of A. These are models, and not measurements.

tests/standin/checks/costs.py counts the same from the instructions that the kernels run.
"""

import functools
from typing import NamedTuple

import torch


class Rates(NamedTuple):
    bytes_a_second: float
    float64_a_byte: float  # the multiply-adds that it makes while it reads a byte


# By compute capability, from NVIDIA's figures for an H100, an A100 and a T4. Any other GPU counts
# as an RTX 4090.
_H100 = Rates(3.35e12, 5.0)
_RATES = {(10, 0): _H100, (9, 0): _H100, (8, 0): Rates(2.0e12, 2.4), (7, 5): Rates(0.32e12, 0.4)}
_CONSUMER = Rates(1.0e12, 0.64)
# A solve by the Gram matrix reads A so often, and takes the host so many seconds more than a fold.
_GRAM_READS, _GRAM_SECONDS = 3, 4e-4
# The float64 operations of a reflection beside its products, for each row.
_REFLECTION = 2.5
# Instruction issue and shared memory keep the fold to this many of those while a byte is read.
_FOLD_RATE = 3.3
# The residual kernel converts and multiplies a float32 element twice for each right-hand side.
_RESIDUAL_OPERATIONS = 4
# cuBLAS takes two reads for the same sums, and the more accurate ones are worth as many again.
_RESIDUAL_READS = 4


@functools.cache
def _rates(device: torch.device) -> Rates:
    known = torch.cuda.is_available()  # or the tensor is a fake one
    return _RATES.get(torch.cuda.get_device_capability(device), _CONSUMER) if known else _H100


def fold_beats_gram(d: int, n: int, m: int, dtype: torch.dtype, device: torch.device) -> bool:
    """For d rows in all."""
    rates, lanes = _rates(device), (n + m + 1) // 2
    lows, row_bytes = min(n + m - lanes, n), (n + m) * dtype.itemsize
    budget = rates.float64_a_byte * row_bytes
    fold = 32 / (32 // lanes) * (2 * lows + (2 + _REFLECTION) * n)
    fold /= min(budget, _FOLD_RATE * row_bytes)
    products = (n * (n + m) if dtype == torch.float64 else 0) + _RESIDUAL_OPERATIONS * n * m
    host = _GRAM_SECONDS * rates.bytes_a_second / max(d * row_bytes, 1)
    return fold <= _GRAM_READS + products / budget + host


def most_residual_sides(device: torch.device) -> float:
    """With more right-hand sides in float32, float64 arithmetic bounds the residual kernel."""
    return _RESIDUAL_READS * _rates(device).float64_a_byte * 4 / _RESIDUAL_OPERATIONS
