"""Leverage scores: how much each row of A weighs in a fit."""

from typing import Any

import torch
from torch import Tensor

from ..decompositions.qr import is_tall
from ..factors.columns import ColumnScale, norms
from ..factors.condition import gaussian, triangular_inverse
from ..factors.memory import check_factor_fits
from ..factors.preconditioner import from_sketch
from ..factors.rank import RankRule
from ..factors.search import exact_factor
from ..inputs import home_device
from ..least_squares.by_compression import compressed
from ..least_squares.wide import rows_like
from ..ops import eager, full_precision, inputs_needing_grad, product_dtype, raise_on_backward
from ..plan import LONG_ROWS, is_short, sketch_size
from ..rows import OutOfRange, Problem, Rows, as_ridge, as_weights, block_height, product, widened
from ..sketches import resolve_seed

_NAME = "torchsketch.leverage_scores"
# With more columns, approximate row norms are taken in so many random directions.
_DIRECTIONS = 128
# The error that products in float32 may add to an approximate score, and to an exact one.
_APPROXIMATE_ERROR = 0.01
_EXACT_ERROR = 1e-5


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
    seed = resolve_seed(seed)
    needing_grad = inputs_needing_grad(_NAME, [A, weights, ridge])
    problem = Problem.of_matrix(A)
    d, n = problem.A.shape[-2:]
    device = home_device(A, weights)
    weights = as_weights(weights, d, device)
    problem = problem._replace(weights=weights, ridge=as_ridge(ridge, n, device)).checked()

    def of_part(part: Problem) -> tuple[Tensor]:
        return (_scores(part.rows(), approximate, seed).view(*part.batch(), d),)

    if problem.is_sparse or is_tall((*problem.batch(), d, n), problem.dtype):
        (scores,) = problem.stack_members(of_part)
    else:
        (scores,) = of_part(problem)
    return raise_on_backward(_NAME, scores.to(device, copy=bool(needing_grad)), needing_grad)


def _scores(rows: Rows, approximate: bool, seed: int) -> Tensor:
    """The squared norms of the rows of A W, where that has orthonormal columns."""
    scores = rows.zeros(rows.d or 0).real.to(rows.dtype.to_real(), copy=True)
    if not scores.numel() or not rows.n:
        return scores
    rows = _compressed(rows)
    check_factor_fits(rows)
    sketched_R = _sketched_factor(rows, seed) if approximate else None
    if sketched_R is None:
        R, scale = exact_factor(rows, seed)
    else:
        R, scale = sketched_R, ColumnScale.ones(sketched_R)
    rule = RankRule.of_rows(rows)
    W = rule.cut(R).W if rule.may_cut(R) else triangular_inverse(R)
    inverse_norm = float(torch.linalg.matrix_norm(norms(R).unsqueeze(-1) * W).max())
    if sketched_R is not None:
        W = _for_approximate_scores(rows, W, seed)

    # In float32 a product loses as many digits as A is ill-conditioned.
    is_scaled = bool(scale.is_used().any())
    allowed = _EXACT_ERROR if sketched_R is None else _APPROXIMATE_ERROR
    if not is_scaled and not rows.has_weights and inverse_norm * rows.eps < allowed:
        W = W.to(product_dtype(scores.new_empty(0, dtype=rows.dtype)))
    _write_row_norms(rows, scale if is_scaled else None, W, out=scores)
    return scores.square_().clamp_(max=1)


def _compressed(rows: Rows) -> Rows:
    """A wide A with a ridge has the scores of a nearly square one. Any other is left as it is."""
    if rows.ridge is None or not rows.d or rows.n <= LONG_ROWS * rows.d:
        return rows
    found = compressed(rows)
    if found is None or not found.L.isfinite().all():
        return rows
    return rows_like(rows, found.L, found.b, found.ridge)


def _sketched_factor(rows: Rows, seed: int) -> Tensor | None:
    """None where the exact one costs no more, or is needed for its scaling."""
    if rows.batch or is_short(rows.d, rows.n):
        return None
    try:
        return from_sketch(widened(rows), seed).R
    except OutOfRange:
        return None


def _for_approximate_scores(rows: Rows, W: Tensor, seed: int) -> Tensor:
    if rows.ridge is None:
        # The inverse of a sketched Gram matrix is too large by k / (k - rank), on average.
        rank = W.any(0).sum()
        W = W * (1 - rank / sketch_size(rows.n)) ** 0.5
    if rows.n > _DIRECTIONS:
        W = W @ gaussian(W, rows.n, _DIRECTIONS, seed % 2**63) * _DIRECTIONS**-0.5
    return W


def _write_row_norms(rows: Rows, scale: ColumnScale | None, W: Tensor, *, out: Tensor) -> None:
    """Those of the weighted and scaled A W, in one pass."""
    height = block_height(rows.n, W.dtype, W.device, rows.d)
    with full_precision(rows.device):
        for block in rows.blocks() if scale is None else rows.dense_blocks(height):
            for part in block.split(height):
                scaled = part if scale is None else part._replace(A=scale.apply(part.A))
                Q = product(scaled.weighted(W.dtype).A, W)
                out.narrow(-1, part.offset, part.height).copy_(torch.linalg.vector_norm(Q, dim=-1))
