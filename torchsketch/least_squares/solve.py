"""`lstsq` for one source of rows: a matrix, a batch, a stream or a process group."""

from ..factors.memory import check_factor_fits
from ..factors.search import FactorSearch
from ..plan import Route, plan
from ..rows import OutOfRange, Rows
from .by_compression import solve_by_compression
from .by_dual import solve_by_dual
from .by_gram import solve_by_factor
from .by_kernel import solve_by_kernel
from .by_summary import solve_by_gram_summary
from .by_tensor_gram import solve_by_tensor_gram
from .by_tsqr import solve_by_tsqr
from .by_two_passes import solve_in_two_passes
from .job import Job, Options
from .solved import Solved


def solve(rows: Rows, options: Options, *, failed: Route | None = None) -> Solved:
    """`failed` is a route that the caller has tried already."""
    job = Job.of(rows, options)
    routes, probe = plan(rows.task(options.rcond))
    search = FactorSearch(job.rows, probe, job.rule, options.seed, exact=options.rcond is not None)
    try:
        for route in routes:
            solved = None if route is failed else _try_route(route, job, search)
            if solved is not None:
                return solved
    except OutOfRange:  # the last route scales the columns, or names the NaN
        solved = _try_route(routes[-1], job, search)
    assert solved is not None
    return solved


def _try_route(route: Route, job: Job, search: FactorSearch) -> Solved | None:
    """None if the route declines, or does not hold."""
    if route is Route.DUAL:
        return solve_by_dual(job)
    if route is Route.COMPRESSED:
        return solve_by_compression(job, solve)
    check_factor_fits(job.rows)  # the others need a factor with n columns
    match route:
        case Route.NATIVE_GRAM:
            return solve_by_kernel(job, tries_gram=True)
        case Route.NATIVE_TSQR:
            return solve_by_kernel(job, tries_gram=False)
        case Route.TENSOR_GRAM:
            return solve_by_tensor_gram(job)
        case Route.TSQR:
            return solve_by_tsqr(job)
        case Route.GRAM_SUMMARY:
            return solve_by_gram_summary(job)
        case Route.TWO_PASS_GRAM:
            return solve_in_two_passes(job)
        case _:
            return solve_by_factor(job, search, route)
