"""Checks on the sizes, seeds and tensors that sketches are given."""

import operator
import os
from typing import Any

import torch
from torch import Tensor

from ..ops.checks import FLOATS


def integer(name: str, value: Any, low: int, high: int) -> int:
    # operator.index would fix a symbolic value, and torch 2.10 cannot trace hasattr of one.
    if not isinstance(value, int | torch.SymInt) and hasattr(value, "__index__"):
        value = operator.index(value)
    if isinstance(value, bool) or not isinstance(value, int | torch.SymInt):
        raise TypeError(f"{name} must be an integer, not {type(value).__name__}")
    if value < low or value > high:
        raise ValueError(f"{name} must be from {low} to {high}, not {value}")
    return value  # type: ignore[return-value]  # a SymInt stands for an int


def resolve_seed(seed: int | None) -> int:
    if seed is None:
        return int(torch.randint(2**63 - 1, (), device="cpu"))
    return integer("seed", seed, 0, 2**64 - 1)


def check_dtype(dtype: torch.dtype) -> None:
    if dtype not in FLOATS and dtype not in (torch.complex128, torch.complex64):
        raise TypeError(
            f"a sketch takes float64, float32, float16, bfloat16 or complex input, not {dtype}"
        )


def row_axis(A: Tensor, dim: int | None) -> int:
    """Checks A, and returns the axis to sketch as a number from 0."""
    if not isinstance(A, Tensor):
        raise TypeError(f"a sketch takes a torch.Tensor, not {type(A).__name__}")
    check_dtype(A.dtype)
    if A.ndim == 0:
        raise ValueError("a sketch takes a tensor of at least one dimension, not a scalar")
    if dim is None:
        return max(A.ndim - 2, 0)
    return integer("dim", dim, -A.ndim, A.ndim - 1) % A.ndim


def check_fits(what: str, count: int, dtype: torch.dtype, device: torch.device) -> None:
    """Refuses what the operating system would grant, and then kill the process for using."""
    if device.type != "cpu" or count < 2**28:
        return
    need, limit = count * dtype.itemsize, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if need > limit:
        raise ValueError(
            f"{what} needs {need >> 20} MiB of memory at once, and the limit is {limit >> 20} MiB"
        )
