"""k-fold validation on a GPU: one Cholesky factor for each fold and penalty, all as one batch.

By the model of a GPU, that takes less time than one spectrum for each fold.
"""

import itertools
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ... import ops
from ...factors.condition import gaussian, inverse_norm_of
from ...factors.gram import Gram, close_fit_share
from ...factors.gram_guard import resolved_inverse_norm
from ...factors.mean import Mean
from ...factors.moments import Moments, gram_moments, joined_members
from ...rows import Block, Rows, tensor_gram, to_host
from .bands import penalised_cholesky
from .grid import Extremes, Penalties
from .primal import extremes_of, solution_of, with_intercept
from .validator import Declined, Fitted, Validator, require_finite_squares

# With more penalties, a spectrum for each fold takes fewer flops.
_MOST_PENALTIES = 64
# The Gram matrices of all folds are held at once, and so many bytes of their factors.
_HELD_BYTES = 2**28
_MOST_FOLDS = 64
# Where the data was rounded, that rounding times the norm of the inverse may be this much.
_MOST_ROUNDING_SHARE = 1e-2
# A fold like the others has a mean leverage of 1 / (k - 1). One that lies far outside them, as a
# sentinel does, would magnify that rounding in its errors.
_MOST_LEVERAGE = 4
_PROBES = 8


def _takes_folds(rows: Rows, labels: np.ndarray) -> bool:
    count = int(labels.max()) + 1
    if rows.dtype != torch.float32 or count > _MOST_FOLDS or count * rows.n**2 * 8 > _HELD_BYTES:
        return False
    if rows.device.type != "cuda" or rows.is_sparse:
        return False
    block = next(rows.stored_blocks())
    return block.height == rows.d and tensor_gram.takes(block)


