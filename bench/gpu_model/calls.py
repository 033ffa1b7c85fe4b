"""The calls that the model prices, and that `make gpu-check` times."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torchsketch as ts
from torchsketch.least_squares.by_kernel import GRAM_INVERSE_NORM
from torchsketch.ops import SolveLimits, batched_qr, cuda, tsqr_solve
from torchsketch.plan import Route, Task, plan

from ..problems import normal, realistic, worsen

Work = Callable[[Tensor, Tensor], Any]

_CONDITION = 100
_RIDGE = 1.0
_FOLDS = 5
_RIDGE_POWERS = (-1, 6, 15)  # the least, the largest, and how many


class _Place(NamedTuple):
    dtype: torch.dtype
    device: torch.device


class Call(NamedTuple):
    name: str
    work: Work
    dtype: torch.dtype
    shape: tuple[int, ...]  # of A
    m: int = 1
    peer: Work | None = None

    @property
    def label(self) -> str:
        sizes = (
            f"2^{size.bit_length() - 1}" if _is_large_power(size) else f"{size:,}"
            for size in self.shape
        )
        sides = f", m = {self.m}" if self.m > 1 else ""
        return f"{self.name}, {str(self.dtype).removeprefix('torch.')} {' x '.join(sizes)}{sides}"

    def meta_arguments(self) -> tuple[Tensor, Tensor]:
        A = torch.empty(self.shape, dtype=self.dtype, device="meta")
        return A, A.new_empty(*self.shape[:-1], self.m)

    def arguments(self, device: torch.device, length: int) -> tuple[Tensor, Tensor]:
        """With another first size. float64 data has a condition number of 100, and the rest is
        like a language model's activations."""
        place = _Place(torch.promote_types(self.dtype, torch.float32), device)
        shape = (length, *self.shape[1:])
        d, n = torch.Size(shape[:-1]).numel(), shape[-1]
        if self.peer is None:  # a kernel takes as long on any data
            A = normal(place, d, n)
        elif self.dtype == torch.float64:
            A = worsen(normal(place, d, n), _CONDITION)
        else:
            A = realistic(place, d, n)
        b = normal(place, d, self.m).addmm_(A, normal(place, n, self.m))
        return A.to(self.dtype).view(shape), b.to(self.dtype).view(*shape[:-1], self.m)


def _is_large_power(size: int) -> bool:
    return size > 2**12 and size.bit_count() == 1


def normal_equations(A: Tensor, b: Tensor, ridge: float = 0.0) -> Tensor:
    """In plain torch, with no wait and no check. Half types would lose all digits in a product."""
    if A.itemsize == 2:
        A, b = A.float(), b.float()
    G = A.mT @ A
    if ridge:
        G.diagonal().add_(ridge)
    return torch.cholesky_solve(A.mT @ b, torch.linalg.cholesky_ex(G).L)


def _pca_by_eigh(A: Tensor, _: Tensor) -> Any:
    mean = A.mean(0)
    return torch.linalg.eigh(A.mT @ A - len(A) * mean.outer(mean))


def _ridge_cv_by_eigh(A: Tensor, b: Tensor) -> Tensor:
    """A Gram matrix for each fold, and one spectrum for all penalties of each."""
    ridges = torch.logspace(*_RIDGE_POWERS, device=A.device)
    folds = list(zip(A.chunk(_FOLDS), b.chunk(_FOLDS), strict=True))
    grams = torch.stack([rows.mT @ rows for rows, _ in folds])
    sides = torch.stack([rows.mT @ targets for rows, targets in folds])
    G, z = grams.sum(0), sides.sum(0)
    errors = torch.zeros_like(ridges)
    for i, (rows, targets) in enumerate(folds):
        squares, V = torch.linalg.eigh(G - grams[i])
        x = V @ (V.mT @ (z - sides[i]) / (squares.unsqueeze(1) + ridges))
        errors += (rows @ x - targets).square().sum(0)
    G.diagonal().add_(ridges.gather(0, errors.argmin(0, keepdim=True)))
    return torch.cholesky_solve(z, torch.linalg.cholesky_ex(G).L)


def _by_multisketch(A: Tensor, b: Tensor) -> Tensor:
    return ts.sketch_and_solve(A, b, ts.MultiSketch.count_gauss(*A.shape))


