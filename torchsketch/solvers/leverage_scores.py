"""Leverage scores: how much each row of A weighs in a fit."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..factors import pilot as pilots
from ..factors.choice import exact_factor
from ..factors.factor import Start, gaussian, norms
from ..factors.fold import triangle_of, with_ridge
from ..factors.rank import may_lack_rank, noise_cut
from ..fit.calls import as_member, check_factor_fits, eager
from ..fit.matrices import as_matrix, dtype_of, is_tall
from ..fit.options import as_ridge, check_ridge
from ..fit.problem import Problem
from ..fit.rank import Rule
from ..inputs import home_device, is_dense_tensor, is_sparse, working_device
from ..ops.gradients import refusing, tracked
from ..ops.precision import no_autocast, product_dtype
from ..rows.arrays import BatchRows, as_weights, check_not_negative, member_name
from ..rows.base import Rows, block_height
from ..rows.derived import widened
from ..rows.products import product
from ..rows.scaling import require_finite, within_range
from ..sketches.arguments import resolve_seed

_NAME = "torchsketch.leverage_scores"
# With more columns, approximate row norms are taken in so many random directions.
_DIRECTIONS = 128
# The error that products in float32 may add to an approximate score, and to an exact one.
_ROUGH, _FINE = 0.01, 1e-5


@eager
def leverage_scores(
    A: Any,
    approximate: bool = False,
    *,
    weights: Any = None,
    ridge: Any = 0.0,
    seed: int | None = 0,
) -> Tensor:
    """The diagonal of the hat matrix, of shape (..., d), for whatever `lstsq` takes as A.

    With the `weights` W and `ridge` of `lstsq`, that matrix is A pinv(A^H W A + ridge) A^H W. The
    rank is decided as `lstsq` decides it. With `approximate`, A is read twice, there is no d n^2
    product beyond n = 128, and every score is within a factor of 3 with high probability. Nothing
    of the size of a large A is allocated.

    Equivalent to `torch.linalg.qr(A).Q.abs().square().sum(-1)` at full rank and with no options.
    """
    seed, followed = resolve_seed(seed), tracked(_NAME, [A, weights, ridge])
    matrix, device = as_matrix(A.detach() if is_dense_tensor(A) else A)
    (d, n), dtype = matrix.shape[-2:], dtype_of(matrix)
    if weights is not None:
        weights = as_weights(weights, d, home_device(A, weights)).detach()
        check_not_negative("weights", weights)
    b = torch.empty(d, 0, dtype=dtype, device=working_device(device))
    problem = Problem(matrix, b, weights, check_ridge(as_ridge(ridge, n, device)), dtype, device)
    batch = problem.batch()
    if batch and not (is_tall(d, n, dtype) and all(batch)) and not is_sparse(matrix):
        scores = _together(problem.batch_rows(batch))
    else:
        members = enumerate(np.ndindex(*batch))
        one = functools.partial(_one, approximate=approximate, seed=seed)
        scores = torch.stack(
            [as_member(member_name(i, batch), one, problem.member(at)) for i, at in members]
        )
    return refusing(_NAME, scores.reshape(*batch, d).to(device, copy=bool(followed)), followed)


def _together(rows: BatchRows) -> Tensor:
    block = rows.in_memory()
    if not block.A.numel():
        return block.A.real.sum(-1)
    whole = with_ridge(triangle_of(block), rows.ridge)
    require_finite(rows, whole.roots)
    W, roots = (
        noise_cut(whole.R, norms(whole.R), Rule.of(rows, None).cutoff).W,
        whole.roots[:, None],
    )
    U = block._replace(A=block.A / roots / roots).weighted(rows.wide).A @ W
    return (U * U.conj()).real.sum(-1).clamp_(max=1).to(rows.dtype.to_real())


def _one(problem: Problem, approximate: bool, seed: int) -> Tensor:
    source = problem.rows()
    if source.is_sparse:
        order = source.n if source.ridge is not None else math.isqrt(source.d * source.n)
        check_factor_fits(min(source.n, order), source)
    scores = source.zeros(source.d).real.to(source.dtype.to_real(), copy=True)
    if not source.d or not source.n:
        return scores
    sketched = approximate and not pilots.is_short(source)
    by_sketch = functools.partial(_sketched, seed=seed)
    _, rows, factor, *_ = (
        within_range(source, by_sketch) if sketched else exact_factor(source, seed)
    )
    cutoff = Rule.of(source, None).cutoff
    if factor.whitener is None and not may_lack_rank(factor.R, cutoff):
        W = factor.explicit_whitener()
    else:
        cut = noise_cut(factor.R, norms(factor.R), cutoff)
        W = cut.W[:, : int(cut.kept.sum())]
    rank, growth = W.shape[1], float(torch.linalg.vector_norm(norms(factor.R).unsqueeze(1) * W))
    if sketched and rows.ridge is None:
        # The inverse of a sketched Gram matrix is too large by k / (k - rank), on average.
        W = W * (1 - rank / pilots.default_size(rows.n)) ** 0.5
    if sketched and rank > _DIRECTIONS:
        W = W @ gaussian(W, rank, _DIRECTIONS, seed % 2**63) * _DIRECTIONS**-0.5
    # In float32 a product loses as many digits as A is ill-conditioned.
    narrow = (
        rows.units is None
        and not rows.has_weights
        and growth * source.eps < (_ROUGH if sketched else _FINE)
    )
    W = W.to(product_dtype(scores.new_empty(0, dtype=source.dtype)) if narrow else rows.wide)
    with no_autocast(rows.device):
        for block in rows.blocks():
            for piece in block.split(block_height(rows.n, W.dtype, W.device, rows.d)):
                offset, part, _, _ = piece.weighted(W.dtype)
                lengths = torch.linalg.vector_norm(product(part, W), dim=1)
                scores[offset : offset + len(lengths)] = lengths.square_()
    return scores.clamp_(max=1)


def _sketched(rows: Rows, seed: int) -> Start:
    return pilots.from_sketch(widened(rows), None, seed).start(rows)
