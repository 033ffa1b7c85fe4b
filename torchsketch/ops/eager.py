"""Keeps `torch.compile` out of a solver, which branches on its data and raises what it raises."""

import functools
import sys
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import numpy as np
import torch

Params = ParamSpec("Params")
Result = TypeVar("Result")


def eager(solver: Callable[Params, Result]) -> Callable[Params, Result]:
    @functools.wraps(solver)
    def quiet(*args: Params.args, **kwargs: Params.kwargs) -> Result:
        with np.errstate(all="ignore"):  # the estimates that a solver compares may be NaN or Inf
            return solver(*args, **kwargs)

    return uncompiled(quiet)


def uncompiled(function: Callable[Params, Result]) -> Callable[Params, Result]:
    """`eager` without `np.errstate`, whose microseconds count in a call as short as an update."""
    disabled = functools.cache(lambda: torch.compiler.disable(function))

    @functools.wraps(function)
    def call(*args: Params.args, **kwargs: Params.kwargs) -> Result:
        # Importing the compiler takes seconds, and nothing is compiled before that is done.
        if "torch._dynamo" not in sys.modules:
            return function(*args, **kwargs)
        if torch.compiler.is_compiling():
            return torch.compiler.disable(function)(*args, **kwargs)
        return disabled()(*args, **kwargs)

    return call