class ByCholesky(Validator):
    """No fold is rounded more than by the given method."""

    def __init__(self, rows: Rows, labels: np.ndarray, intercept: bool, method: ops.Method) -> None:
        block = next(rows.stored_blocks())
        may_round = method is not ops.Method.DOUBLES
        batches = _folds(block, labels)
        folds = joined_members([gram_moments(b, intercept, rows.wide, may_round) for b in batches])
        self._held_out, self._trained, self._whole, self._mean = _about_trained_means(folds)
        require_finite_squares(self._whole)
        self._rows = rows
        self._method = method
        self._weight = float(block.height) if block.weights is None else block.weights.sum()

    def extremes(self) -> Extremes:
        return extremes_of(self._whole)

    def errors(self, penalties: Penalties) -> Tensor:
        held_out, trained, ridges = self._held_out, self._trained, penalties.values
        if len(ridges) > _MOST_PENALTIES:
            raise Declined
        if not _resolves(held_out, trained, ridges[:1], self._method):
            raise Declined
        step = max(_HELD_BYTES // (trained.G.nbytes + trained.A_b.nbytes), 1)
        measured = [
            _held_out_errors(held_out, _solutions(trained, some)) for some in ridges.split(step)
        ]
        errors, terms = joined_members(measured)
        if not (errors >= close_fit_share(self._method) * terms).all():
            raise Declined
        return errors / self._weight

    def solve(self, chosen: Penalties) -> Fitted:
        return with_intercept(self._rows, self._mean, solution_of(self._whole, chosen))


def methods_for(rows: Rows, labels: np.ndarray) -> list[ops.Method]:
    """Those to try in turn, if any."""
    if not _takes_folds(rows, labels):
        return []
    largest = int(np.bincount(labels).max())
    fastest = ops.method_for(largest, rows.n, rows.m, rows.dtype, rows.device)
    return list(dict.fromkeys([fastest, ops.Method.DOUBLES]))


def _folds(block: Block, labels: np.ndarray) -> Iterator[Block]:
    """Batches of folds. Neighbours of one size make one batch, without a copy."""
    sizes = np.bincount(labels).tolist()
    if (np.diff(labels) < 0).any():
        order = torch.from_numpy(labels.argsort(kind="stable")).to(block.A.device)
        for index in order.split(sizes):
            yield _as_batch(block.select(index), 1)
        return
    first = 0
    for size, alike in itertools.groupby(sizes):
        count = len(list(alike))
        yield _as_batch(block.select(slice(first, first + count * size)), count)
        first += count * size


def _as_batch(block: Block, members: int) -> Block:
    A, b, weights, _ = block
    shape = (members, block.height // members)
    weights = None if weights is None else weights.unflatten(0, shape)
    return Block(A.unflatten(0, shape), b.unflatten(0, shape), weights)


def _about_trained_means(folds: Moments) -> tuple[Gram, Gram, Gram, Mean | None]:
    """Each fold, and all the others, about the mean of those others. Then all rows, and their mean.

    Nothing is subtracted, so an outlier in one fold leaves no rounding in the others.
    """
    mean, gram = folds
    assert isinstance(gram, Gram)
    k, n = gram.G.shape[:2]
    # Row f marks the folds that train for fold f, and the last row all of them.
    marks = gram.G.new_ones(k + 1, k)
    marks.diagonal().zero_()
    sums = Gram._make((marks @ t.flatten(1)).view(k + 1, *t.shape[1:]) for t in gram)
    whole_mean = None
    if mean is not None:
        weights = marks * mean.weight
        totals = weights.sum(1, keepdim=True)
        differences = Mean._make(t.unsqueeze(1) for t in mean).minus(mean)
        distances = ((weights / totals) @ differences).transpose(0, 1)  # (sets, folds, columns)
        between = weights.sqrt().unsqueeze(-1) * distances
        sums.G.baddbmm_(between[..., :n].mT, between[..., :n])
        sums.A_b.baddbmm_(between[..., :n].mT, between[..., n:])
        sums.b_squares.add_(between[..., n:].square().sum(1))
        gram.add_row_(mean.weight.sqrt().unsqueeze(-1) * distances.diagonal().T)
        whole_mean = Mean(totals[k, 0], mean.shift[0], mean.offset[0] - distances[k, 0])
    return gram, Gram._make(t[:k] for t in sums), Gram._make(t[k] for t in sums), whole_mean


def _factors(G: Tensor, ridges: Tensor) -> tuple[Tensor, Tensor]:
    """For each penalty and each Gram matrix: R, and whether that failed."""
    for_each_penalty = G.expand(len(ridges), *G.shape)
    return penalised_cholesky(for_each_penalty, ridges.view(-1, *(1,) * (G.ndim - 1)))


def _resolves(held_out: Gram, trained: Gram, least_ridge: Tensor, method: ops.Method) -> bool:
    R, failed = _factors(trained.G, least_ridge)
    any_failed, inverse_norms = to_host(failed, inverse_norm_of(R))
    largest = float(inverse_norms.max())
    if any_failed.any() or not largest <= resolved_inverse_norm(trained.n):
        return False
    if method is ops.Method.DOUBLES:
        return True
    is_fine = largest * ops.column_rounding(method) <= _MOST_ROUNDING_SHARE
    return is_fine and _mean_leverage(held_out, R[0]) <= _MOST_LEVERAGE


def _mean_leverage(held_out: Gram, R: Tensor) -> float:
    """|A R^-1|_F^2 / n for the fold where that is the largest, by random probes."""
    n = held_out.n
    W = ops.solve_triangular(R, gaussian(R, n, _PROBES).expand(len(R), -1, -1))
    no_b = Gram(held_out.G, torch.zeros_like(W), W.new_zeros(len(R), _PROBES))
    return float(no_b.squared_residuals(W).mean(-1).max()) / n


def _solutions(gram: Gram, ridges: Tensor) -> Tensor:
    R, _ = _factors(gram.G, ridges)
    return ops.solve_by_cholesky(R, gram.A_b)


def _held_out_errors(held_out: Gram, x: Tensor) -> tuple[Tensor, Tensor]:
    """From x of shape (penalties, folds, n, m): the squares, and those of the terms that cancel."""
    count, k, n, m = x.shape
    side_by_side = x.permute(1, 2, 0, 3).reshape(k, n, count * m)
    G, A_b, b_squares = held_out
    repeated = Gram(G, A_b.repeat(1, 1, count), b_squares.repeat(1, count))
    errors = repeated.squared_residuals(side_by_side).sum(0)
    terms = (G.diagonal(0, -2, -1).unsqueeze(-1) * side_by_side.square()).sum((0, 1))
    return errors.view(count, m), terms.view(count, m) + b_squares.sum(0)
