"""The solvers beside their peers: time, its phases, and accuracy."""

import contextlib
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

import torchsketch as ts

from .problems import (
    backward_error,
    fits,
    gels,
    hard_condition,
    normal,
    numpy_normal_equations,
    plain_normal_equations,
    relative_residual,
    solution,
    tsqr,
    worsen,
)
from .run import REFUSALS, Run, Work

Solver = Callable[[Tensor, Tensor], Tensor]
NORMAL, NUMPY, GELS, TSQR = "plain normal equations", "NumPy normal equations", "gels", "TSQR"


def _sketches(d: int, n: int) -> dict[str, ts.Sketch]:
    return {
        "Gaussian": ts.GaussianSketch(d, 2 * n),
        "CountSketch": ts.CountSketch(d, 2 * n * n),
        "count_gauss": ts.MultiSketch.count_gauss(d, n),
    }


def _solvers(run: Run, d: int, n: int) -> dict[str, Solver]:
    return {
        NORMAL: plain_normal_equations,
        **({NUMPY: numpy_normal_equations} if run.device.type == "cpu" else {}),
        "normal_equations": ts.normal_equations,
        "lstsq": solution,
        "rand_cholqr_lstsq": ts.rand_cholqr_lstsq,
        "sketch_and_solve": ts.sketch_and_solve,
        **{
            f"sketch_and_solve, {name}": partial(ts.sketch_and_solve, sketch=S)
            for name, S in _sketches(d, n).items()
        },
        GELS: gels,
        TSQR: tsqr,
    }


def _time(
    run: Run, section: str, solvers: dict[str, Solver], A: Tensor, b: Tensor, condition: float
) -> dict[str, Tensor]:
    """Times each solver, and returns the solutions of those that answered, and rightly."""
    cases = {name: partial(solver, A, b) for name, solver in solvers.items()}
    return run.time(section, cases, fits(A, b), d=len(A), n=A.shape[1], condition=condition)


def _first_phases(A: Tensor, b: Tensor) -> dict[str, Work]:
    """The sketch or Gram matrix that each solver starts with. The rest is the difference."""
    d, n = A.shape

    def both(S: ts.Sketch) -> Work:
        return lambda: (S(A), S(b))

    sketches = {f"sketch_and_solve, {name}": S for name, S in _sketches(d, n).items()}
    sketches["sketch_and_solve"] = ts.SparseSign(d, 8 * n + 256, nnz=4)
    return {NORMAL: lambda: (A.T @ A, A.T @ b)} | {name: both(S) for name, S in sketches.items()}


def _one_size(run: Run, d: int, n: int) -> None:
    A, solvers = worsen(normal(run, d, n), 1e2), _solvers(run, d, n)
    # gels copies A at once. TSQR does so by blocks, which the heap may fail to reuse.
    for peer in (GELS, TSQR):
        if not run.fits("solve", peer, d, n, 1.2):
            del solvers[peer]
    noise = normal(run, d, 1).squeeze(1)
    easy, hard = A.sum(1) + 0.1 * noise, A.sum(1) + 3 + 2**0.5 * noise
    for name, x in _time(run, "solve", solvers, A, easy, 1e2).items():
        run.add("residual", name, d=d, n=n, problem="easy", value=relative_residual(A, x, easy))
        if name not in (GELS, TSQR, NUMPY):
            value = relative_residual(A, solvers[name](A, hard), hard)
            run.add("residual", name, d=d, n=n, problem="hard", value=value)
    run.time("phase", _first_phases(A, easy), d=d, n=n)
    with run.memory("lstsq", d=d, n=n, condition=1e2):
        ts.lstsq(A, easy)

    del A
    A = worsen(normal(run, d, n), hard_condition(run))
    b = A.sum(1) + 0.1 * noise
    chosen = {name: solvers[name] for name in ("lstsq", GELS, TSQR) if name in solvers}
    _time(run, "solve", chosen, A, b, hard_condition(run))
    with run.memory("lstsq", d=d, n=n, condition=hard_condition(run)):
        ts.lstsq(A, b)


def times(run: Run) -> None:
    for d, n in run.grid():
        if run.fits("solve", "all", d, n, 1.1 + 12 * n * n / d):
            with run.case("solve", d=d, n=n):
                _one_size(run, d, n)


def sensitivity(run: Run) -> None:
    """The paper's experiment: 2^17 x 16, b = A 1, and a growing condition number."""
    d = min(2**17, *run.preset.heights)
    for exponent in range(0, 17, 2) if run.dtype == torch.float64 else range(8):
        A = worsen(normal(run, d, 16), 10.0**exponent)
        b = A.sum(1)
        for name, solver in _solvers(run, d, 16).items():
            with contextlib.suppress(*REFUSALS):  # nothing is timed here, and its line ends
                value = relative_residual(A, solver(A, b), b)
                run.add("sensitivity", name, condition=10.0**exponent, value=value)


def accuracy(run: Run) -> None:
    """Time against backward error, with a residual of a millionth of b."""
    d, n = min(2**18, *run.preset.heights), min(64, max(run.preset.widths))
    for condition in (1e2, hard_condition(run)):
        A = worsen(normal(run, d, n), condition)
        b = A.sum(1) + 1e-6 * normal(run, d, 1).squeeze(1)
        for name, x in _time(run, "accuracy", _solvers(run, d, n), A, b, condition).items():
            run.add("error", name, condition=condition, value=backward_error(A, x, b))


def small(run: Run) -> None:
    A, S = normal(run, 4096, 16), ts.CountSketch(4096, 512)
    b, rows, signs = A.sum(1), torch.randint(512, (4096,), device=run.device), A[:, :1].sign()
    solvers = _solvers(run, 4096, 16)
    cases: dict[str, Work] = {
        "CountSketch": partial(S, A),
        "index_add_": lambda: A.new_zeros(512, 16).index_add_(0, rows, A * signs),
    }
    run.time("small", cases, d=4096, n=16)
    chosen = {name: solvers[name] for name in ("sketch_and_solve", "lstsq", NORMAL, GELS)}
    _time(run, "small", chosen, A, b, 1)
