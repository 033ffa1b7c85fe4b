"""A problem in arrays, as users bring them, with its batch dimensions."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..inputs import Array, converted, working_device
from ..rows.arrays import ArrayRows, BatchRows
from ..rows.base import Block


class Problem(NamedTuple):
    """The batch dimensions, in front of these shapes, broadcast."""

    A: Array  # (d, n)
    b: Array  # (d, m)
    weights: Tensor | None  # (d,), in float64
    ridge: Tensor | None  # (1,) or (n,), in float64
    dtype: torch.dtype
    device: torch.device

    def batch_shapes(self) -> list[tuple[int, ...]]:
        cores = zip(self[:4], (2, 2, 1, 1), strict=True)
        return [() if a is None else tuple(a.shape[:-core]) for a, core in cores]

    def batch(self) -> tuple[int, ...]:
        shapes = self.batch_shapes()
        try:
            return np.broadcast_shapes(*shapes) if any(shapes) else ()
        except ValueError:
            text = " and ".join(str(tuple(a.shape)) for a in self[:4] if a is not None)
            raise ValueError(
                f"the batch dimensions of the shapes {text} do not broadcast"
            ) from None

    def member(self, index: tuple[int, ...]) -> "Problem":
        def select(a: Array | None, sizes: tuple[int, ...]) -> Array | None:
            own = zip(index[len(index) - len(sizes) :], sizes, strict=True)
            return a[tuple(i % size for i, size in own)] if sizes else a  # type: ignore[index]

        chosen = map(select, self[:4], self.batch_shapes())
        return Problem(*chosen, self.dtype, self.device)  # type: ignore[arg-type, call-arg]

    def rows(self) -> ArrayRows:
        ridge = None if self.ridge is None else self.ridge.expand(self.A.shape[1])
        return ArrayRows(self.A, self.b, self.dtype, self.device, self.weights, ridge)

    def batch_rows(self, batch: tuple[int, ...]) -> BatchRows:
        def flat(t: Tensor, *core: int) -> Tensor:
            return t.expand(*batch, *core).flatten(0, len(batch) - 1)

        (d, n), device = self.A.shape[-2:], working_device(self.device)
        A, b = (flat(converted(a, self.dtype, device), *a.shape[-2:]) for a in self[:2])
        weights = None if self.weights is None else flat(self.weights, d)
        ridge = None if self.ridge is None else flat(self.ridge, n)
        return BatchRows(Block(0, A, b, weights), ridge, batch)
