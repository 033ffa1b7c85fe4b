"""Leverage scores: how much each row of A weighs in a fit."""

import contextlib
from typing import Any

import torch
from torch import Tensor

from ..factors.choice import exact_factor
from ..factors.factor import gaussian, norms, triangular_inverse
from ..factors.pilot import default_size, from_sketch, is_short
from ..factors.rank import may_lack_rank, noise_cut
from ..fit.arguments import as_ridge, check_factor_fits, eager
from ..fit.least_norm import Rule
from ..fit.problem import Problem
from ..fit.qr_and_svd import is_tall
from ..inputs import home_device
from ..ops import no_autocast, product_dtype, refusing, tracked
from ..rows import OutOfRange, Rows, as_weights, block_height, product, widened
from ..sketches import resolve_seed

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
    problem = Problem.of_matrix(A)
    (d, n), device = problem.A.shape[-2:], home_device(A, weights)
    weights = None if weights is None else as_weights(weights, d, device)
    problem = problem._replace(weights=weights, ridge=as_ridge(ridge, n, device)).checked()

    def one(part: Problem) -> tuple[Tensor]:
        return (_scores(part.rows(), approximate, seed).view(*part.batch(), d),)

    apart = problem.is_sparse or is_tall((*problem.batch(), d, n), problem.dtype)
    (scores,) = problem.each(one) if apart else one(problem)
    return refusing(_NAME, scores.to(device, copy=bool(followed)), followed)


def _scores(rows: Rows, approximate: bool, seed: int) -> Tensor:
    """The squared norms of the rows of A W, where that has orthonormal columns."""
    check_factor_fits(rows)
    scores = rows.zeros(rows.d or 0).real.to(rows.dtype.to_real(), copy=True)
    if not scores.numel() * rows.n:
        return scores
    pilot, cutoff = None, Rule.of(rows, None).cutoff
    if approximate and not rows.batch and not is_short(rows.d, rows.n):
        with contextlib.suppress(OutOfRange):
            pilot = from_sketch(widened(rows), seed)
    R, roots = (pilot.R, torch.ones(1)) if pilot else exact_factor(rows, seed)
    W = noise_cut(R, cutoff).W if may_lack_rank(R, cutoff) else triangular_inverse(R)
    growth = float(torch.linalg.matrix_norm(norms(R).unsqueeze(-1) * W).max())
    if pilot and rows.ridge is None:
        # The inverse of a sketched Gram matrix is too large by k / (k - rank), on average.
        W = W * (1 - W.any(0).sum() / default_size(rows.n)) ** 0.5
    if pilot and rows.n > _DIRECTIONS:
        W = W @ gaussian(W, rows.n, _DIRECTIONS, seed % 2**63) * _DIRECTIONS**-0.5
    # In float32 a product loses as many digits as A is ill-conditioned.
    rescaled, roots = bool((roots != 1).any()), roots.unsqueeze(-2)
    if not (rescaled or rows.has_weights) and growth * rows.eps < (_ROUGH if pilot else _FINE):
        W = W.to(product_dtype(scores.new_empty(0, dtype=rows.dtype)))
    height = block_height(rows.n, W.dtype, W.device, rows.d)
    with no_autocast(rows.device):
        for block in rows.dense_blocks(height) if rescaled else rows.blocks():
            for part in block.split(height):
                in_units = part._replace(A=part.A / roots / roots) if rescaled else part
                at, A, _, _ = in_units.weighted(W.dtype)
                scores[..., at : at + A.shape[-2]] = torch.linalg.vector_norm(product(A, W), dim=-1)
    return scores.square_().clamp_(max=1)
