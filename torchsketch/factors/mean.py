"""The one way to centre rows.

A mean is kept in two parts. The shift is a first estimate in the dtype of the data, so taking it
out in float64 loses nothing. The offset is what is left, and is small beside the spread.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..ops import wide_dtype

# The shift is the mean of max(_LEAST_SAMPLE, 2 sqrt(d)) rows. Then an outlier among them adds less
# to the squares about the shift than it adds to those about the mean.
_LEAST_SAMPLE = 64


class Mean(NamedTuple):
    """The weighted mean of some rows, in float64."""

    weight: Tensor  # (...): the weighted count of the rows
    shift: Tensor  # (..., columns)
    offset: Tensor  # (..., columns)

    @classmethod
    def at(cls, weight: Tensor, value: Tensor, dtype: torch.dtype) -> "Mean":
        """For data of this dtype."""
        shift = value.to(dtype).to(value.dtype)
        return cls(weight, shift, value - shift)

    @property
    def value(self) -> Tensor:
        return self.shift + self.offset

    def columns(self, chosen: slice) -> "Mean":
        return Mean(self.weight, self.shift[..., chosen], self.offset[..., chosen])

    def centre(self, t: Tensor, dtype: torch.dtype) -> Tensor:
        """t less this mean, in a dtype that holds t."""
        shifted = t.to(dtype) - self.shift.to(dtype).unsqueeze(-2)
        return shifted.sub_(self.offset.to(dtype).unsqueeze(-2))

    def minus(self, other: "Mean") -> Tensor:
        return (self.shift - other.shift) + (self.offset - other.offset)

    def merged(self, other: "Mean") -> tuple["Mean", Tensor]:
        """The mean of both sets, and one row whose squares are those between their means.

        This is the pairwise update of Chan, Golub and LeVeque (1979). The heavier set gives the
        shift, so that no early row decides it for good.
        """
        weight = self.weight + other.weight
        own_share = (self.weight / weight).nan_to_num().unsqueeze(-1)
        other_share = (other.weight / weight).nan_to_num().unsqueeze(-1)
        difference = other.minus(self)
        is_heavier = own_share >= other_share
        shift = self.shift.where(is_heavier, other.shift)
        from_own = self.offset + other_share * difference
        from_other = other.offset - own_share * difference
        between = (self.weight.unsqueeze(-1) * other_share).sqrt() * difference
        return Mean(weight, shift, from_own.where(is_heavier, from_other)), between


def total_weight(t: Tensor, weights: Tensor | None) -> Tensor:
    if weights is None:
        return torch.full(t.shape[:-2], t.shape[-2], dtype=torch.float64, device=t.device)
    return weights.sum(-1)


def estimate_shift(t: Tensor, weights: Tensor | None) -> Tensor:
    """Near the mean of dense rows, in their dtype. A constant column gets exactly its value."""
    d = t.shape[-2]
    if not d:
        return t.sum(-2)
    count = min(d, max(_LEAST_SAMPLE, 2 * math.isqrt(d)))
    if weights is None:
        sample = t[..., :: d // count, :]
    else:
        weights, heaviest = weights.topk(count)
        sample = t.take_along_dim(heaviest.unsqueeze(-1), -2)
        sample = sample.masked_fill(weights.unsqueeze(-1) == 0, 0)
    sample = sample.to(wide_dtype(t.dtype))
    first = sample[..., 0, :]
    return (first + _weighted_mean(sample - first.unsqueeze(-2), weights)).to(t.dtype)


def centred(t: Tensor, weights: Tensor | None, dtype: torch.dtype) -> tuple[Mean, Tensor]:
    """The mean of dense rows, and a copy of them without it, in a dtype that holds them."""
    shift = estimate_shift(t, weights)
    shifted = t.to(dtype) - shift.unsqueeze(-2)
    offset = _weighted_mean(shifted, weights)
    mean = Mean(total_weight(t, weights), shift.to(offset.dtype), offset)
    return mean, shifted.sub_(offset.to(dtype).unsqueeze(-2))


def _weighted_mean(t: Tensor, weights: Tensor | None) -> Tensor:
    """In float64. It is zero if no row has a weight."""
    if weights is None:
        return t.sum(-2, dtype=wide_dtype(t.dtype)) / max(t.shape[-2], 1)
    shares = (weights / weights.sum(-1, keepdim=True)).nan_to_num().unsqueeze(-1)
    return (shares * t).masked_fill_(shares == 0, 0).sum(-2)
