"""The way in and out of a solver: argument checks, `torch.compile` and gradients."""

import functools
import math
import sys
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..ops.gradients import refusing
from ..ops.memory import free_memory
from ..rows.base import Rows
from ..sketches import Sketch
from .result import LstsqResult, lazy_result
from .solved import Solved

Params = ParamSpec("Params")
Result = TypeVar("Result")

# Smaller factors are not worth asking for the free memory. A solve holds about so many at once.
_CHECKED_ORDER, _FACTORS_HELD = 2048, 5


def eager(solver: Callable[Params, Result]) -> Callable[Params, Result]:
    """Keeps `torch.compile` out: a solver branches on its data, and must raise what it raises."""

    def quiet(*args: Params.args, **kwargs: Params.kwargs) -> Result:
        with np.errstate(all="ignore"):  # a verdict may hold NaN and Inf
            return solver(*args, **kwargs)

    disabled = functools.cache(lambda: torch.compiler.disable(quiet))

    @functools.wraps(solver)
    def call(*args: Params.args, **kwargs: Params.kwargs) -> Result:
        # Importing the compiler takes seconds, and nothing is compiled before that is done.
        if "torch._dynamo" not in sys.modules:
            return quiet(*args, **kwargs)
        hidden = torch.compiler.disable(quiet) if torch.compiler.is_compiling() else disabled()
        return hidden(*args, **kwargs)

    return call


def check_sketch(sketch: Sketch | None, d: int | None, n: int) -> None:
    if sketch is None:
        return
    if not isinstance(sketch, Sketch):
        raise TypeError(f"sketch must be a torchsketch sketch or None, not {type(sketch).__name__}")
    if d is not None and sketch.shape[1] != d:
        raise ValueError(f"the sketch takes d = {sketch.shape[1]} rows, but A has {d}")
    k = min(stage.shape[0] for stage in sketch._chain())
    if k < n:
        raise ValueError(f"the sketch has k = {k} rows, fewer than the n = {n} columns of A")


def require_tall(name: str, d: int, n: int) -> None:
    if not d >= n >= 1:
        raise ValueError(
            f"{name} needs A of shape (d, n) with d >= n >= 1, not {(d, n)}; torchsketch.lstsq "
            "takes any shape"
        )


def check_factor_fits(rows: Rows, order: int | None = None) -> None:
    """A sparse matrix can be small beside its dense factor, which by default is its triangle."""
    height = min(rows.d or rows.n, rows.n) if rows.ridge is None else rows.n
    order = order or math.isqrt(height * rows.n)
    room = free_memory(rows.device) if rows.is_sparse and order > _CHECKED_ORDER else math.inf
    each = _FACTORS_HELD * rows.wide.itemsize
    if each * order**2 > room:
        raise ValueError(
            f"this sparse A needs dense factors of order {order}, which take "
            f"{each * order**2 >> 20} MiB, and the {int(room) >> 20} MiB that are free allow an "
            f"order of {math.isqrt(int(room) // each)}; use an iterative solver such as "
            "scipy.sparse.linalg.lsmr, or fewer columns"
        )


def deliver(
    name: str, solved: Solved, d: int, vector: bool, device: torch.device, followed: list[Tensor]
) -> LstsqResult:
    """The result on the caller's device. A backward from it to what is `followed` raises."""
    fields = solved.fields(d)
    if followed or fields[0].device != device:
        fields = refusing(name, tuple(t.to(device, copy=True) for t in fields), followed)
    return lazy_result(fields, solved.singular_values(d), vector)
