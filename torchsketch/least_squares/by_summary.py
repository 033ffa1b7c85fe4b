"""The route GRAM_SUMMARY: float32 rows in one pass, by their Gram matrix in float64."""

from torch import Tensor

from .. import ops
from ..factors.gram import close_fit_share
from ..factors.gram_guard import GramGuard
from ..factors.moments import Moments
from ..factors.summary import Form, summarise
from ..factors.tsqr import Triangle
from ..rows import widened
from .by_tsqr import solve_from_triangle
from .job import Job
from .rank.resolve import at_full_rank, resolve_rank, substitute
from .report import NORMAL_EQUATIONS, with_findings
from .solved import Solved


def solve_by_gram_summary(job: Job) -> Solved:
    rows = widened(job.rows)
    moments = summarise(
        rows, Form.GRAM, keeps_mean=True, guard=GramGuard(rows.ridge), may_round=True
    )
    scatter = moments.uncentred()
    if isinstance(scatter, Triangle):  # the rows were few, or the guard gave the Gram matrix up
        return solve_from_triangle(job, scatter)
    triangle = scatter.triangle(rows.ridge)
    first = substitute(rows, triangle)
    found = at_full_rank(rows, job.rule, triangle, first, moments.squared_residuals)
    solved = resolve_rank(rows, job.rule, found)
    if job.rows.has_a_pass_left and solved.rank is None:
        x = solved.x.to(rows.wide)
        if _is_close_fit(job, moments, x, solved.squares):
            solved = solved._replace(squares=rows.residuals(x).squares.to(solved.squares.dtype))
    return with_findings(job, solved, NORMAL_EQUATIONS, triangle)


def _is_close_fit(job: Job, moments: Moments, x: Tensor, squares: Tensor) -> bool:
    """For centred columns."""
    rows = job.rows
    n = rows.n
    column_norms = moments.scatter.column_squares().clamp(min=0).sqrt()
    terms = column_norms[n:] + (column_norms[:n, None] * x.abs()).sum(0)
    method = ops.method_for(rows.d or 0, n, rows.m, rows.dtype, rows.device)
    is_close = (squares < close_fit_share(method) * terms**2).any()
    (agreed,) = rows.agree(is_close.double())
    return bool(agreed)
