"""The way in and out of a solver: argument checks, `torch.compile` and gradients."""

import functools
import sys
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor

from ..ops.gradients import refusing, tracked
from ..sketches import Sketch
from .arrays import ArrayRows, as_array, home_device

Params = ParamSpec("Params")
Result = TypeVar("Result")


def eager(solver: Callable[Params, Result]) -> Callable[Params, Result]:
    """Keeps `torch.compile` out: a solver branches on its data, and must raise what it raises."""
    disabled = functools.cache(lambda: torch.compiler.disable(solver))

    @functools.wraps(solver)
    def call(*args: Params.args, **kwargs: Params.kwargs) -> Result:
        # Importing the compiler takes seconds, and nothing is compiled before that is done.
        if "torch._dynamo" not in sys.modules:
            return solver(*args, **kwargs)
        hidden = torch.compiler.disable(solver) if torch.compiler.is_compiling() else disabled()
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


class TallProblem:
    """The arguments of one of the paper's solvers, which convert nothing."""

    def __init__(self, name: str, A: Tensor, b: Tensor, sketch: Sketch | None = None) -> None:
        for label, t in (("A", A), ("b", b)):
            if not isinstance(t, Tensor):
                raise TypeError(
                    f"{label} must be a torch.Tensor, not {type(t).__name__}; torchsketch.lstsq "
                    "takes arrays too"
                )
        if A.dtype.to_real() not in (torch.float32, torch.float64) or b.dtype != A.dtype:
            raise TypeError(
                f"{name} needs one dtype for A and b, float32, float64 or complex, not {A.dtype} "
                f"and {b.dtype}; torchsketch.lstsq converts"
            )
        self._name, self._vector = f"torchsketch.{name}", b.ndim == 1
        self._followed = tracked(self._name, (A, b))
        self._device = home_device(A, b)
        self.rows = ArrayRows(as_array("A", A), as_array("b", b), A.dtype, self._device)
        require_tall(name, self.rows.d, self.rows.n)
        check_sketch(sketch, self.rows.d, self.rows.n)

    def deliver(self, t: Tensor) -> Tensor:
        return refusing(self._name, t.to(self._device), self._followed)

    def deliver_solution(self, x: Tensor) -> Tensor:
        return self.deliver(x.flatten().clone() if self._vector else x)
