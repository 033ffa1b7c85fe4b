"""The way into a solver: its options, their checks, and `torch.compile`."""

import functools
import math
import numbers
import sys
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..inputs import as_tensor, working_device
from ..ops import free_memory, transformed
from ..rows import Rows, check_not_negative
from ..sketches import resolve_seed
from .result import LstsqReport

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


def wants_gradient(operands: Iterable[object]) -> bool:
    followed = [t for t in operands if getattr(t, "requires_grad", False)]
    return (bool(followed) and torch.is_grad_enabled()) or transformed()


class Options(NamedTuple):
    rcond: float | None = None
    seed: int = 0
    report: Callable[[LstsqReport], object] | None = None

    @classmethod
    def checked(cls, rcond: Any, seed: int | None, report: Any) -> "Options":
        if report is not None and not callable(report):
            raise TypeError(
                f"report must be a function, such as print, not {type(report).__name__}"
            )
        rcond = None if rcond is None else _finite("rcond", rcond)
        # LAPACK reads a negative rcond as "use the default".
        return cls(rcond if rcond and rcond > 0 else None, resolve_seed(seed), report)


def _finite(name: str, value: Any) -> float:
    if isinstance(value, Tensor) and value.ndim == 0 and not value.requires_grad:
        value = value.item()
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number without a gradient, not {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}")
    return float(value)


def as_ridge(ridge: Any, n: int, device: torch.device) -> Tensor | None:
    """(1,) or (n,) in float64, with its gradient. A tensor's values are left to `check_ridge`."""
    device = working_device(device)
    if isinstance(ridge, float | int | numbers.Real):
        if (value := _finite("ridge", ridge)) < 0:
            raise ValueError(f"ridge must not be negative, not {value}")
        return torch.full((1,), value, dtype=torch.float64, device=device) if value else None
    if ridge is None or isinstance(ridge, str | complex):
        raise TypeError(f"ridge must be a real number or a vector, not {ridge!r}")
    penalties = as_tensor("ridge", ridge)
    if penalties.is_complex():
        raise TypeError("ridge must be real, not complex")
    if penalties.shape not in ((), (n,)):
        raise ValueError(
            f"ridge must be a number, or have shape ({n},) with a penalty for each column, not "
            f"{tuple(penalties.shape)}"
        )
    return penalties.to(device).double().reshape(-1)


def check_ridge(ridge: Tensor | None) -> Tensor | None:
    """Detached, and None if it is all zero."""
    counts = ridge is not None and check_not_negative("ridge", ridge := ridge.detach()) > 0
    return ridge if counts else None


def local_ridge(ridge: Any, n: int, device: torch.device) -> Tensor | None:
    """The checked penalties of one matrix, as its rows hold them."""
    penalties = check_ridge(as_ridge(ridge, n, device))
    return None if penalties is None else penalties.expand(n)


def free_columns(ridge: Tensor | None, d: int) -> list[int] | None:
    """Those that have no penalty in some member, if there are no more of them than rows."""
    zeros = torch.empty(0) if ridge is None else (ridge == 0).view(-1, ridge.shape[-1]).any(0)
    return free.tolist() if len(free := zeros.nonzero()[:, 0]) <= d else None
