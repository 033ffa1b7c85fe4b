"""`lstsq` for one source of rows, whether a tensor, a stream or a process group.

Take the cheapest factor that holds, cut it to its rank if that is in doubt, refine, and only then
shorten the solution, as far as its fit allows.
"""

import functools
import math

import torch
from torch import Tensor

from ..factors import minimum_norm
from ..factors.choice import candidates, is_small
from ..factors.factor import Factor, Start, norms
from ..factors.rank import in_given_units, may_lack_rank, rank_cutoff, revealed, truncated
from ..ops.precision import accurate_svdvals
from ..rows.base import Rows
from ..rows.derived import CountedRows, widened
from ..rows.passes import penalised, residual_sums
from ..rows.scaling import RescaledRows, original_solution, within_range
from .backward_error import by_svd
from .options import Options
from .refinement import Fit, refine, unrefined
from .result import Inverse, LstsqReport, LstsqResult, Solved, as_tensors

__all__ = ["LstsqReport", "LstsqResult", "package", "report_on", "solve"]


def solve(source: Rows, options: Options) -> Solved:
    if source.n == 0 or source.d == 0:
        return _solve_empty(source)
    counted = CountedRows(source)
    fit, whole, smooth = within_range(counted, functools.partial(_best_fit, options=options))
    if options.report is not None:
        route, passes = ("direct", 1) if is_small(source) else (fit.start.route, counted.passes)
        options.report(report_on(fit.start.rows, fit.start.factor, fit.x, route, passes))
    return package(fit, whole)._replace(smooth=smooth)


def _best_fit(rows: Rows, options: Options) -> tuple[Fit, Factor, bool]:
    """Also returns the factor before any cut, and whether x is the shortest exact minimiser."""
    default = rank_cutoff(rows.n, rows.dtype)
    lowered = options.rcond is not None or rows.ridge is not None
    least = rank_cutoff(rows.n, rows.wide)
    cutoff = least if lowered else default
    for start in candidates(rows, options.seed, cutoff, exact=options.rcond is not None):
        if found := _fit(start, cutoff, options.rcond):
            break
    assert found is not None  # the last candidate needs no refinement
    if cutoff < default and _is_spoilt_by_rounding(found[0], default):
        coarse = _fit(start, default, options.rcond) or found
        ours, theirs = rows.verdict(*(_objective(f[0]).sum() for f in (found, coarse)))
        found = found if ours <= theirs else (coarse[0], False)
    elif cutoff > least and found[0].start.factor.rank < start.factor.rank:
        fine = _fit(start, least, None)
        found = fine if fine and _is_far_better(fine[0], found[0]) else found
    return found[0], start.factor, found[1]


def _fit(start: Start, cutoff: float, rcond: float | None) -> tuple[Fit, bool] | None:
    """None if the factor does not hold."""
    rows, factor, stable = start.rows, start.factor, start.projection is not None
    fit = None
    if not stable and rcond is None and rows.m:
        fit = refine(start)
        if fit is None:
            return None
        if not may_lack_rank(rows, factor.R, factor.scale, fit.growth, cutoff):
            return _shortened(fit, cutoff)
    elif not stable and not start.holds():
        return None

    start = revealed(start, cutoff)
    cut = None if rcond is None else truncated(start, rcond)
    start = cut or start
    if fit is None or start.factor is not factor:
        fit = refine(start) if start.factor.rank and rows.m else unrefined(start)
        fit = unrefined(start) if fit is None and stable else fit
    return None if fit is None else (fit, False) if cut else _shortened(fit, cutoff)


def _objective(fit: Fit) -> Tensor:
    ridge = fit.start.rows.ridge
    return fit.squares if ridge is None else fit.squares + ridge @ fit.x.abs().square()


def _is_spoilt_by_rounding(fit: Fit, default: float) -> bool:
    """Whether x, found in float64, is so large that rounding it to float32 may show in the fit."""
    rows, factor = fit.start.rows, fit.start.factor
    if 2 * math.sqrt(rows.n) * fit.growth * default < 1:
        return False
    size, objective = rows.verdict(norms(factor.scale.unsqueeze(1) * fit.x), _objective(fit))
    return bool(((rows.eps * size) ** 2 > 1e-4 * objective).any())


def _is_far_better(fine: Fit, coarse: Fit) -> bool:
    """Whether directions below float32's cut-off carry most of what was left of b.

    Fitting b with the rounding errors of A takes an x so large that its own rounding undoes that.
    """
    rows, factor = fine.start.rows, fine.start.factor
    new, old, size, fitted = rows.verdict(
        fine.squares,
        coarse.squares,
        norms(factor.scale.unsqueeze(1) * fine.x),
        norms(factor.R @ fine.x),
    )
    gains = (4 * new < old) & (old > (128 * rows.eps * fitted) ** 2)
    return bool(gains.any() and ((8 * rows.eps * size) ** 2 <= old).all())


