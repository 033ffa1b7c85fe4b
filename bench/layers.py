"""Sketches and rotations along the last axis, which is where a layer works."""

from functools import partial

import torch

import torchsketch as ts

from .models import shrinkage
from .problems import normal
from .run import Run, Work
from .shapes import OURS

_READ = "`x.sum()`"
_DENSE = "a dense product"


def times(run: Run) -> None:
    shrink = shrinkage(run)
    if not shrink:
        return
    rows, d, k = 16_384 // shrink, 4096, 256
    x = normal(run, rows, d)
    for kind in (ts.CountSketch, ts.SparseSign, ts.SRHT):
        S = kind(d, k, dim=-1)
        M = S(torch.eye(d, device=run.device))
        cases: dict[str, Work] = {
            OURS: partial(S, x),
            _READ: x.sum,
            _DENSE: partial(torch.mm, x, M),
        }
        run.time("layer", cases, label=f"{kind.__name__}, {rows} x {d} to {k}")

    for rows, n in (
        (4096 // shrink, 128),
        (4096 // shrink, 768),
        (4096 // shrink, 4096),
        (64, 768),
    ):
        x = normal(run, rows, n)
        R = ts.RandomHadamard(n)
        for name, rotate in (("RandomHadamard", R), ("its inverse", R.inverse)):
            cases = {OURS: partial(rotate, x), "`fwht`": partial(ts.fwht, x, scale=n**-0.5)}
            run.time("layer", cases, label=f"{name}, {rows} x {n}")

    token, H = normal(run, 1, 768), ts.fwht(torch.eye(768, device=run.device))
    cases = {OURS: partial(ts.fwht, token), _DENSE: partial(torch.mm, token, H)}
    run.time("layer", cases, label="fwht, one token of 768")
