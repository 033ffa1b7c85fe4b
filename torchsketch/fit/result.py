"""What `lstsq` returns to its caller."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor


@dataclass(frozen=True)
class LstsqReport:
    """How `lstsq` solved a problem. Both estimates are for columns scaled to unit norm."""

    route: str  # "direct", "normal equations", "rand_cholqr" or "householder"
    passes: int  # over the rows, without the one that measures the backward error
    condition: float  # over the directions that were kept
    backward_error: float  # Karlson-Walden, relative to |A|, for the worst right-hand side


class _Fields(NamedTuple):
    solution: Tensor
    residuals: Tensor
    rank: Tensor
    singular_values: Tensor


def _after_filling(name: str) -> Any:
    def call(*args: Any) -> Any:
        for result in args:
            if isinstance(result, LstsqResult):
                result._fill()
        return getattr(_Fields, name)(*args)

    return call


class LstsqResult(_Fields):
    """The four fields of `torch.linalg.lstsq`, filled as by its "gelsd" driver. A named tuple.

    `singular_values` is computed when it is first read, from a small factor and not from A.
    """

    _pending: Callable[[], Tensor] | None = None

    def _fill(self) -> None:
        # The tensor is filled in place, since a tuple cannot take another.
        if (pending := self._pending) is not None:
            with torch.inference_mode():
                tuple.__getitem__(self, 3).data.copy_(pending())
            self._pending = None

    def __getitem__(self, index: Any) -> Any:
        if 3 in range(4)[index] if isinstance(index, slice) else index in (3, -1):
            self._fill()
        return tuple.__getitem__(self, index)

    singular_values = property(operator.itemgetter(3))
    __iter__, __repr__, __add__ = map(_after_filling, ("__iter__", "__repr__", "__add__"))
    __mul__, __rmul__ = map(_after_filling, ("__mul__", "__rmul__"))
    __eq__, __ne__ = map(_after_filling, ("__eq__", "__ne__"))
    __hash__ = tuple.__hash__

    def __radd__(self, other: Any) -> Any:
        return other + tuple(self) if isinstance(other, tuple) else NotImplemented

    def __getstate__(self) -> None:
        return None


# Pickles name the classes by this module, which therefore imports them.
LstsqResult.__module__ = LstsqReport.__module__ = "torchsketch.solvers.solve"


def lazy_result(
    fields: tuple[Tensor, ...], singular_values: Callable[[], Tensor] | None, vector: bool
) -> LstsqResult:
    x, residuals, rank, sigma = fields
    result = LstsqResult(x.squeeze(-1) if vector else x, residuals, rank, sigma)
    result._pending = singular_values
    # Inside an autograd Function, as `checkpoint` is, torch unpacks the tuple behind its back.
    if not torch._C._is_fwd_grad_enabled() and not torch.is_inference_mode_enabled():
        result._fill()
    return result
