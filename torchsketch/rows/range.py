"""Finds NaN and Inf, and data that is too large or too small to be squared."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..ops import is_single
from .base import Rows
from .host import to_host

# The norm of a column within this factor of 1 can be squared, and its rounding noise too.
_RANGE_32 = 2.0**45
_RANGE_64 = 2.0**200


class OutOfRange(Exception):
    """The data is not safe to square, or not finite. TSQR scales it, or names the NaN."""


def are_in_range(rows: Rows, sizes: np.ndarray) -> np.ndarray:
    limit = _RANGE_32 if is_single(rows.dtype) else _RANGE_64
    return (sizes <= limit) & (sizes >= 1 / limit)


def require_in_range(rows: Rows, sizes: np.ndarray, *, exact_zeros: bool = False) -> None:
    """Takes a size of each column of [A b], such as its norm or that of its sketch.

    A NaN or Inf reaches those, so no pass has to look for one. A zero may be an underflow, unless
    the sizes have `exact_zeros`.
    """
    if rows.in_range:
        return
    is_zero = sizes == 0
    if not (are_in_range(rows, sizes) | is_zero).all():
        raise OutOfRange
    may_have_underflowed = is_zero.any() and (rows.has_weights or not exact_zeros)
    if may_have_underflowed and not rows.are_zero(np.flatnonzero(is_zero)):
        raise OutOfRange
    rows.in_range = True


def require_finite(rows: Rows, sizes: Tensor) -> None:
    """Takes a size of each column of [A b], for each member, and names the first bad one."""
    (on_host,) = to_host(sizes)
    places = np.argwhere(~np.isfinite(np.atleast_2d(on_host)))
    if not len(places):
        return
    member, column = places[0]
    if column < rows.n:
        name, count = "A", rows.n
    else:
        name, count, column = "b", rows.m, column - rows.n
    where = f" in column {column}" if count > 1 else ""
    raise torch.linalg.LinAlgError(
        f"{rows.member_name(member)}{name} contains NaN or Inf{where}; drop or fill those rows"
    )


@contextmanager
def naming_columns(**names: list[Any] | None) -> Iterator[None]:
    """Where A or b is a frame, adds the name of the column to the error above."""

    def with_name(found: re.Match[str]) -> str:
        own = names.get(found[1])
        return found[0] if own is None else f"{found[0]}, {own[int(found[2])]!r}"

    try:
        yield
    except torch.linalg.LinAlgError as error:
        error.args = (re.sub(r"(A|b) contains NaN or Inf in column (\d+)", with_name, str(error)),)
        raise


def raise_if_not_finite(rows: Rows) -> None:
    """Takes a pass. A row of weight zero does not count."""
    marks = rows.zeros(rows.n + rows.m)
    for block in rows.dense_blocks():
        nan_if_bad = torch.cat([block.A, block.b], -1) * 0
        if block.weights is not None:
            nan_if_bad.masked_fill_(block.weights.unsqueeze(-1) == 0, 0)
        marks += nan_if_bad.sum(-2)
    require_finite(rows, marks)


def require_representable(rows: Rows, x: Tensor) -> Tensor:
    """x as it is returned."""
    x = x.to(rows.dtype).contiguous()
    (is_finite,) = to_host(x.isfinite().flatten(-2).all(-1))
    if not is_finite.all():
        raise torch.linalg.LinAlgError(
            f"{rows.member_name(int(is_finite.argmin()))}the solution is too large for "
            f"{rows.dtype}; rescale A or b, or use a wider dtype"
        )
    return x
