"""A problem in arrays, as users bring them, with its batch dimensions."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from ..inputs import (
    as_array,
    converted,
    float_dtype,
    home_device,
    is_dense_tensor,
    is_sparse,
    working_device,
)
from ..rows import ArrayRows, BatchRows, Block, check_not_negative, matrix_error, member_name
from .arguments import check_ridge

Result = TypeVar("Result")
CORES = (2, 2, 1, 1)


def _detached(a: Any) -> Any:
    return a.detach() if isinstance(a, Tensor) and a.requires_grad else a


def _stacked(parts: Sequence[Any], batch: tuple[int, ...], fill: int | None) -> Any:
    if not (given := {i: t for i, t in enumerate(parts) if isinstance(t, Tensor)}):
        return parts[0] and all(parts)  # None, or whether something holds for all
    if fill is None:
        return torch.stack(list(parts)).unflatten(0, batch)
    shape = tuple(map(max, zip(*(t.shape for t in given.values()), strict=True)))
    whole: Any = next(iter(given.values())).new_full((len(parts), *shape), fill)
    for i, t in given.items():
        whole[(i, *map(slice, t.shape))] = t
    return whole.unflatten(0, batch)


class Problem(NamedTuple):
    """The batch dimensions, in front of these shapes, broadcast."""

    A: Any  # (d, n): a tensor, or an array that is read by rows
    b: Any  # (d, m)
    weights: Tensor | None  # (d,), in float64
    ridge: Tensor | None  # (1,) or (n,), in float64
    dtype: torch.dtype
    device: torch.device

    @classmethod
    def of_matrix(cls, given: Any) -> "Problem":
        """With no b. A dense tensor keeps its gradient, and gets the dtype of its factors."""
        A = given if is_dense_tensor(given) else as_array("A", given)
        if A.ndim < 2:
            raise matrix_error(tuple(A.shape))
        dtype, device = float_dtype(A) or torch.float64, home_device(given)
        b = torch.empty(A.shape[-2], 0, dtype=dtype, device=working_device(device))
        A = converted(A, dtype, b.device) if is_dense_tensor(A) else A
        return cls(A, b, None, None, dtype, device)

    @property
    def is_sparse(self) -> bool:
        return is_sparse(self.A) or is_sparse(self.b)

    def checked(self) -> "Problem":
        """Detached, after the checks of values, which under `vmap` can only be made this far in."""
        A, b, weights = map(_detached, self[:3])
        if weights is not None:
            check_not_negative("weights", weights)
        return Problem(A, b, weights, check_ridge(self.ridge), self.dtype, self.device)

    def batch_shapes(self) -> list[tuple[int, ...]]:
        return [() if a is None else a.shape[:-k] for a, k in zip(self[:4], CORES, strict=True)]

    def batch(self) -> tuple[int, ...]:
        try:
            return np.broadcast_shapes(*shapes) if any(shapes := self.batch_shapes()) else ()
        except ValueError:
            text = " and ".join(str(tuple(a.shape)) for a in self[:4] if a is not None)
            raise ValueError(
                f"the batch dimensions of the shapes {text} do not broadcast"
            ) from None

    def member(self, index: tuple[int, ...]) -> "Problem":
        def select(a: Any, sizes: tuple[int, ...]) -> Any:
            return a[tuple(map(int, np.mod(index[-len(sizes) :], sizes)))] if sizes else a

        return Problem._make([*map(select, self[:4], self.batch_shapes()), *self[4:]])

    def each(self, work: Callable[["Problem"], tuple], fills: Sequence[int] = ()) -> Any:
        """The tensors of `work`, for members that are large. An error names its member.

        `fills` make up for a tensor that is missing, or smaller than those of other members.
        """
        if not (batch := self.batch()):
            return work(self)
        found = list[tuple]()
        try:
            for index in np.ndindex(*batch):
                found.append(work(self.member(index)))
        except torch.linalg.LinAlgError as error:
            raise torch.linalg.LinAlgError(f"{member_name(len(found), batch)}{error}") from None
        fields = itertools.zip_longest(zip(*found, strict=True), fills)
        return tuple(_stacked(parts, batch, fill) for parts, fill in fields)

    def rows(self) -> ArrayRows | BatchRows:
        (d, n), batch, device = self.A.shape[-2:], self.batch(), working_device(self.device)

        def flat(t: Any, *core: int) -> Any:
            t = t if t is None else t.expand(*batch, *core)
            return t.flatten(0, len(batch) - 1) if batch and t is not None else t

        if not batch:
            return ArrayRows(self.A, self.b, self.dtype, device, self.weights, flat(self.ridge, n))
        A, b = (flat(converted(a, self.dtype, device), *a.shape[-2:]) for a in self[:2])
        return BatchRows(Block(0, A, b, flat(self.weights, d)), flat(self.ridge, n), batch)


def unflattened(found: Result, batch: tuple[int, ...]) -> Result:
    """The tensors in `found`, with the batch dimensions that `rows` made one."""
    if len(batch) < 2:
        return found
    return pytree.tree_map_only(Tensor, lambda t: t.unflatten(0, batch), found)
