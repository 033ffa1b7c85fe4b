"""The mean of some rows and the norm of what is left, in one pass and with no n x n matrix."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...factors.columns import unit_columns_and_norms
from ...factors.mean import Mean, centred, total_weight
from ...factors.moments import MILD_MEAN
from ...rows import Rows, sparse


class Spread(NamedTuple):
    mean: Mean | None
    norm: Tensor  # Frobenius's, of the weighted rows without that mean


def spread_of(rows: Rows, *, centres: bool) -> Spread:
    return _of_sparse(rows, centres) if rows.is_sparse else _of_dense(rows, centres)


def _norm(t: Tensor) -> Tensor:
    """At any scale."""
    norm = t.abs().square_().sum().sqrt()  # in a tree, where `vector_norm` loses two digits
    if not t.numel() or (t.is_cpu and 1e-100 < norm < 1e100):
        return norm
    return unit_columns_and_norms(t.reshape(-1, 1))[1][0]


def _of_dense(rows: Rows, centres: bool) -> Spread:
    mean = Mean(rows.zeros().real, rows.zeros(rows.n), rows.zeros(rows.n))
    norm = rows.zeros().real
    for block in rows.dense_blocks():
        if centres:
            own_mean, deviations = centred(block.A, block.weights, rows.wide)
            mean, between = mean.merged(own_mean)
            norm = norm.hypot(_norm(between))
            block = block._replace(A=deviations)
        norm = norm.hypot(_norm(block.weighted(rows.wide).A))
    return Spread(Mean.at(mean.weight, mean.value, rows.dtype) if centres else None, norm)


def _of_sparse(rows: Rows, centres: bool) -> Spread:
    """From the stored entries, and the weight of the others in each column."""
    block = rows.whole()
    entries = sparse.coo(sparse.scaled(block.A, rows.wide)).coalesce()
    of_rows, columns = entries.indices()
    values = entries.values()
    weights = torch.ones_like(values.real) if block.weights is None else block.weights[of_rows]
    values = values.masked_fill(weights == 0, 0)
    if not centres:
        return Spread(None, _norm(weights.sqrt() * values))

    def column_sums(t: Tensor) -> Tensor:
        return t.new_zeros(rows.n).index_add_(0, columns, t)

    weight = total_weight(block.b, block.weights)
    present = block.height if block.weights is None else block.weights.count_nonzero()
    is_full = column_sums((weights > 0).long()) == present
    of_zeros = (weight - column_sums(weights)).clamp_(min=0).masked_fill_(is_full, 0)
    first = column_sums(weights * values) / weight
    offset = (column_sums(weights * (values - first[columns])) - of_zeros * first) / weight
    deviations = (values - first[columns]) - offset[columns]
    value = first + offset
    stored_squares = weights * deviations.abs().square()
    zero_squares = of_zeros * value.abs().square()
    squares = column_sums(stored_squares) + zero_squares
    # A shift makes a column dense, so only a mean that would cancel gets one.
    is_large = weight * value.abs().square() > MILD_MEAN * squares
    mean = Mean(weight, first * is_large, offset.where(is_large, value))
    # `sum` adds in a tree, where the column sums lose small terms after a large one.
    return Spread(mean, (stored_squares.sum() + zero_squares.sum()).sqrt())
