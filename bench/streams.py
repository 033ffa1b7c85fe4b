"""Realistic float32 rows, by `lstsq`, by `lstsq_ex`, and as a generator to `streaming.lstsq`."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

import torchsketch as ts

from .optional import optional
from .problems import fits, normal, realistic, solution
from .run import Run, Work
from .shapes import OURS

scipy = optional("scipy.linalg")

_PEER = "NumPy's normal equations, summed in float64"
_BATCH_ROWS = 2048


def _summed_in_float64(A: Tensor, b: Tensor, weights: Tensor | None = None) -> Tensor:
    """NumPy sees that M.T @ M is symmetric, and forms one triangle."""
    G = np.zeros((A.shape[1], A.shape[1]))
    z = np.zeros((A.shape[1], b.shape[1]))
    for first in range(0, len(A), _BATCH_ROWS):
        rows = slice(first, first + _BATCH_ROWS)
        M = A[rows].numpy().astype(np.float64)
        y = b[rows].numpy().astype(np.float64)
        if weights is not None:
            sqrt_weights = np.sqrt(weights[rows, None].numpy())
            M *= sqrt_weights
            y *= sqrt_weights
        G += M.T @ M
        z += M.T @ y
    factor = scipy.linalg.cho_factor(G, check_finite=False)
    return torch.from_numpy(scipy.linalg.cho_solve(factor, z, check_finite=False)).float()


def _from_generator(*operands: Tensor) -> Tensor:
    batches = zip(*(t.split(_BATCH_ROWS) for t in operands), strict=True)
    return ts.streaming.lstsq(batches).solution


def _without_waiting(A: Tensor, b: Tensor) -> Tensor:
    x, info = ts.lstsq_ex(A, b)
    return x * (info == 0)


def one_pass(run: Run) -> None:
    if run.dtype != torch.float32 or run.device.type != "cpu":
        return
    is_full = run.preset.flops > 1e9
    for d, n in ((20_000, 768), (100_000, 768), (500_000, 128)) if is_full else ((2000, 24),):
        A = realistic(run, d, n)
        weights = torch.rand(d, dtype=torch.float64)
        for m in (10, n):
            b = A @ normal(run, n, m) + normal(run, d, m)
            ours: dict[str, tuple[Callable[..., Tensor], tuple[Tensor, ...]]] = {
                "lstsq": (solution, (A, b)),
                "a generator": (_from_generator, (A, b)),
                "a generator with weights": (_from_generator, (A, b, weights)),
                "lstsq_ex": (_without_waiting, (A, b)),
            }
            for name, (solver, operands) in ours.items():
                cases: dict[str, Work] = {
                    OURS: partial(solver, *operands),
                    _PEER: partial(_summed_in_float64, *operands),
                }
                run.time("one pass", cases, fits(A, b), label=f"{name}, {d} x {n}, m = {m}")
