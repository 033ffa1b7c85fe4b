"""The native ops in plain torch, for devices that have no kernel."""

import functools
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from . import binaries, entries
from .checks import check_countsketch, check_fwht, check_range
from .precision import acc_dtype

# Elements of A that are copied at once.
_STEP = 2**24


def _by_row(factors: Tensor, A: Tensor) -> Tensor:
    return A.to(acc_dtype(A.dtype)) * factors.view(-1, *[1] * (A.ndim - 1))


def _zeros(A: Tensor, rows: int) -> Tensor:
    return A.new_zeros(rows, *A.shape[1:], dtype=acc_dtype(A.dtype))


def _steps(A: Tensor) -> list[slice]:
    step = max(_STEP // max(A.shape[1:].numel(), 8), 1)
    return [slice(start, min(start + step, len(A))) for start in range(0, len(A), step)]


def countsketch(A: Tensor, rows: Tensor, signs: Tensor, k: int) -> Tensor:
    """The paper's Algorithm 2: row j of A is added to row rows[j] of Y, or subtracted from it."""
    check_countsketch(A, rows, signs, k)
    check_range(rows, k)
    Y = _zeros(A, k)
    for part in _steps(A):
        Y.index_add_(0, rows[part], _by_row(torch.where(signs[part], 1, -1), A[part]))
    return Y.to(A.dtype)


def fwht(x: Tensor, dim: int = -1, scale: float = 1.0) -> Tensor:
    """The paper's Algorithm 3, in radix 2: each level takes pairs (a, b) to (a + b, a - b)."""
    check_fwht(x, dim)
    dim %= x.ndim
    outer, length, inner = x.shape[:dim].numel(), x.shape[dim], x.shape[dim + 1 :].numel()
    y = x.to(acc_dtype(x.dtype))
    for level in range(length.bit_length() - 1):
        a, b = y.reshape(outer * length >> (level + 1), 2, inner << level).unbind(1)
        y = torch.stack([a + b, a - b], dim=1)
    return (y * scale).reshape(x.shape).to(x.dtype).contiguous()


def signed_fwht(x: Tensor, scale: float, period: int, seed: int, signs_come_last: bool) -> Tensor:
    def signed(t: Tensor) -> Tensor:
        return (t.reshape(-1, period) * entries.rotation_signs(period, seed, t.device)).view(
            t.shape
        )

    return signed(fwht(x, -1, scale)) if signs_come_last else fwht(signed(x), -1, scale)


def sparse_sign(A: Tensor, k: int, nnz: int, seed: int, offset: int) -> Tensor:
    Y = _zeros(A, k)
    for part in _steps(A):
        rows = entries.span(offset + part.start, part.stop - part.start, A.device)
        for buckets, signs in entries.sparse_entries(rows, k, nnz, seed):
            Y.index_add_(0, buckets, _by_row(signs, A[part]))
    return Y * nnz**-0.5


def sparse_sign_adjoint(Y: Tensor, rows: int, nnz: int, seed: int, offset: int) -> Tensor:
    X = _zeros(Y, rows)
    if not X.numel():
        return X
    indices = entries.span(offset, rows, Y.device)
    for buckets, signs in entries.sparse_entries(indices, len(Y), nnz, seed):
        X += _by_row(signs, Y.index_select(0, buckets))
    return X * nnz**-0.5


def srht(A: Tensor, k: int, bits: int, seed: int, offset: int) -> Tensor:
    block, n = 1 << (k - 1).bit_length(), A.shape[1:].numel()
    Y = _zeros(A, k)
    for part in _steps(A):
        first, count = offset + part.start, part.stop - part.start
        places, signs = entries.srht_blocks(first, count, block, k, bits, seed, A.device)
        X = _zeros(A, len(signs) * block)
        D = entries.srht_signs(first, count, k, seed, A.device)
        X.narrow(0, first % block, count).copy_(_by_row(D, A[part]))
        sampled = fwht(X.view(len(signs), block, n), 1).index_select(1, places)
        Y += (sampled * signs[..., None]).sum(0).view_as(Y)
    return Y * k**-0.5


def gaussian_tile(like: Tensor, k: int, cols: int, seed: int, offset: int) -> Tensor:
    channels = entries.span(entries.GAUSSIAN_STREAM, (k + 3) // 4, like.device)[:, None]
    columns = entries.span(offset, cols, like.device)
    x, y, z, w = entries.philox(columns, channels, k, seed).unbind(2)
    normals = torch.stack([*entries.normal_pair(x, y), *entries.normal_pair(z, w)], dim=1)
    return normals.flatten(0, 1)[:k].to(like.dtype)


KERNELS: dict[str, Callable[..., Tensor]] = {
    "countsketch": countsketch,
    "fwht": fwht,
    "_signed_fwht": signed_fwht,
    "_sparse_sign": sparse_sign,
    "_sparse_sign_adjoint": sparse_sign_adjoint,
    "_srht": srht,
    "_gaussian_tile": gaussian_tile,
    "_draw": entries.philox,
}


@functools.cache
def _warn_once(device_type: str, cause: str = "") -> None:
    advice = "Native kernels exist for the CPU and for CUDA: move the tensor there to use them."
    if device_type == "cuda":
        advice = f"The cause: {cause or binaries.cuda_obstacle}. {binaries.HOW_TO_BUILD_CUDA}"
    warnings.warn(
        f"torchsketch has no native kernels for {device_type} here, and computes the same result "
        f"more slowly in plain torch. {advice}",
        stacklevel=2,
    )


def run(name: str, first: Tensor, *args: object, cause: str = "", **kwargs: object) -> Tensor:
    """What the dispatcher calls for a device without a kernel."""
    result = KERNELS[name](first, *args, **kwargs)
    if binaries.HAS_CPU or not first.is_cpu:  # or else the import has warned
        _warn_once(first.device.type, cause)
    return result


for _name in KERNELS:
    binaries.library.impl(_name, functools.partial(run, _name), "CompositeExplicitAutograd")