def _whole_calls() -> list[Call]:
    solve = partial(Call, peer=normal_equations)
    with_ridge = partial(
        Call, peer=partial(normal_equations, ridge=_RIDGE), shape=(10**6, 768), m=10
    )
    work: Work
    calls = [solve("lstsq", ts.lstsq, torch.float32, (2**21, n)) for n in (8, 32, 128, 256)]
    for dtype in (torch.float32, torch.bfloat16):
        for solver in (ts.lstsq, ts.lstsq_ex):
            work = partial(solver, ridge=_RIDGE)
            calls.append(with_ridge(f"{solver.__name__} with a ridge", work, dtype))
    calls.append(solve("lstsq", ts.lstsq, torch.float32, (10**5, 4096), m=4096))
    for rank in (10, 64):
        work = partial(_of_A, partial(ts.pca, rank=rank))
        calls.append(
            Call(f"pca at rank {rank}", work, torch.float32, (10**6, 768), 1, _pca_by_eigh)
        )
    work = partial(ts.ridge_cv, ridges=torch.logspace(*_RIDGE_POWERS).tolist(), folds=_FOLDS)
    calls.append(
        Call("ridge_cv, 5 folds", work, torch.float32, (10**5, 1024), 1, _ridge_cv_by_eigh)
    )
    calls += [solve("lstsq", ts.lstsq, torch.float64, (2**21, n)) for n in (32, 128, 256)]
    calls.append(solve("lstsq", ts.lstsq, torch.float64, (2**15, 16)))
    for n in (64, 256):
        calls.append(solve("sketch_and_solve", ts.sketch_and_solve, torch.float64, (2**22, n)))
        calls.append(
            solve("sketch_and_solve by count_gauss", _by_multisketch, torch.float64, (2**22, n))
        )
    return calls


def _of_A(work: Callable[[Tensor], Any], A: Tensor, _: Tensor) -> Any:
    return work(A)


def _default_sketch(A: Tensor, _: Tensor) -> Tensor:
    d, n = A.shape
    return ts.SparseSign(d, 8 * n + 256, nnz=4)(A)


def _count_sketch(A: Tensor, _: Tensor) -> Tensor:
    d, n = A.shape
    return ts.CountSketch(d, 2 * n * n)(A)


def _srht(A: Tensor, _: Tensor) -> Tensor:
    d, n = A.shape
    return ts.SRHT(d, 2 * n)(A)


def _residual(A: Tensor, b: Tensor) -> Tensor:
    return cuda.residual_sums(A, b, A.new_ones(A.shape[1], 1, dtype=torch.float64), None)


def _fold(A: Tensor, b: Tensor) -> Any:
    """With its solve and no refinement, after a Gram matrix where the plan tries one."""
    *batch, d, n = A.shape
    task = Task(d, n, b.shape[-1], A.dtype, A.device, members=batch[0] if batch else None)
    gram = GRAM_INVERSE_NORM if Route.NATIVE_GRAM in plan(task).routes else 0.0
    return tsqr_solve(A, b, None, None, SolveLimits(math.inf, math.inf, 0.0, 0.0, gram))


def _qr(A: Tensor, _: Tensor) -> Any:
    return batched_qr(A, makes_diagonal_positive=True)


def _kernels() -> list[Call]:
    d = 2**21
    fwht = partial(_of_A, ts.fwht)
    return [
        *(Call("default sketch", _default_sketch, torch.float64, (d, n)) for n in (32, 128, 256)),
        *(
            Call("CountSketch, k = 2n²", _count_sketch, torch.float64, (d, n))
            for n in (32, 128, 256)
        ),
        Call("SRHT, k = 2n", _srht, torch.float64, (d, 32)),
        *(Call("fwht", fwht, torch.float16, (2**28 // n, n)) for n in (128, 4096)),
        Call("fwht", fwht, torch.float32, (2**16, 4096)),
        *(Call("residual", _residual, dtype, (d, 128)) for dtype in (torch.float64, torch.float32)),
        *(Call("fold", _fold, torch.float64, (d, n)) for n in (8, 16, 32)),
        Call("fold", _fold, torch.float32, (2**16, 64, 8)),
        Call("qr", _qr, torch.float32, (2**16, 64, 8)),
        Call("qr", _qr, torch.float64, (2**13, 128, 32)),
    ]


WHOLE_CALLS = _whole_calls()
KERNELS = _kernels()
