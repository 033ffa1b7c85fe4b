"""What a solve found, and what `lstsq` makes of it for its caller."""

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..ops import refusing, singular_values


class Solved(NamedTuple):
    x: Tensor  # (..., n, m), as it is returned
    squares: Tensor  # (..., m)
    R: Tensor  # with the singular values of A and its ridge. It never shares memory with A
    rank: Tensor | None = None  # None where it is n for every member
    roots: Tensor | None = None  # of the units of the columns of R
    ridge: Tensor | None = None  # penalties whose rows R still lacks
    # No direction was dropped, and for a tall A, R is its triangle in the caller's units.
    is_plain: bool = True
    shortest: Tensor | None = None  # where only noise was dropped, the whitener of least norm

    def fields(self, d: int) -> tuple[Tensor, ...]:
        """Those of the result, with a column for each right-hand side. The last is still NaN."""
        (*batch, n, _), squares, rank = self.x.shape, self.squares, self.rank
        residuals = squares if d > n and rank is None else squares.new_empty(0)
        rank = squares.new_full(batch, n, dtype=torch.int64) if rank is None else rank.contiguous()
        return self.x, residuals, rank, squares.new_full((*batch, min(d, n)), torch.nan)

    def singular_values(self, d: int) -> Callable[[], Tensor]:
        """What computes them, without holding on to the rest."""
        count = min(d, self.x.shape[-2])
        return functools.partial(_singular_values, self.R, self.roots, self.ridge, count)


def _singular_values(R: Tensor, roots: Tensor | None, ridge: Tensor | None, count: int) -> Tensor:
    shared = tuple(slice(0, None if step else 1) for step in R.stride()[:-2])  # by expanding
    R, largest = R[shared], R.real.new_ones(())
    R = R[R.any(-1)] if R.is_cpu and R.ndim == 2 and len(R) > count else R  # as A is wide
    if roots is not None and count:
        largest = roots[shared].amax(-1, keepdim=True)
        R = R * (roots[shared] / largest).square().unsqueeze(-2)
    if ridge is not None:
        R = torch.cat([R, torch.diag_embed(ridge[shared].sqrt())], dim=-2)
    sigma = singular_values(R)[..., :count] * largest * largest
    return torch.nn.functional.pad(sigma, (0, count - sigma.shape[-1]))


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


def deliver(
    name: str, solved: Solved, d: int, vector: bool, device: torch.device, followed: list[Tensor]
) -> LstsqResult:
    """The result on the caller's device. A backward from it to what is `followed` raises."""
    fields = solved.fields(d)
    if followed or fields[0].device != device:
        fields = refusing(name, tuple(t.to(device, copy=True) for t in fields), followed)
    return lazy_result(fields, solved.singular_values(d), vector)
