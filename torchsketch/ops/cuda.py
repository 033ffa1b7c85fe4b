"""The CUDA entry points. They add what the stable ABI lacks: torch's determinism flag, its error
for a lack of memory, and a way round a GPU that the binary has no code for.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from . import binaries, plain
from .checks import check_countsketch, check_range

_RESIDUAL_COLUMNS = 2048


@functools.cache
def obstacle(device: torch.device) -> str:
    """Why the native kernels cannot run on a CUDA device, or nothing."""
    if binaries.cuda is None:
        return binaries.cuda_obstacle
    if not torch.cuda.is_available():  # the tensor is a fake one
        return ""
    major, minor = torch.cuda.get_device_capability(device)
    built = [int(name.removeprefix("sm_")) for name in binaries.cuda_architectures()]
    own, ptx = 10 * major + minor, binaries.cuda.torchsketch_oldest_ptx()
    if 0 < ptx <= own or any(10 * major <= code <= own for code in built):
        return ""
    return (
        f"this GPU is sm_{own}, and the CUDA binary has code only for "
        f"{', '.join(binaries.cuda_architectures())} (TORCH_CUDA_ARCH_LIST chooses its "
        "architectures, and +PTX adds all later ones)"
    )


def native(name: str, *args: object) -> Any:
    try:
        return getattr(torch.ops.sketch, f"_{name.lstrip('_')}_cuda")(*args)
    except RuntimeError as error:
        text = str(error)
        # Built against torch before 2.14, the binary learns only which call failed.
        if "API call failed" in text and "empty" in text and "out of memory" not in text:
            text = "CUDA out of memory, for the result or the workspace of a torchsketch kernel"
        if "out of memory" not in text:
            raise
    # Raised out here, so that it holds no frames of the failed call.
    line = next(line for line in text.splitlines() if "out of memory" in line)
    raise torch.OutOfMemoryError(line[max(line.find("CUDA out of memory"), 0) :])


def countsketch(A: Tensor, rows: Tensor, signs: Tensor, k: int) -> Tensor:
    check_countsketch(A, rows, signs, k)
    Y = native("countsketch", A, rows, signs, k, torch.are_deterministic_algorithms_enabled())
    # An assertion in the kernel would ruin the caller's CUDA context, so it skips bad rows.
    check_range(rows, k)
    return Y


def sparse_sign(A: Tensor, k: int, nnz: int, seed: int, offset: int) -> Tensor:
    deterministic = torch.are_deterministic_algorithms_enabled()
    return native("sparse_sign", A, k, nnz, seed, offset, deterministic)


def fwht(x: Tensor, dim: int = -1, scale: float = 1.0) -> Tensor:
    return native("fwht", x, dim, scale)


def has_residual_kernel(A: Tensor) -> bool:
    return A.is_cuda and A.shape[-1] <= _RESIDUAL_COLUMNS and not obstacle(A.device)


def residual_sums(A: Tensor, b: Tensor | None, x: Tensor, weights: Tensor | None) -> Tensor:
    """[A^T W r; r^T W r] for r = b - A x, for a matrix or a batch of them."""
    if A.ndim == 3:
        return native("residual_sums", A, b, x, weights)
    return native("residual_sums", *(t if t is None else t[None] for t in (A, b, x, weights)))[0]


def _run(name: str, kernel: Callable[..., Tensor], first: Tensor, *args: object) -> Tensor:
    if cause := obstacle(first.device):
        return plain.run(name, first, *args, cause=cause)
    return kernel(first, *args)


if binaries.cuda is not None:
    _OWN: dict[str, Callable[..., Tensor]] = {
        "countsketch": countsketch,
        "_sparse_sign": sparse_sign,
        "fwht": fwht,
    }
    for _name in plain.KERNELS:
        _kernel = _OWN.get(_name, functools.partial(native, _name))
        binaries.library.impl(_name, functools.partial(_run, _name, _kernel), "CUDA")
