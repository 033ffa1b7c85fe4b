"""How `lstsq` grows with d, and a solve from a file."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import torch

import torchsketch as ts

from .problems import fits, hard_condition, normal, solution, worsen
from .run import Run


def growth(run: Run) -> None:
    d, n = min(run.preset.heights) // 2, min(run.preset.widths)
    if not run.fits("growth", "lstsq", 10 * d, n, 1.2):
        return
    for condition in (1e2, hard_condition(run)):
        A = worsen(normal(run, 10 * d, n), condition)
        b = A.sum(1) + 0.1 * normal(run, 10 * d, 1).squeeze(1)
        for i in (1, 10):
            A_i, b_i = A[: i * d], b[: i * d]
            cases = {f"{i} d": partial(solution, A_i, b_i)}
            run.time("growth", cases, fits(A_i, b_i), d=d, n=n, condition=condition)


def from_file(run: Run) -> None:
    n = 64
    d = run.preset.file_bytes // (n * run.dtype.itemsize)
    step, device = min(d, 2**16), run.device
    with tempfile.TemporaryDirectory() as folder:
        paths = Path(folder, "A"), Path(folder, "b")
        with paths[0].open("wb") as A_file, paths[1].open("wb") as b_file:
            for _ in range(d // step):
                block = normal(run, step, n).cpu()
                block.numpy().tofile(A_file)
                (block.sum(1) + torch.randn(step)).numpy().tofile(b_file)
        dtype = block.numpy().dtype
        A, b = np.memmap(paths[0], dtype, "r", shape=(d, n)), np.memmap(paths[1], dtype, "r")
        reports: list[ts.LstsqReport] = []
        solvers = {
            "lstsq": partial(ts.lstsq, A, b),
            "streaming.lstsq": partial(ts.streaming.lstsq, [(A, b)], device=device),
        }
        for name, solver in solvers.items():
            with run.memory(f"{name} from a file", d=d, n=n):
                solver(report=reports.append)
            run.add("passes", name, value=reports[-1].passes)

        def wrong(results: dict[str, ts.LstsqResult]) -> list[str]:
            """x is 1 but for the noise in b, which leaves an error of 1 / sqrt(d)."""
            errors = {name: (r.solution - 1).abs().max() for name, r in results.items()}
            return [name for name, error in errors.items() if not error < 8 * d**-0.5]

        run.time("file", solvers, wrong, d=d, n=n)
