"""Cross-validation from the moments of the rows, and the fit that follows it."""

import torch
from torch import Tensor

from ...factors.columns import norms, unit_columns_and_norms
from ...factors.gram import Gram
from ...factors.gram_guard import resolved_inverse_norm
from ...factors.mean import Mean
from ...factors.moments import Moments, Scatter, intercept_for
from ...factors.rank import RankRule
from ...ops import singular_values, solve_by_cholesky
from ...rows import Rows, to_host
from ...solvers.lstsq import lstsq
from .bands import bands, penalised_cholesky
from .folds import Folds
from .grid import Extremes, Penalties
from .held_out import held_out_squares
from .validator import Declined, Fitted, Validator, require_finite_squares, tolerance_for

# Smaller singular values, as a share of the largest, would give penalties that act on rounding.
LEAST_SHARE = 1e-9
# Below this root, a penalty loses digits to underflow.
_LEAST_ROOT = 1e-150


class Primal(Validator):
    def __init__(self, rows: Rows, whole: Moments) -> None:
        require_finite_squares(whole.scatter)
        self.rows = rows
        self.whole = whole
        self.tolerance = tolerance_for(rows.dtype)

    def extremes(self) -> Extremes:
        return extremes_of(self.whole.scatter)

    def solve(self, chosen: Penalties) -> Fitted:
        return with_intercept(self.rows, self.whole.mean, solution_of(self.whole.scatter, chosen))


class KFold(Primal):
    def __init__(self, rows: Rows, folds: Folds) -> None:
        super().__init__(rows, folds.whole)
        self._folds = folds

    def errors(self, penalties: Penalties) -> Tensor:
        total = penalties.values.new_zeros(len(penalties.values), self.rows.m)
        for held_out, trained in self._folds.held_out_and_trained():
            scatter = held_out.about(trained.mean)
            if isinstance(scatter, Gram) and not isinstance(trained.scatter, Gram):
                scatter = scatter.triangle()
            own_bands = bands(trained.scatter, penalties.roots, self.tolerance)
            total += torch.cat([held_out_squares(scatter, b, self.tolerance) for b in own_bands])
        return total / self._folds.weight


def extremes_of(scatter: Scatter) -> Extremes:
    """From the singular values for unit columns, and the norms of the columns."""
    n = scatter.n
    if isinstance(scatter, Gram):
        inverses = scatter.G.diagonal().real.rsqrt().nan_to_num_(0, 0)
        squares = torch.linalg.eigvalsh(scatter.G * inverses.outer(inverses), UPLO="U")
        on_host = to_host(scatter.G.diagonal().real, squares)
        column_norms, sigma = (torch.from_numpy(t.clip(0) ** 0.5) for t in on_host)
        sigma = sigma.flip(0)[: column_norms.count_nonzero()]
        if len(sigma) and not sigma[-1] * resolved_inverse_norm(n) >= 1:
            raise Declined
    else:
        unit, scaled_norms = unit_columns_and_norms(scatter.T[:, :n])
        column_norms = scatter.scale.of_A(n).undo_norms(scaled_norms).cpu()
        sigma = singular_values(unit).cpu()
        sigma = sigma[RankRule.of(n, unit.dtype).keeps(sigma)]
    if not len(sigma):
        return Extremes()
    column_norms = column_norms[column_norms > 0]
    least = column_norms.min() * sigma[-1].clamp(min=LEAST_SHARE * sigma[0])
    of_all = norms((column_norms / column_norms.max()).unsqueeze(1))[0]
    return Extremes(float(least), float(column_norms.max() * sigma[0].minimum(of_all)))


def solution_of(scatter: Scatter, chosen: Penalties) -> Tensor:
    """By a factor for each penalty that a target has chosen."""
    if not isinstance(scatter, Gram):
        A, b, _, _ = scatter.as_block()
        return solution_by_lstsq(A, b, chosen)
    x = torch.empty_like(scatter.A_b)
    for ridge, targets in _by_penalty(chosen.values):
        R, _ = penalised_cholesky(scatter.G, ridge)
        x[:, targets] = solve_by_cholesky(R, scatter.A_b[:, targets])
    return x


def solution_by_lstsq(A: Tensor, b: Tensor, chosen: Penalties) -> Tensor:
    x = b.new_empty(A.shape[1], b.shape[1])
    for root, targets in _by_penalty(chosen.roots):
        if root >= _LEAST_ROOT:
            x[:, targets] = lstsq(A, b[:, targets], ridge=root**2).solution
        else:
            x[:, targets] = lstsq(A / root, b[:, targets], ridge=1.0).solution / root
    return x


def _by_penalty(chosen: Tensor) -> list[tuple[float, Tensor | slice]]:
    on_host = chosen.cpu()
    distinct = on_host.unique().tolist()
    if len(distinct) == 1:
        return [(distinct[0], slice(None))]
    return [(value, (on_host == value).nonzero()[:, 0].to(chosen.device)) for value in distinct]


def with_intercept(rows: Rows, mean: Mean | None, x: Tensor) -> Fitted:
    x = x.to(rows.dtype)
    return Fitted(x, rows.zeros(rows.m) if mean is None else intercept_for(mean, x.to(rows.wide)))
