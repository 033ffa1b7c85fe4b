"""A linear fit from moments alone, with its standard errors. Everything takes a batch."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...factors.columns import norms
from ...factors.condition import inverse_norm_of, triangular_inverse
from ...factors.gram import Gram
from ...factors.gram_guard import resolved_inverse_norm
from ...factors.moments import Moments, Scatter, intercept_for
from ...factors.noise import noise_of_mean, over_noise, resolved_triangle, without_noise
from ...factors.rank import RankRule
from ...factors.tsqr import Triangle, with_ridge
from ...least_squares.rank.resolve import at_full_rank, resolve_rank, substitute
from ...ops import thin_svd
from ...rows import Rows
from ..linear_fit import LinearFit

# A coefficient with a larger share in a dropped direction is undetermined, however large the noise.
_MOST_NULL_SHARE = 0.01


class _Factored(NamedTuple):
    triangle: Triangle  # to solve with
    plain: Triangle  # before any direction was dropped
    noise: Tensor  # for each column: the rounding of the data, in the units of `plain`


def fit_of(rows: Rows, moments: Moments, row_counts: Tensor, has_intercept: bool) -> LinearFit:
    assert moments.mean is not None
    rule = RankRule.of_rows(rows)
    scatter = moments.scatter if has_intercept else moments.uncentred()
    squared_residuals = scatter.squared_residuals if has_intercept else moments.squared_residuals

    factored = None
    if rows.ridge is None:
        factored = _factored(rows, rule, scatter, moments if has_intercept else None)
        triangle = factored.triangle
    else:
        triangle = _penalised(scatter, rows.ridge)
    first = substitute(rows, triangle)
    solved = resolve_rank(rows, rule, at_full_rank(rows, rule, triangle, first, squared_residuals))
    x = solved.x.to(rows.wide)
    rank = solved.ranks().long()
    squares = solved.squares if solved.is_plain else squared_residuals(x)

    errors = torch.full_like(x.real, torch.nan)
    if factored is not None:
        # Rounding x may raise the residual of a close fit, which is no noise in b.
        least_x = first.x.where((rank == rows.n).view(-1, 1, 1), x)
        freedom = (row_counts - rank - int(has_intercept)).unsqueeze(-1)
        deviation = (
            _residual_norms(scatter, moments, least_x, has_intercept) / freedom.double().sqrt()
        )
        deviation = deviation.masked_fill(freedom <= 0, torch.nan)
        errors = _unit_errors(factored, rank).unsqueeze(-1) * deviation.unsqueeze(-2)

    real = rows.dtype.to_real()
    intercept = intercept_for(moments.mean, x) if has_intercept else rows.zeros(rows.m)
    return LinearFit(solved.x, intercept.to(rows.dtype), squares.to(real), rank, errors.to(real))


def _factored(rows: Rows, rule: RankRule, scatter: Scatter, centred: Moments | None) -> _Factored:
    plain = scatter.triangle() if isinstance(scatter, Gram) else scatter
    noise = rule.cutoff * norms(plain.R)
    if centred is None or centred.mean is None:
        return _Factored(plain, plain, noise)
    of_mean = noise_of_mean(plain, centred.mean, rows.eps)
    is_covered = bool((of_mean <= noise).all())  # by the rank rule
    noise = noise.maximum(of_mean)
    return _Factored(plain if is_covered else without_noise(plain, noise), plain, noise)


def _penalised(scatter: Scatter, ridge: Tensor) -> Triangle:
    if not isinstance(scatter, Gram):
        return with_ridge(scatter, ridge)
    triangle, failed = scatter.cholesky(ridge)
    is_resolved = inverse_norm_of(triangle.R) <= resolved_inverse_norm(scatter.n)
    if (is_resolved & ~failed).all():
        return triangle
    return with_ridge(resolved_triangle(scatter), ridge)


def _residual_norms(scatter: Scatter, moments: Moments, x: Tensor, has_intercept: bool) -> Tensor:
    if isinstance(scatter, Gram):
        return (scatter if has_intercept else moments).squared_residuals(x).sqrt()
    misfit = scatter.misfit(scatter.scale.apply_to_solution(x))
    return scatter.scale.of_b(scatter.n).undo_norms(misfit)  # whose square may be out of range


def _unit_errors(factored: _Factored, rank: Tensor) -> Tensor:
    """The roots of the diagonal of pinv(A^H A), or NaN where a coefficient is not determined."""
    _, plain, noise = factored
    n = plain.n
    errors = norms(triangular_inverse(plain.R).mT)
    lacks_rank = rank < n
    if lacks_rank.any():
        own_noise = noise[lacks_rank]
        _, sigma, V = thin_svd(over_noise(plain.R[lacks_rank], own_noise))
        is_kept = torch.arange(n, device=rank.device) < rank[lacks_rank].unsqueeze(-1)
        of_kept = norms((V / sigma.where(is_kept, torch.inf).unsqueeze(-2)).mT)
        null_share = norms((V * ~is_kept.unsqueeze(-2)).mT)
        # The noise has size 1 here, and so gives a coefficient a share of up to `of_kept`.
        is_determined = null_share <= of_kept.clamp(max=_MOST_NULL_SHARE)
        errors[lacks_rank] = (of_kept / own_noise).masked_fill(~is_determined, torch.nan)
    return plain.scale.of_A(n).apply(errors.unsqueeze(-2)).squeeze(-2)
