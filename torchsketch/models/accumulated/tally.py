"""What an accumulator knows of its rows. Nothing here waits for a GPU, or changes a tensor."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from ...factors.columns import ColumnScale
from ...factors.gram import Gram
from ...factors.groups import grouped_moments
from ...factors.mean import Mean
from ...factors.moments import Moments, Scatter, members_of, merge_moments
from ...factors.summary import Form, Summary
from ...factors.tsqr import Triangle
from ...ops import wide_dtype
from ...rows import Block, SummarisedRows, widened
from .layout import Layout

# A weight below this could take the square of a float32 number out of the range of float64.
LEAST_WEIGHT = 2.0**-500
# A sum that has decayed below this is about to lose its digits, and becomes zero.
_LEAST_SUM = 2.0**-900


class Tally(NamedTuple):
    """With a first axis of groups, which has length 1 where there are none."""

    moments: Moments
    rows: Tensor  # (groups,) in int64: those with a weight above zero
    bad_weights: Tensor  # () in int64: rows that were left out for their weight
    bad_groups: Tensor  # and for their group

    @classmethod
    def empty(cls, layout: Layout, device: torch.device) -> "Tally":
        n, m = layout.n, layout.m
        wide = wide_dtype(layout.dtype)

        def zeros(*shape: int, dtype: torch.dtype = wide) -> Tensor:
            return torch.zeros(layout.members, *shape, dtype=dtype, device=device)

        scatter: Scatter
        if layout.form is Form.GRAM:
            scatter = Gram(zeros(n, n), zeros(n, m), zeros(m, dtype=torch.float64))
        else:
            T = zeros(n + 1, n + m)
            scatter = Triangle(T, ColumnScale.ones(T), n)
        mean = Mean(zeros(dtype=torch.float64), zeros(n + m), zeros(n + m))
        none = torch.zeros((), dtype=torch.int64, device=device)
        return cls(Moments(mean, scatter), zeros(dtype=torch.int64), none, none)

    @property
    def mean(self) -> Mean:
        assert self.moments.mean is not None
        return self.moments.mean

    def to(self, device: torch.device) -> "Tally":
        return pytree.tree_map_only(Tensor, lambda t: t.to(device), self)

    def merged(self, other: "Tally") -> "Tally":
        return Tally(
            moments=merge_moments([self.moments, other.moments]),
            rows=self.rows + other.rows,
            bad_weights=self.bad_weights + other.bad_weights,
            bad_groups=self.bad_groups + other.bad_groups,
        )

    def decayed(self, factor: float) -> "Tally":
        """A group whose weight falls out of range is forgotten whole."""
        mean, scatter = self.mean, self.moments.scatter
        weight = mean.weight * factor
        is_forgotten = (weight < LEAST_WEIGHT) & (mean.weight >= LEAST_WEIGHT)

        def kept(t: Tensor) -> Tensor:
            return t.masked_fill(is_forgotten.view(-1, *(1,) * (t.ndim - 1)), 0)

        def faded(t: Tensor, by: float) -> Tensor:
            t = kept(t).mul_(by)
            return t.masked_fill_(t.abs() < _LEAST_SUM, 0)

        if isinstance(scatter, Gram):
            scatter = Gram._make(faded(t, factor) for t in scatter)
        else:
            scatter = scatter._replace(T=faded(scatter.T, factor**0.5))
        mean = Mean(kept(weight), kept(mean.shift), kept(mean.offset))
        return self._replace(moments=Moments(mean, scatter), rows=kept(self.rows))

    def with_rows(self, layout: Layout, block: Block, groups: Tensor | None) -> "Tally":
        """A row with a bad weight or group is counted, for the solve to report, and left out."""
        weights = block.weights
        bad_weights, bad_groups = self.bad_weights, self.bad_groups
        if weights is not None:
            is_bad = ~((weights >= 0) & (weights < torch.inf))
            bad_weights = bad_weights + is_bad.sum()
            weights = weights.masked_fill(is_bad, 0)
        if groups is None:
            moments = _of_all(self.moments, layout, block._replace(weights=weights))
            rows = self.rows + (block.height if weights is None else weights.count_nonzero())
            return Tally(moments, rows, bad_weights, bad_groups)

        if weights is None:
            weights = torch.ones_like(groups, dtype=torch.float64)
        is_bad = (groups < 0) | (groups >= layout.members)
        bad_groups = bad_groups + (is_bad & (weights > 0)).sum()
        weights = weights.masked_fill(is_bad, 0)
        groups = groups.masked_fill(is_bad, 0)
        block = block.dense()._replace(weights=weights)
        own = grouped_moments(
            block, groups, layout.members, layout.form, keeps_mean=True, may_round=True
        )
        moments = merge_moments([self.moments, own])
        rows = self.rows.index_add(0, groups, (weights > 0).long())
        return Tally(moments, rows, bad_weights, bad_groups)


def _of_all(before: Moments, layout: Layout, block: Block) -> Moments:
    like = widened(SummarisedRows(layout.n, layout.m, layout.dtype, block.b.device))
    summary = Summary(like, layout.form, keeps_mean=True, may_round=True)
    summary.add_at_once(block)
    return merge_moments([before, members_of(summary.moments(), None)])
