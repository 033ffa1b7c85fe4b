"""What `python -m torchsketch` says of a GPU's speed."""

import math
import time
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

import torchsketch as ts

from .ops.memory import free_memory
from .rows import ArrayRows

_SECONDS_A_CASE = 0.1
_COLUMNS = (32, 128)


def _seconds(work: Callable[[], object], device: torch.device) -> float:
    """The best of a few runs. The first, which loads libraries, counts only if it is the best."""
    times: list[float] = []
    while len(times) < 2 or (sum(times[1:]) < _SECONDS_A_CASE and len(times) < 20):
        torch.cuda.synchronize(device)
        start = time.perf_counter()
        work()
        torch.cuda.synchronize(device)
        times.append(time.perf_counter() - start)
    return min(times)


def _normal_equations(A: Tensor, b: Tensor) -> Tensor:
    return torch.cholesky_solve(A.mT @ b, torch.linalg.cholesky(A.mT @ A))


def _report_on(A: Tensor) -> None:
    (d, n), seconds = A.shape, partial(_seconds, device=A.device)
    b, copy = A.sum(1, keepdim=True), torch.empty_like(A)
    read = min(seconds(A.sum), seconds(partial(copy.copy_, A)) / 2)
    del copy
    rows = ArrayRows(A, b, A.dtype, A.device)
    # Each with the number of times that it has to read or write A.
    kernels: dict[str, tuple[Callable[[], object], int]] = {
        "default sketch": (partial(ts.SparseSign(d, 8 * n + 256, nnz=4), A), 1),
        "CountSketch": (partial(ts.CountSketch(d, min(2 * n * n, d // 8)), A), 1),
        "SRHT": (partial(ts.SRHT(d, 2 * n), A), 1),
        "fwht": (partial(ts.fwht, A.view(-1, 1024)), 2),
        "residual": (partial(rows.residuals, rows.zeros(n, 1) + 1), 1),
    }
    shares = (
        f"{name} {count * read / seconds(work):.0%}" for name, (work, count) in kernels.items()
    )
    print(f"  {d} x {n}, {A.dtype}, of {A.nbytes / read / 1e9:.0f} GB/s: {', '.join(shares)}")
    ours, theirs = seconds(partial(ts.lstsq, A, b)), seconds(partial(_normal_equations, A, b))
    print(f"    lstsq {1e3 * ours:.2f} ms, normal equations in plain torch {1e3 * theirs:.2f} ms")


def _report_on_solves(device: torch.device, rows: int) -> None:
    """Narrow and batched problems, which are bound by the host unless they are fused."""
    seconds, generator = partial(_seconds, device=device), torch.Generator(device).manual_seed(0)
    shapes = (rows, 8), (rows, 16), (rows // 64, 16), (rows // 512, 64, 6), (rows // 4, 128)
    for shape in shapes:
        if 6 * 8 * math.prod(shape) > free_memory(device):
            continue
        A = torch.randn(shape, dtype=torch.float64, device=device, generator=generator)
        b = A.sum(-1, keepdim=True) + A[..., :1].sin()
        solvers: dict[str, Callable[..., object]] = {
            "lstsq": ts.lstsq,
            "lstsq_ex": ts.lstsq_ex,
            "torch.linalg.lstsq": torch.linalg.lstsq,
            "normal equations": _normal_equations,
        }
        times = (f"{name} {1e3 * seconds(partial(f, A, b)):.2f}" for name, f in solvers.items())
        print(f"  {' x '.join(map(str, shape))}, float64, in ms: {', '.join(times)}")


def report(device: torch.device, rows: int) -> None:
    print(f"{device}: each kernel's share of the measured bandwidth")
    generator = torch.Generator(device).manual_seed(0)
    for n in _COLUMNS:
        for dtype in (torch.float32, torch.float64):
            d = min(rows, free_memory(device) // (4 * n * dtype.itemsize)) // 1024 * 1024
            if d:
                _report_on(torch.randn(d, n, dtype=dtype, device=device, generator=generator))
    _report_on_solves(device, rows)
