"""`Accumulator` with its solve, beside what a user would write by hand."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

import torchsketch as ts

from .models import shrinkage
from .problems import normal, realistic
from .run import Check, Run, Work
from .shapes import OURS

_BY_HAND = "a float64 Gram matrix by hand"
_LOOP = "a loop over numpy.linalg.lstsq"

Batch = tuple[Tensor, Tensor, Tensor | None]


def _agrees_with(peer: str) -> Check:
    def wrong(found: dict[str, Tensor]) -> list[str]:
        ours, theirs = found[OURS].cpu(), found[peer].cpu()
        return [OURS] * (not (ours - theirs).norm() <= 1e-3 * theirs.norm())

    return wrong


def _accumulated(batches: list[Batch]) -> Tensor:
    A, b, _ = batches[0]
    acc = ts.Accumulator(A.shape[1], b.shape[1], device=A.device)
    for A, b, mask in batches:
        acc.update(A, b, weights=mask)
    return acc.solve().solution


def _by_hand(batches: list[Batch]) -> Tensor:
    A, b, _ = batches[0]
    G = A.new_zeros(A.shape[1], A.shape[1], dtype=torch.float64)
    z = A.new_zeros(A.shape[1], b.shape[1], dtype=torch.float64)
    for A, b, mask in batches:
        if mask is not None:
            A, b = A[mask], b[mask]
        A = A.double()
        G.addmm_(A.T, A)
        z.addmm_(A.T, b.double())
    return torch.cholesky_solve(z, torch.linalg.cholesky(G)).float()


def _in_updates(run: Run, d: int, n: int, m: int, height: int, *, is_masked: bool) -> None:
    A = realistic(run, d, n)
    b = A @ normal(run, n, m) + normal(run, d, m)
    batches: list[Batch] = [
        (X, y, torch.rand(len(X), device=run.device) < 0.8 if is_masked else None)
        for X, y in zip(A.split(height), b.split(height), strict=True)
    ]
    cases: dict[str, Work] = {
        OURS: partial(_accumulated, batches),
        _BY_HAND: partial(_by_hand, batches),
    }
    label = f"{d} x {n}, m = {m}, in updates of {height} rows{' with a mask' * is_masked}"
    run.time("accumulator", cases, _agrees_with(_BY_HAND), label=label)


def _in_groups(run: Run, d: int, n: int, count: int) -> None:
    A, b = normal(run, d, n), normal(run, d, 1)
    labels = torch.multinomial(torch.randn(count).exp(), d, replacement=True)
    X, y, groups = A.cpu().numpy(), b.cpu().numpy(), labels.numpy()
    labels = labels.to(run.device)

    def ours() -> Tensor:
        acc = ts.Accumulator(n, 1, groups=count, device=run.device)
        acc.update(A, b, group=labels)
        return acc.solve().solution

    def loop() -> Tensor:
        ends = np.bincount(groups, minlength=count).cumsum()
        parts = np.split(groups.argsort(), ends[:-1])
        return torch.from_numpy(np.stack([np.linalg.lstsq(X[i], y[i])[0] for i in parts]))

    label = f"{d} x {n} in {count} unequal groups"
    run.time("accumulator", {OURS: ours, _LOOP: loop}, _agrees_with(_LOOP), label=label)


def times(run: Run) -> None:
    if shrink := shrinkage(run):
        _in_updates(run, 50_000 // shrink, 768 // shrink, 768 // shrink, 512, is_masked=True)
        _in_updates(run, 200_000 // shrink, 16, 1, 64, is_masked=False)
        _in_groups(run, 300_000 // shrink, 6, 4000 // shrink)