def _shortened(fit: Fit, cutoff: float) -> tuple[Fit, bool]:
    """The fit comes before the norm: a pass checks the move, for each right-hand side."""
    rows, factor = fit.start.rows, fit.start.factor
    if not 0 < factor.rank < rows.n or not rows.m:
        return fit, True
    start = fit.start._replace(rows=widened(rows))
    safe = minimum_norm.scaled_shortest(factor, fit.x)
    v = rows.agree(minimum_norm.shortest(rows, factor, safe, cutoff))
    moved = refine(start._replace(x=v, sums=None)) or unrefined(start, v)
    scale = factor.scale.unsqueeze(1)
    before, after, fitted, size, new_size = rows.verdict(
        _objective(fit),
        _objective(moved),
        *map(norms, (factor.R @ safe, scale * safe, scale * moved.x)),
    )
    # What any rounding of x costs, or what is negligible beside b or beside the residual.
    slack = (
        (4 * rows.eps * size) ** 2
        + max(128 * rows.eps, rows.eps**0.75 / 2) ** 2 * (before + fitted**2)
        + rows.eps ** (2 / 3) * before
    )
    noticed = 2 * torch.finfo(rows.wide).eps * size * before**0.5  # the noise in `before`
    roundable = (new_size <= 8 * size) | ((rows.eps * new_size) ** 2 <= slack)
    harmless = (after <= before + slack + noticed) & roundable
    if harmless.all():
        return moved, True
    keeps = torch.from_numpy(harmless).to(rows.device)
    return unrefined(start, torch.where(keeps, moved.x, safe)), False


def package(fit: Fit, whole: Factor | None = None) -> Solved:
    """In the caller's units. `whole` is the factor before it was cut to its rank."""
    rows, factor, squares = fit.start.rows, fit.start.factor, fit.squares
    if rows.units is not None:
        squares = squares * rows.units[1] * rows.units[1]
    whole = whole or factor
    R = whole.R if whole.square is None else whole.square
    count, real = min(rows.d or 0, rows.n), rows.dtype.to_real()
    units = None if rows.units is None else rows.units[0]
    return Solved(
        original_solution(rows, fit.x),
        squares.to(real),
        factor.rank,
        functools.partial(_singular_values, in_given_units(rows, R), units, count, real),
        functools.partial(_inverse, factor, units),
    )


def _singular_values(R: Tensor, units: Tensor | None, count: int, dtype: torch.dtype) -> Tensor:
    sigma = accurate_svdvals(R)[:count] * (1 if units is None else units.max())
    return torch.nn.functional.pad(sigma, (0, count - len(sigma))).to(dtype)


def _inverse(factor: Factor, units: Tensor | None) -> tuple[Tensor, ...]:
    W, R = factor.explicit_whitener(), factor.R
    if units is not None:
        W, R = W / units.unsqueeze(1), R * (units / units.max())
    if factor.rank == len(W):
        return as_tensors(Inverse(W, W[:, :0]))
    V = torch.linalg.qr(R.mH).Q
    return as_tensors(Inverse(V @ (V.mH @ W), V, deficient=True))


def report_on(rows: Rows, factor: Factor, x: Tensor, route: str, passes: int) -> LstsqReport:
    """Measures x by a pass of its own."""
    if factor.rank == 0 or rows.m == 0:
        return LstsqReport(route, passes, math.nan, 0.0)
    gradient, objective = penalised(rows, x, residual_sums(widened(rows), x))
    errors, sigma = rows.verdict(*by_svd(factor, x, gradient, objective))
    return LstsqReport(route, passes, float(sigma[0] / sigma[-1]), float(errors.max()))


def _solve_empty(source: Rows) -> Solved:
    """Without rows or without columns, x is zero and the residual is b."""
    rows = RescaledRows(source) if source.m else source
    squares = rows.zeros(rows.m).real.clone()
    for block in rows.small_blocks():
        squares += norms(block.weighted(rows.wide).b) ** 2
    squares = rows.combine(squares) * (1 if rows.units is None else rows.units[1] ** 2)
    squares, none = squares.to(rows.dtype.to_real()), rows.zeros(rows.n, 0)
    x, rank = rows.zeros(rows.n, rows.m).to(rows.dtype), 0
    if source.ridge is not None:
        rank = int(*rows.verdict(source.ridge.count_nonzero()))
    return Solved(x, squares, rank, lambda: squares[:0], lambda: as_tensors(Inverse(none, none)))
