"""Takes the mean out of rows as they are read, so that A is never copied or made dense."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..inputs import is_sparse
from ..ops import binaries
from ..ops.precision import wide_dtype
from ..rows import Block, DerivedRows, Rows, sparse, widened

# The mean of so many rows leaves the rest little to cancel.
SAMPLED_ROWS = 1024


def rough_mean(t: Tensor, weights: Tensor | None = None) -> Tensor:
    """In the dtype of t. A constant column gets exactly its value."""
    wide = t.to(wide_dtype(t.dtype))
    if weights is None:
        return (wide[:1] + (wide - wide[:1]).mean(0)).sum(0).to(t.dtype)
    shares = (weights / weights.sum()).nan_to_num().unsqueeze(1)
    wide = wide.masked_fill(shares == 0, 0)
    first = wide.index_select(0, weights.argmax().view(1))
    return (first + (shares * (wide - first)).sum(0)).sum(0).to(t.dtype)


class ShiftedRows(DerivedRows):
    """Dense rows less a first estimate of their mean, with a column of ones for b.

    The mean that is left is small beside the spread, so taking it out later cancels nothing. Sparse
    rows stay as they are, and have their sums made in float64.
    """

    shift: Tensor | None = None

    def __init__(self, base: Rows) -> None:
        super().__init__(base)
        self.m = 1
        if base.can_sample and base.d:
            self.shift = rough_mean(base.sample(SAMPLED_ROWS).A)

    def blocks(self) -> Iterator[Block]:
        for offset, A, _, _ in self.base.small_blocks(dense=not self.is_sparse):
            ones = torch.ones(1, 1, dtype=self.dtype, device=self.device).expand(A.shape[0], 1)
            yield Block(offset, A if self.is_sparse else A - self._shift_for(A), ones)

    def _shift_for(self, A: Tensor) -> Tensor:
        if self.shift is None:
            self.shift = rough_mean(A[:SAMPLED_ROWS])
        return self.shift

    def gram_and_sums(self, *, widen: bool) -> tuple[Tensor, Tensor]:
        """One pass for the upper triangle of A^H A, and A^H 1. A CPU shifts as it multiplies."""
        native = binaries.HAS_CPU and self.device.type == "cpu" and not self.dtype.is_complex
        if not native or self.is_sparse or binaries.cpu_path() == "portable":
            G, found = (widened(self) if widen else self).gram()
            return G, found.gradient[:, 0]
        G, sums = self.zeros(self.n, self.n), self.zeros(self.n)
        widen |= self.products != self.dtype
        for _, A, _, _ in self.base.dense_blocks(None):
            if len(A):
                own = torch.ops.sketch._shifted_gram(A, self._shift_for(A), widen)
                G, sums = G.add_(own[0]), sums.add_(own[1][:-1, 0])
        return G, sums


class OnesFirst(DerivedRows):
    """[1 A] for shifted rows, dense and with no b."""

    def __init__(self, base: ShiftedRows) -> None:
        super().__init__(base)
        self.n, self.m, self.is_sparse = base.n + 1, 0, False

    def blocks(self) -> Iterator[Block]:
        for offset, A, ones, _ in self.base.small_blocks(dense=True):
            yield Block(offset, torch.cat([ones, A], 1), ones[:, :0])


class Moments(NamedTuple):
    """Of the shifted rows, in float64."""

    mean: Tensor
    squares: Tensor  # the sum over all entries, about that mean


def moments(rows: ShiftedRows) -> Moments:
    """One pass."""
    sums, squares = rows.zeros(rows.n), rows.zeros().real
    for _, A, b, _ in rows.blocks():
        if is_sparse(A):
            values = sparse.coo(A).coalesce().values().to(rows.wide)
            sums += sparse.adjoint_product(A, b.to(rows.wide))[:, 0].conj()
        else:
            values = A.to(rows.wide)
            sums += values.sum(0)
        squares = squares + torch.vdot(values.flatten(), values.flatten()).real
    d = rows.d or 1
    return Moments(sums / d, (squares - torch.vdot(sums, sums / d).real).clamp(min=0))
