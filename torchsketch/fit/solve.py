"""`lstsq` for one source of rows, whether a tensor, a batch, a stream or a process group."""

import contextlib

from ..factors.choice import folds_first
from ..ops import BY_GRAM, REFINED
from ..rows import CountedRows, OutOfRange, Rows
from .arguments import Options, check_factor_fits
from .by_fold import solve_by_fold
from .by_gram import solve_by_gram, solve_in_two_passes
from .least_norm import Rule
from .report import send_reports
from .result import Solved


def solve(source: Rows, options: Options) -> Solved:
    check_factor_fits(source)
    rcond, seed, report = options
    rows, rule = CountedRows(source), Rule.of(source, rcond)
    if tries_gram := rows.m > 0 and rows.d != 0 and not folds_first(rows, exact=rcond is not None):
        with contextlib.suppress(OutOfRange):  # the fold rescales, and names NaN and Inf
            by_gram = solve_by_gram if rows.most_passes is None else solve_in_two_passes
            if fit := by_gram(rows, rule, seed):
                solved, factor = fit.solved(), fit.factor
                if report is not None:
                    send_reports(source, solved, factor.whitener, factor.route, rows.passes, report)
                return solved
    may_refine = rows.most_passes is None or rows.most_passes > 1 + tries_gram
    solved, whole, parts, flags = solve_by_fold(rows, rule, may_refine, report is not None)
    if report is not None:
        route = "normal equations" if flags & BY_GRAM else "householder"
        W, passes = parts[0].W if parts else None, rows.passes + bool(flags & REFINED)
        send_reports(source, solved, W, route, passes, report, whole)
    return solved
