"""`python -m torchsketch`: says what is installed, checks every kernel on every device, and times
the main ones on each GPU.
"""

import argparse
import itertools
import platform
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

import torchsketch as ts

from . import speed_check
from .ops import binaries
from .ops.checks import FLOATS
from .ops.precision import acc_dtype
from .rows import ArrayRows

_D = 5003
_REFERENCE = binaries.CPU_PATHS[-1]  # the portable one, if there is a binary
Case = tuple[str, Callable[[Tensor], Tensor], Tensor]


def _describe() -> None:
    print(f"torchsketch {ts.__version__} in {binaries.PACKAGE}")
    print(f"Python {platform.python_version()} on {platform.system()} {platform.machine()}")
    print(f"torch {torch.__version__} (CUDA {torch.version.cuda}), NumPy {np.__version__}")
    print(
        f"CPU kernels: path {binaries.cpu_path()} of {', '.join(binaries.CPU_PATHS)}; "
        f"{torch.get_num_threads()} threads"
    )
    if binaries.cuda is None:
        print(f"CUDA binary: none, because {binaries.cuda_obstacle}")
        if torch.cuda.is_available():
            print(binaries.HOW_TO_BUILD_CUDA)
    else:
        major, minor = divmod(binaries.cuda.torchsketch_cuda_version() // 10, 100)
        print(f"CUDA binary: CUDA {major}.{minor}, {' '.join(binaries.cuda_architectures())}")
    for i in range(torch.cuda.device_count()):
        gpu = torch.cuda.get_device_properties(i)
        print(f"cuda:{i}: {gpu.name}, sm_{gpu.major}{gpu.minor}, {gpu.total_memory >> 20} MiB")
    if not torch.cuda.is_available():
        print("No GPU was found, so no CUDA kernel is checked.")


def _forced(kernel: str, apply: Callable[[Tensor], Tensor], A: Tensor) -> Tensor:
    with binaries.forced_kernel(kernel):
        return apply(A)


def _listed(A: Tensor) -> Tensor:
    indices = torch.arange(len(A), device=A.device)
    return torch.ops.sketch.countsketch(A, indices**2 % 301, indices % 3 == 0, 301)


def _residual_sums(A: Tensor) -> Tensor:
    rows = ArrayRows(A[:, 1:], A[:, 0], acc_dtype(A.dtype), A.device)
    return rows.residuals(rows.zeros(rows.n, 1) + 1).gradient


def _cases() -> Iterator[Case]:
    generator = torch.Generator().manual_seed(0)
    normal = partial(torch.randn, generator=generator, dtype=torch.float64)
    sparse = {"countsketch": _listed, "SparseSign": ts.SparseSign(_D, 301, nnz=5)}
    dense = {"SRHT": ts.SRHT(_D, 40), "GaussianSketch": ts.GaussianSketch(_D, 40)}
    for A in (normal(_D, 1), normal(_D, 64), normal(_D, 19), normal(19, _D).T):
        for (name, apply), kernel in itertools.product(sparse.items(), binaries.KERNELS[1:]):
            yield f"{name} by {kernel}", partial(_forced, kernel, apply), A
        for name, S in dense.items():
            yield name, S, A
    for S in (ts.SparseSign(_D, 40), *dense.values()):
        yield f"adjoint of {type(S).__name__}", S.adjoint, normal(40, 19)
    for shape in ((9, 4), (9, 2**10), (1, 2**14), (1, 2**15), (1, 2**17), (1, 2**10, 19)):
        yield "fwht", partial(ts.fwht, dim=1, scale=shape[1] ** -0.5), normal(shape)
    yield "lstsq", lambda A: ts.lstsq(A[:, 1:], A[:, 0]).solution, normal(_D, 20)
    yield "lstsq_ex", lambda A: ts.lstsq_ex(A[..., 1:], A[..., 0], ridge=1.0)[0], normal(70, 50, 4)
    yield "least norm", lambda A: ts.lstsq(A[..., [1, 2, 1]], A[..., 0])[0], normal(70, 50, 3)
    yield "residual sums", _residual_sums, normal(999, 201)
    yield "fwht of 12 x 64", partial(ts.fwht, scale=768**-0.5), normal(9, 768)


def _targets() -> Iterator[tuple[str, str]]:
    """Each device, with the CPU path to use meanwhile."""
    yield from (("cpu", path) for path in binaries.CPU_PATHS)
    yield from ((f"cuda:{i}", _REFERENCE) for i in range(torch.cuda.device_count()))
    if torch.backends.mps.is_available():
        yield "mps", _REFERENCE


def _failures(device: str, path: str) -> Iterator[str | None]:
    """One entry for each case: None, or what went wrong. The reference is the portable path's."""
    for (name, apply, A), dtype in itertools.product(_cases(), FLOATS[device == "mps" :]):
        binaries.choose_cpu_path(_REFERENCE)
        expected = apply(A.to(dtype).double())
        binaries.choose_cpu_path(path)
        label = f"{name}, {dtype}, shape {tuple(A.shape)}, strides {A.stride()}"
        try:
            result = apply(A.to(dtype).to(device)).cpu().double()
        except RuntimeError as error:
            yield f"{label}: {error}"
            continue
        eps = torch.finfo(dtype).eps * (1 if dtype.itemsize == 2 else 64)
        difference = float((result - expected).abs().max() / expected.abs().max())
        yield None if difference <= eps else f"{label}: off by {difference:.1e}"


def main(arguments: Sequence[str] = ()) -> int:
    parser = argparse.ArgumentParser("python -m torchsketch", description=__doc__)
    parser.add_argument("--rows", type=int, default=2**21, help="of the matrices that are timed")
    parser.add_argument("--speed-only", action="store_true", help="leave out the checks")
    options = parser.parse_args(arguments)
    if options.rows < 1024:
        parser.error("--rows must be at least 1024")
    _describe()
    chosen, status = binaries.cpu_path(), 0
    for device, path in () if options.speed_only else _targets():
        results = list(_failures(device, path))
        failures = [result for result in results if result is not None]
        label = f"cpu ({path})" if device == "cpu" else device
        print(f"{label}: {len(results) - len(failures)} of {len(results)} checks match")
        for failure in failures:
            print(f"  MISMATCH {failure}")
            status = 1
    binaries.choose_cpu_path(chosen)
    for i in range(torch.cuda.device_count()):
        speed_check.report(torch.device("cuda", i), options.rows)
    return status


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
