"""`lstsq` away from the very tall: small, batched, many columns, wide, sparse, and its gradient."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchsketch as ts

from .optional import optional
from .problems import (
    fits,
    gels,
    hard_condition,
    normal,
    numpy_normal_equations,
    plain_normal_equations,
    solution,
    worsen,
)
from .run import Run, Work
from .solvers import GELS, NORMAL, NUMPY

scipy = optional("scipy.sparse", "scipy.sparse.linalg")

OURS = "torchsketch"


class Shape(NamedTuple):
    d: int
    n: int
    m: int = 1
    members: int = 1
    condition: float = 1e2
    dummies: bool = False  # two one-hot factors, whose sums are equal
    peers: tuple[str, ...] = (GELS,)
    twist: str = ""  # one of _TWISTS

    @property
    def label(self) -> str:
        label = f"{self.d} x {self.n}"
        label = f"{self.members} x ({label})" if self.members > 1 else label
        notes = (
            [f"m = {self.m}"] * (self.m > 1)
            + ["one-hot"] * self.dummies
            + [self.twist] * bool(self.twist)
        )
        return ", ".join([label, *notes, *[f"κ = {self.condition:.0e}"] * (self.condition != 1e2)])


_ALL = (GELS, NORMAL, NUMPY)
DEFAULT = "torch's default driver"
_RCOND = "rcond = 1e-6"
_LEAST_WORK = 16  # for an element, however few the columns
_TWISTS: dict[str, Callable[[Tensor], Tensor]] = {
    "repeated column": lambda A: torch.cat([A[..., :-1], A[..., :1]], dim=-1),
    "zero columns": lambda A: A * (torch.rand_like(A[..., :1, :]) < 0.8),
    "complex": lambda A: A * torch.polar(*(torch.ones_like(t := A[..., :1]), 9 * t)),
    "centred": lambda A: A - A.mean(-2, keepdim=True),
}
_AT_ANY_CONDITION = [
    Shape(100, 4),
    Shape(1000, 10),
    Shape(4096, 16),
    Shape(65_536, 4),
    Shape(2**21, 4),
    Shape(50, 3, members=1000),
    Shape(512, 16, members=256),
    Shape(8192, 32, members=32),
    Shape(1000, 1000),
    Shape(200, 20_000),
    Shape(50, 6, members=500, peers=(DEFAULT,), twist="repeated column"),
    Shape(256, 8, members=500, peers=(DEFAULT,), twist="zero columns"),
    Shape(3, 6, members=2000, peers=(DEFAULT,)),
    Shape(6, 8, m=64, members=784, peers=(DEFAULT,)),
    Shape(20, 4, members=2000, peers=(DEFAULT,), twist=_RCOND),
    Shape(64, 8, members=500, twist="complex"),
]
SHAPES = {
    torch.float64: [
        *(shape._replace(condition=value) for shape in _AT_ANY_CONDITION for value in (1e2, 1e10)),
        Shape(100, 20_000, peers=(DEFAULT,), twist="centred"),
        Shape(10_000, 50, peers=_ALL),
        Shape(4000, 1000, peers=_ALL),
        Shape(32_768, 2048, peers=_ALL),
        Shape(32_768, 2048, condition=1e10),
        Shape(100_000, 500, peers=_ALL),
        Shape(100_000, 500, dummies=True, peers=()),
        Shape(64, 64, members=60, peers=(DEFAULT,), twist="repeated column"),
        # Where torch is the faster.
        Shape(5, 40, peers=(DEFAULT,)),
        Shape(20, 4, peers=(DEFAULT,), twist=_RCOND),
        Shape(5, 140, peers=(DEFAULT,), twist="complex"),
        Shape(5, 300, peers=(DEFAULT,), twist="centred"),
        Shape(20, 300, members=100, peers=(DEFAULT,), twist="centred"),
        Shape(300, 300, peers=(DEFAULT,), twist="repeated column"),
        Shape(96, 96, twist="complex"),
    ],
    torch.float32: [
        Shape(50, 3, members=1000),
        Shape(512, 16, members=256),
        Shape(8192, 32, members=32),
        Shape(20_000, 1536, m=10, peers=_ALL),
        Shape(50_000, 768, m=1000, peers=_ALL),
        Shape(2**18, 64, m=8, peers=_ALL),
        Shape(256, 256, condition=1e4),
        Shape(256, 256, condition=1e4, peers=(DEFAULT,), twist="repeated column"),
    ],
}


def _dummies(d: int, n: int, uneven: bool = False) -> Any:
    draws = np.random.default_rng(0).random((d, 2)) ** (3 if uneven else 1)
    columns = (n // 2 * draws).astype(int) + np.array([0, n // 2])
    return scipy.sparse.csr_array((np.ones(2 * d), columns.ravel(), 2 * np.arange(d + 1)), (d, n))


def _problem(run: Run, shape: Shape) -> tuple[Tensor, Tensor]:
    d, n, m, members, condition, dummies, _, twist = shape
    if dummies:
        A = torch.from_numpy(_dummies(d, n).toarray()).to(run.device, run.dtype)
    elif d < n:
        A = worsen(normal(run, members * n, d), condition).view(members, n, d).mT.reshape(-1, n)
        A = A.contiguous()
    else:
        # A nearly square normal matrix is ill-conditioned by itself.
        A = normal(run, members * d, n)
        A = worsen(
            torch.linalg.qr(A).Q.contiguous() * d**0.5 if members * d < 4 * n else A, condition
        )
    A = _TWISTS.get(twist, Tensor.contiguous)(A.view(members, d, n))
    b = A @ normal(run, n, m).to(A.dtype) + 0.1 * normal(run, members * d, m).view(members, d, m)
    return (A, b) if members > 1 else (A[0], b[0].squeeze(1))


def _default_driver(A: Tensor, b: Tensor, rcond: float | None) -> Tensor:
    """On CUDA torch has only `gels`, so there the peer is its pseudoinverse."""
    sides = b.unsqueeze(-1) if b.ndim < A.ndim else b
    x = (
        torch.linalg.lstsq(A, sides, rcond)[0]
        if A.is_cpu
        else torch.linalg.pinv(A, rtol=rcond) @ sides
    )
    return x.squeeze(-1) if b.ndim < A.ndim else x


def _compare(run: Run, section: str, shape: Shape, **fields: Any) -> None:
    (d, n), rcond = shape[:2], 1e-6 if shape.twist == _RCOND else None
    work = shape.members * d * n * max(min(d, n), _LEAST_WORK)
    if work > run.preset.flops or not run.fits(section, "all", d, n, 2.5):
        return
    peers: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
        GELS: gels,
        NORMAL: plain_normal_equations,
        NUMPY: numpy_normal_equations,
        DEFAULT: partial(_default_driver, rcond=rcond),
    }
    names = [name for name in shape.peers if name != NUMPY or run.device.type == "cpu"]
    with run.case(section, **fields):
        A, b = _problem(run, shape)
        cases: dict[str, Work] = {OURS: lambda: ts.lstsq(A, b, rcond).solution}
        cases |= {name: partial(peers[name], A, b) for name in names}
        check = fits(A, b)
        # A peer that misjudges the rank still takes its time, and only ours has to be right.
        ours_alone = DEFAULT in names
        run.time(
            section,
            cases,
            lambda found: [n for n in check(found) if n == OURS or not ours_alone],
            **fields,
        )


def _ridges(run: Run) -> None:
    A, b = normal(run, 20, 6000), normal(run, 20, 1)
    ridge = normal(run, 6000, 1)[:, 0].abs() + 0.1
    A[:, 0], ridge[0] = 1, 0
    cases = {
        OURS: partial(ts.lstsq, A, b, ridge=ridge),
        "one ridge": partial(ts.lstsq, A, b, ridge=1.0),
    }
    run.time("ridges", cases, label="20 x 6000")


def dense(run: Run) -> None:
    for shape in SHAPES[run.dtype]:
        _compare(run, "shape", shape, label=shape.label)
    _ridges(run)


def speed_map(run: Run) -> None:
    heights = 2**7, 2**8, 2**9, 2**10, 2**13, 2**16, 2**19
    sizes = itertools.product(heights, (4, 16, 64, 128, 256, 1024))
    for (d, n), condition in itertools.product(sizes, (1e2, hard_condition(run))):
        if n <= d and d * n <= 2**26 and run.dtype == torch.float64:
            _compare(run, "map", Shape(d, n, condition=condition), d=d, n=n, condition=condition)
    sizes = itertools.product((8, 32, 128, 512, 2048), (2, 8, 32, 64, 128))
    for (d, n), condition in itertools.product(sizes, (1e2, hard_condition(run))):
        if n <= d and run.dtype == torch.float64:
            shape = Shape(d, n, members=2**20 // (d * n), condition=condition)
            _compare(run, "batch map", shape, d=d, n=n, condition=condition)


def _sparse_matrices(run: Run) -> Iterator[tuple[str, Any]]:
    shrink = 1 if run.preset.flops > 1e9 else 10
    for d, n, density in ((10**6, 500, 0.01), (200_000, 2000, 0.005), (500_000, 5000, 0.002)):
        d, n, density = d // shrink**2, n // shrink, density * shrink
        A = scipy.sparse.random_array((d, n), density=density, format="csr", rng=0)
        yield f"{d} x {n} at {100 * density:g}%", A
    d, n = 100_000 // shrink**2, 500 // shrink
    yield f"{d} x {n}, two one-hot factors", _dummies(d, n)
    yield f"{d} x {n}, the same with uneven counts", _dummies(d, n, uneven=True)


def _by_iteration(name: str, A: Any, b: Tensor) -> Tensor:
    solve = getattr(scipy.sparse.linalg, name)
    return torch.from_numpy(solve(A, b.numpy(), atol=1e-14, btol=1e-14)[0])


def sparse(run: Run) -> None:
    for label, host in _sparse_matrices(run) if run.dtype == torch.float64 else ():
        arrays = host.indptr, host.indices, host.data
        A = torch.sparse_csr_tensor(*arrays, host.shape, check_invariants=True).to(run.device)
        b = A @ normal(run, A.shape[1], 1)[:, 0] + 0.1 * normal(run, A.shape[0], 1)[:, 0]
        cases: dict[str, Work] = {OURS: partial(solution, A, b)}
        cases |= {name: partial(_by_iteration, name, host, b.cpu()) for name in ("lsqr", "lsmr")}
        run.time("sparse solve", cases, fits(A, b), label=label)


def crossover(run: Run) -> None:
    """The normal equations fail on the ill-conditioned A, and are timed before it is made so."""
    tall = [(2**17, n) for n in (64, 128, 256, 512, 1024)] + [(2**18, 2048)]
    for d, n in tall if run.preset.flops > 1e9 else [(2**12, 8), (2**12, 16)]:
        skip = d * n * n > run.preset.flops or run.dtype != torch.float64
        if not skip and run.fits("crossover", "all", d, n, 1.5):
            with run.case("crossover", d=d, n=n):
                _crossover_at(run, d, n)


def _crossover_at(run: Run, d: int, n: int) -> None:
    fields: dict[str, Any] = {"label": f"2^{math.log2(d):.0f} x {n}", "n": n}
    A, noise = normal(run, d, n), 0.1 * normal(run, d, 1)[:, 0]
    b = A.sum(1) + noise
    run.time("crossover", {NORMAL: partial(plain_normal_equations, A, b)}, fits(A, b), **fields)
    b = worsen(A, hard_condition(run)).sum(1) + noise
    cases = {OURS: partial(ts.sketch_and_precondition, A, b), "lstsq": partial(solution, A, b)}
    run.time("crossover", cases, fits(A, b), **fields)


def _small_gradient(run: Run) -> None:
    A, b = normal(run, 200, 8).requires_grad_(), normal(run, 200, 1).requires_grad_()

    def through(solver: Callable[[Tensor, Tensor], Tensor]) -> Work:
        return lambda: torch.autograd.grad(solver(A, b).square().sum(), (A, b))

    run.time("gradient", {OURS: through(solution), GELS: through(gels)}, label="200 x 8")


def gradient(run: Run) -> None:
    _small_gradient(run)
    d, n = min(2**19, *run.preset.heights), min(64, max(run.preset.widths))
    A = normal(run, d, n).requires_grad_()
    b = (A.detach().sum(1) + normal(run, d, 1)[:, 0]).requires_grad_()

    def through(solver: Callable[[Tensor, Tensor], Tensor]) -> Work:
        return lambda: torch.autograd.grad(solver(A, b).square().sum(), (A, b))[1]

    def wrong(gradients: dict[str, Tensor]) -> list[str]:
        difference = (gradients[OURS] - gradients[NORMAL]).norm() / gradients[NORMAL].norm()
        return [] if difference < torch.finfo(run.dtype).eps ** 0.5 else list(gradients)

    cases = {OURS: through(solution), NORMAL: through(plain_normal_equations)}
    run.time("gradient", cases, wrong, label=f"{d} x {n}")
    with run.memory("gradient", d=d, n=n):
        cases[OURS]()
