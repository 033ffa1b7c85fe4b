"""Finds NaN and Inf, and keeps finite data in a range where it can be squared."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from ..inputs import is_sparse
from . import sparse
from .base import Rows
from .blocks import Block, to_host
from .derived import DerivedRows

Result = TypeVar("Result")


class OutOfRange(Exception):
    """The data has to be rescaled first, or is not finite."""


def are_in_range(rows: Rows, sizes: np.ndarray) -> np.ndarray:
    limit = 2.0**45 if rows.dtype.to_real() == torch.float32 else 2.0**200
    return (sizes <= limit) & (sizes >= 1 / limit)


def require_in_range(rows: Rows, sizes: np.ndarray, *, exact_zeros: bool = False) -> None:
    """Takes a size of each column of [A b], such as its norm or that of its sketch.

    A NaN or Inf reaches those, so no pass has to look for one. A zero may be an underflow.
    """
    if rows.in_range:
        return
    zero = sizes == 0
    if not (are_in_range(rows, sizes) | zero).all():
        raise OutOfRange
    trusted = exact_zeros and not rows.has_weights
    if zero.any() and not trusted and not rows.are_zero(np.flatnonzero(zero)):
        raise OutOfRange
    rows.in_range = True


def within_range(rows: Rows, work: Callable[[Rows], Result]) -> Result:
    """`work(rows)`, done again on the rescaled problem if it finds the data out of range."""
    try:
        return work(rows)
    except OutOfRange:
        pass
    return work(RescaledRows(rows))


def require_finite(rows: Rows, sizes: Tensor) -> None:
    """Takes a size of each column of [A b], for each member."""
    (host,) = to_host(sizes)
    for member, column in np.argwhere(~np.isfinite(np.atleast_2d(host)))[:1]:
        name, count = ("A", rows.n) if column < rows.n else ("b", rows.m)
        where = f" in column {column - rows.n * (name == 'b')}" if count > 1 else ""
        raise torch.linalg.LinAlgError(
            f"{rows.member(member)}{name} contains NaN or Inf{where}; drop or fill those rows"
        )


def without_zeros(scales: Tensor) -> Tensor:
    """A zero column gets the smallest scale, so that its rounding noise cannot outweigh another."""
    positive = scales > 0
    smallest = torch.where(positive, scales, torch.inf).amin(-1, keepdim=True)
    return torch.where(positive, scales, smallest.nan_to_num(posinf=1.0))


def _power_of_two(sizes: Tensor) -> Tensor:
    return sizes.clamp(2.0**-1000, 2.0**1000).log2().round().exp2()


class RescaledRows(DerivedRows):
    """The same problem in float64, without weights, and with no entry far above 1.

    Takes a pass, and raises on NaN and Inf. Each column of [A b] is divided by a power of two
    before the weights apply, and by another after, so that nothing overflows on the way.
    """

    def __init__(self, base: Rows) -> None:
        super().__init__(base)
        self.products, self.in_range = self.wide, True
        plain = weighted = self.zeros(self.n + self.m).real
        for block in base.small_blocks():
            present = None if block.weights is None else (block.weights > 0).double()
            sizes = _sizes(block._replace(weights=present).weighted(self.wide))
            plain, units = plain.maximum(sizes), _power_of_two(sizes)
            if block.weights is not None:
                sizes = _sizes(self._divided(block, units).weighted(self.wide)) * units
            weighted = weighted.maximum(sizes)
        plain, weighted = self.combine(plain, weighted, maximum=True)
        require_finite(self, plain)
        if base.ridge is not None:
            weighted[: self.n] = weighted[: self.n].maximum(base.ridge.sqrt())
        units = _power_of_two(without_zeros(weighted))
        self._before = _power_of_two(torch.where(plain > 0, plain, units))
        self._after = units / self._before
        self.units = units[: self.n], units[self.n :]
        if base.ridge is not None:
            self.ridge = (base.ridge.sqrt() / self.units[0]) ** 2

    def _divided(self, block: Block, units: Tensor) -> Block:
        of_A, of_b = 1 / units[: self.n], 1 / units[self.n :]
        if is_sparse(block.A):
            A = sparse.scaled(block.A, self.wide, by_column=of_A)
        else:
            A = block.A * of_A
        return block._replace(A=A, b=block.b * of_b)

    def _rescaled(self, block: Block) -> Block:
        return self._divided(self._divided(block, self._before).weighted(self.wide), self._after)

    def blocks(self) -> Iterator[Block]:
        return map(self._rescaled, self.base.small_blocks())

    def sample(self, count: int) -> Block:
        return self._rescaled(self.base.sample(count))


def largest_entries(t: Tensor) -> Tensor:
    """The largest real or imaginary part in each column. Inf stands for NaN too."""
    sizes = torch.zeros(t.shape[1], dtype=torch.float64, device=t.device)
    if is_sparse(t):
        values = largest_entries(t.values().clone().unsqueeze(0))
        return sizes.scatter_reduce_(0, t.col_indices().long(), values, "amax")
    if t.numel() == 0:
        return sizes
    if t.is_complex():
        return torch.maximum(largest_entries(t.real), largest_entries(t.imag))
    return t.abs().amax(0).double().nan_to_num(nan=torch.inf, posinf=torch.inf)


def _sizes(block: Block) -> Tensor:
    return torch.cat([largest_entries(block.A), largest_entries(block.b)])


def unit_ratios(of_A: Tensor, of_b: Tensor) -> Tensor:
    """From the roots of the units. Twice this takes x to the caller's: once might overflow."""
    limits = torch.finfo(torch.float64)
    return (of_b.unsqueeze(-2) / of_A.unsqueeze(-1)).clamp(limits.tiny, 1 / limits.tiny)


def original_solution(rows: Rows, x: Tensor) -> Tensor:
    """x in the caller's units and dtype. Only data that was rescaled can make it overflow."""
    if rows.units is None:
        return x.to(rows.dtype).contiguous()
    exponents = rows.units[1].log2().round() - rows.units[0].log2().round().unsqueeze(1)
    half = (exponents / 2).round()
    return require_representable(rows, x * half.exp2() * (exponents - half).exp2())


def require_representable(rows: Rows, x: Tensor) -> Tensor:
    x = x.to(rows.dtype).contiguous()
    (finite,) = to_host(x.isfinite().flatten(x.ndim - min(x.ndim, 2)).all(-1))
    if not finite.all():
        raise torch.linalg.LinAlgError(
            f"{rows.member(int(finite.argmin()))}the solution is too large for {rows.dtype}; "
            "rescale A or b, or use a wider dtype"
        )
    return x


def as_returned(rows: Rows, x: Tensor) -> Tensor:
    """x with the rounding that the caller's dtype will give it."""
    return x.to(rows.dtype).to(rows.wide)
