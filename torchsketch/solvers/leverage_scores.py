"""Leverage scores: how much each row of A weighs in a fit."""

import functools
from typing import Any

import torch
from torch import Tensor

from ..factors import pilot as pilots
from ..factors.choice import exact_factor
from ..factors.factor import Start, gaussian, norms
from ..factors.rank import may_lack_rank, noise_cut, rank_cutoff
from ..fit.calls import eager
from ..fit.matrices import as_matrix, each_matrix, rows_without_sides
from ..ops.gradients import refusing, tracked
from ..ops.precision import no_autocast, product_dtype
from ..rows.base import Rows, block_height
from ..rows.derived import widened
from ..rows.products import product
from ..rows.scaling import within_range
from ..sketches.arguments import resolve_seed

_NAME = "torchsketch.leverage_scores"
# With more columns, approximate row norms are taken in so many random directions.
_DIRECTIONS = 128
# The error that products in float32 may add to an approximate score, and to an exact one.
_ROUGH, _FINE = 0.01, 1e-5


@eager
def leverage_scores(A: Any, approximate: bool = False, *, seed: int | None = 0) -> Tensor:
    """The diagonal of A pinv(A), of shape (..., d), for whatever `lstsq` takes as A.

    The rank is decided as `lstsq` decides it. With `approximate`, A is read twice, there is no
    d n^2 product beyond n = 128, and every score is within a factor of 3 with high probability.
    Nothing of the size of A is allocated.

    Equivalent to `torch.linalg.qr(A).Q.abs().square().sum(-1)` at full rank.
    """
    seed, followed = resolve_seed(seed), tracked(_NAME, [A])
    matrix, device = as_matrix(A)
    fields = each_matrix(matrix, device, lambda member: (_one(member, device, approximate, seed),))
    return refusing(_NAME, fields[0], followed)


def _one(A: Any, device: torch.device, approximate: bool, seed: int) -> Tensor:
    source = rows_without_sides(A, device)
    scores = source.zeros(source.d).real.to(source.dtype.to_real(), copy=True)
    if not source.d or not source.n:
        return scores
    sketched = approximate and not pilots.is_short(source)
    by_sketch = functools.partial(_sketched, seed=seed)
    _, rows, factor, *_ = (
        within_range(source, by_sketch) if sketched else exact_factor(source, seed)
    )
    cutoff = rank_cutoff(source.n, source.dtype)
    if factor.whitener is None and not may_lack_rank(factor.R, cutoff):
        W = factor.explicit_whitener()
    else:
        cut = noise_cut(factor.R, norms(factor.R), cutoff)
        W = cut.W[:, : int(cut.kept.sum())]
    rank, growth = W.shape[1], float(torch.linalg.vector_norm(norms(factor.R).unsqueeze(1) * W))
    if sketched:
        # The inverse of a sketched Gram matrix is too large by k / (k - rank), on average.
        W = W * (1 - rank / pilots.default_size(rows.n)) ** 0.5
        if rank > _DIRECTIONS:
            W = W @ gaussian(W, rank, _DIRECTIONS, seed % 2**63) * _DIRECTIONS**-0.5
    # In float32 a product loses as many digits as A is ill-conditioned.
    narrow = rows.units is None and growth * source.eps < (_ROUGH if sketched else _FINE)
    W = W.to(product_dtype(scores.new_empty(0, dtype=source.dtype)) if narrow else rows.wide)
    with no_autocast(rows.device):
        for block in rows.blocks():
            for offset, part, _, _ in block.split(block_height(rows.n, W.dtype, W.device, rows.d)):
                lengths = torch.linalg.vector_norm(product(part, W), dim=1)
                scores[offset : offset + len(lengths)] = lengths.square_()
    return scores.clamp_(max=1)


def _sketched(rows: Rows, seed: int) -> Start:
    return pilots.from_sketch(widened(rows), None, seed).start(rows)
