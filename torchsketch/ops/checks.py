"""The checks of csrc/checks.h, for the kernels and fake kernels that are written in Python."""

import torch
from torch import Tensor

FLOATS = (torch.float64, torch.float32, torch.float16, torch.bfloat16)
MAX_K = 2**31 - 1
MAX_ROWS = 2**62
MAX_NNZ = 64


def _check_float(t: Tensor) -> None:
    if t.layout != torch.strided:
        raise ValueError(f"this op takes a dense tensor, not {t.layout}")
    if t.dtype not in FLOATS:
        raise ValueError(f"the dtype must be float64, float32, float16 or bfloat16, not {t.dtype}")


def check_countsketch(A: Tensor, rows: Tensor, signs: Tensor, k: int) -> None:
    _check_float(A)
    if A.ndim not in (1, 2):
        raise ValueError(f"A must have 1 or 2 dimensions, not {A.ndim}")
    if k < 1 or k > MAX_K:
        raise ValueError(f"k must be from 1 to {MAX_K}, not {k}")
    for name, t in (("rows", rows), ("signs", signs)):
        if t.device != A.device:
            raise ValueError(f"{name} must be on the same device as A")
        if t.shape != A.shape[:1]:
            raise ValueError(f"{name} must have shape ({len(A)},), one entry for each row of A")
    if rows.dtype not in (torch.int32, torch.int64):
        raise ValueError(f"rows must have dtype int32 or int64, not {rows.dtype}")
    if signs.dtype != torch.bool:
        raise ValueError(f"signs must have dtype bool, not {signs.dtype}")


def check_range(rows: Tensor, k: int) -> None:
    """Waits for the device, unless a CUDA graph is being captured."""
    outside = (rows < 0) | (rows >= k)
    if rows.is_cuda and torch.cuda.is_current_stream_capturing():
        torch._assert_async(~outside.any(), "an entry of rows is out of range")
    elif outside.any():
        at = int(outside.nonzero()[0])
        raise ValueError(f"rows[{at}] = {int(rows[at])} is out of range for k = {k}")


def check_fwht(x: Tensor, dim: int) -> None:
    _check_float(x)
    if not -x.ndim <= dim < x.ndim:
        raise ValueError(f"dim {dim} is out of range for a tensor of {x.ndim} dimensions")
    length = x.shape[dim]
    # A symbolic length is left to the real kernel, so that the graph is not specialised on it.
    if isinstance(length, int) and length.bit_count() != 1:
        raise ValueError(f"fwht needs a power-of-two length, not {length}")
