"""`lstsq` for one source of rows, whether a tensor, a stream or a process group."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..ops.gradients import refusing
from ..sketches.arguments import resolve_seed
from .factor import Factor, rank_cutoff, ratio
from .minimum_norm import minimum_norm
from .passes import normal_sums
from .refinement import backward_error, refine, rounded
from .routes import Start, start
from .rows import CountedRows, RidgeRows, Rows
from .scaling import original_solution, rescaled, units_of


class LstsqResult(NamedTuple):
    """The four fields of `torch.linalg.lstsq`, filled as by its "gelsd" driver."""

    solution: Tensor
    residuals: Tensor
    rank: Tensor
    singular_values: Tensor


@dataclass(frozen=True)
class LstsqReport:
    """How `lstsq` solved a problem. Both estimates are for columns scaled to unit norm."""

    route: str  # "direct", "normal equations" or "rand_cholqr"
    passes: int  # over the rows, without the one that measures the backward error
    condition: float  # over the directions that were kept
    backward_error: float  # Karlson-Walden, relative to |A|, for the worst right-hand side


@dataclass(frozen=True)
class Options:
    rcond: float | None
    ridge: float
    seed: int
    report: Callable[[LstsqReport], object] | None

    @classmethod
    def checked(cls, rcond: Any, ridge: Any, seed: int | None, report: Any) -> "Options":
        if report is not None and not callable(report):
            raise TypeError(
                f"report must be a function, such as print, not {type(report).__name__}"
            )
        ridge = _finite("ridge", ridge)
        if ridge < 0:
            raise ValueError(f"ridge must not be negative, not {ridge}")
        rcond = None if rcond is None else _finite("rcond", rcond)
        # LAPACK reads a negative rcond as "use the default".
        return cls(rcond if rcond and rcond > 0 else None, ridge, resolve_seed(seed), report)


def _finite(name: str, value: Any) -> float:
    if isinstance(value, Tensor) and value.ndim == 0 and not value.requires_grad:
        value = value.item()
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number without a gradient, not {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}")
    return float(value)


class Solved(NamedTuple):
    """As `LstsqResult`, but with every field filled and a column for each right-hand side."""

    x: Tensor
    squares: Tensor
    rank: int
    singular_values: Tensor

    def result(self, tall: bool, vector: bool) -> LstsqResult:
        full = tall and self.rank == len(self.x)
        return LstsqResult(
            self.x.flatten() if vector else self.x,
            self.squares if full else self.squares[:0],
            torch.tensor(self.rank, device=self.x.device),
            self.singular_values,
        )


def deliver(
    name: str, result: LstsqResult, device: torch.device, followed: list[Tensor]
) -> LstsqResult:
    fields = tuple(t.to(device, copy=bool(followed)) for t in result)
    return LstsqResult(*refusing(name, fields, followed))


def _truncated(rows: Rows, factor: Factor, rcond: float) -> Factor | None:
    """The factor that `rcond`, a cut-off on the singular values of A as given, leaves."""
    units = units_of(rows)[0]
    largest = (factor.scale * units).max()
    R = factor.unscaled(units) / largest
    cut = Factor.of(rows, R, largest / units, factor.gram_condition, rcond)
    return cut if cut.rank < factor.rank else None


def _solve_empty(rows: Rows) -> Solved:
    """Without rows or without columns, x is zero and the residual is b."""
    squares = rows.zeros(rows.m).real.clone()
    rows = rescaled(rows) if rows.m else rows
    for _, _, b in rows.blocks():
        squares += torch.linalg.vector_norm(b.to(rows.wide), dim=0) ** 2
    squares = (rows.combine(squares) * units_of(rows)[1] ** 2).to(rows.dtype.to_real())
    return Solved(rows.zeros(rows.n, rows.m).to(rows.dtype), squares, 0, squares[:0])


def _report(begun: Start, factor: Factor, x: Tensor, passes: int) -> LstsqReport:
    rows = begun.rows
    if factor.rank == 0 or rows.m == 0:
        return LstsqReport(begun.route, passes, math.nan, 0.0)
    x = rounded(rows, x)
    norms = torch.linalg.vector_norm(factor.scale.unsqueeze(1) * x, dim=0)
    error = rows.number(backward_error(factor, norms, normal_sums(rows, x)).max())
    return LstsqReport(begun.route, passes, ratio(rows, factor.sigma), error)


def solve(source: Rows, options: Options) -> Solved:
    counted = CountedRows(source)
    rows: Rows = RidgeRows(counted, options.ridge) if options.ridge else counted
    if rows.n == 0 or rows.d == 0:
        return _solve_empty(rows)

    begun = start(rows, options.seed, truncates=options.rcond is not None)
    rows, factor = begun.rows, begun.factor
    column_units, rhs_units = units_of(rows)
    singular_values = rows.zeros(min(source.d or 0, rows.n)).real.clone()
    found = torch.linalg.svdvals(factor.unscaled(column_units))[: len(singular_values)]
    singular_values[: len(found)] = found

    cut = _truncated(rows, factor, options.rcond) if options.rcond and factor.rank else None
    factor = cut or factor
    x, squares = refine(rows, factor, *begun.within(factor))
    if 0 < factor.rank < rows.n and cut is None:
        x = rows.agree(minimum_norm(factor, column_units, x, rank_cutoff(rows)))
        if x.isnan().any():
            raise torch.linalg.LinAlgError(
                "A is rank-deficient, and its columns differ too much in scale for the "
                "minimum-norm solution to be found; rescale them, or pass rcond or ridge"
            )

    solution = original_solution(rows, x)
    squares = squares * rhs_units**2
    if options.ridge:
        penalty = options.ridge * solution.to(rows.wide).abs().square().sum(0)
        squares = (squares - penalty).clamp(min=0)
    if options.report is not None:
        options.report(_report(begun, factor, x, counted.passes))
    real = rows.dtype.to_real()
    return Solved(solution, squares.to(real), factor.rank, singular_values.to(real))
