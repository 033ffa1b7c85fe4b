"""`lstsq` for one source of rows, whether a tensor, a batch, a stream or a process group."""

import contextlib

import torch

from ..factors.choice import folds_first
from ..factors.factor import norms
from ..ops.factorise import BY_GRAM, REFINED
from ..rows.base import Rows
from ..rows.derived import CountedRows
from ..rows.scaling import OutOfRange, RescaledRows
from .by_fold import solve_by_fold
from .by_gram import solve_by_gram, solve_in_two_passes
from .options import Options
from .rank import Rule
from .report import send_reports
from .solved import Solved


def solve(source: Rows, options: Options) -> Solved:
    if source.n == 0 or source.d == 0:
        return _solve_empty(source)
    rows = source if options.report is None else CountedRows(source)
    rule, found, whole, flags = Rule.of(rows, options.rcond), None, None, 0
    tries_gram = rows.m > 0 and not folds_first(rows, exact=rule.rcond is not None)
    if tries_gram:
        with contextlib.suppress(OutOfRange):  # the fold rescales, and names NaN and Inf
            limited = rows.most_passes is not None
            found = (
                solve_in_two_passes(rows, rule) if limited else solve_by_gram(rows, rule, options)
            )
    if found is None:
        may_refine = rows.most_passes is None or rows.most_passes > 1 + tries_gram
        solved, whole, flags = solve_by_fold(rows, rule, options.keeps_parts, may_refine)
        found = solved, "normal equations" if flags & BY_GRAM else "householder"
    if isinstance(rows, CountedRows) and options.report is not None:
        send_reports(source, *found, rows.passes + bool(flags & REFINED), whole, options.report)
    return found[0]


def _solve_empty(source: Rows) -> Solved:
    """Without rows or without columns, x is zero and the residual is b."""
    rows = RescaledRows(source) if source.m else source
    squares = rows.zeros(rows.m).real.clone()
    for block in rows.small_blocks():
        squares += norms(block.weighted(rows.wide).b) ** 2
    squares = rows.combine(squares)[0] * (1 if rows.units is None else rows.units[1] ** 2)
    penalised = torch.zeros(rows.n, device=rows.device) if source.ridge is None else source.ridge
    x, rank = rows.zeros(rows.n, rows.m).to(rows.dtype), penalised.count_nonzero()
    R = penalised.sqrt().diag().to(rows.wide)
    return Solved(x, squares.to(rows.dtype.to_real()), R, rank if rank < rows.n else None)
