"""The tally of all ranks of a process group."""

import functools

import torch
from torch import Tensor

from ...factors.gram import Gram
from ...factors.mean import Mean
from ...factors.moments import from_shifted_sums
from ...factors.summary import Form
from ...rows.host import moved_together
from ...rows.process_group import Group
from .layout import Layout
from .stored import KEYS, restored, stored
from .tally import Tally


def total_over_ranks(ranks: Group, layout: Layout, tally: Tally) -> Tally:
    if layout.form is Form.GRAM:
        return _summed(ranks, layout, tally)
    return functools.reduce(Tally.merged, _gathered(ranks, layout, tally))


def _summed(ranks: Group, layout: Layout, tally: Tally) -> Tally:
    """Two collectives: one finds a shift near the mean, and the other adds the sums about it."""
    mean = tally.mean
    each = mean.weight.unsqueeze(-1)
    weight, sums = moved_together([mean.weight, each * mean.value], ranks.sum)
    estimate = sums / weight.where(weight > 0, 1).unsqueeze(-1)
    shift = Mean.at(weight, estimate, layout.dtype).shift
    point = Mean(weight, shift, torch.zeros_like(shift))

    counts = tally.rows, tally.bad_weights, tally.bad_groups
    own = [*tally.moments.about(point), each * mean.minus(point), *counts]
    G, A_b, b_squares, sums, *total_counts = moved_together(own, ranks.sum)
    moments = from_shifted_sums(Gram(G, A_b, b_squares), sums, shift, weight)
    return Tally(moments, *(count.long() for count in total_counts))


def _gathered(ranks: Group, layout: Layout, tally: Tally) -> list[Tally]:
    """One collective. Triangles do not add, so each rank gets them all."""
    own = stored(layout, tally)
    device = tally.rows.device

    def in_own_place(t: Tensor) -> Tensor:
        everyone = t.new_zeros(ranks.size, *t.shape)
        everyone[ranks.rank] = t
        return everyone

    sent = [in_own_place(own[key].to(device)) for key in KEYS]
    everyone = dict(zip(KEYS, moved_together(sent, ranks.sum), strict=True))
    states = (
        {key: t[rank].to(own[key].dtype) for key, t in everyone.items()}
        for rank in range(ranks.size)
    )
    return [restored(layout, state, device) for state in states]
