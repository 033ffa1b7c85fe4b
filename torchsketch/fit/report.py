"""The report on a solve, for each member of a batch."""

import math
from collections.abc import Callable

import numpy as np
from torch import Tensor

from ..factors.factor import norms
from ..factors.fold import Triangle
from ..factors.pilot import is_short
from ..rows.base import Rows, to_host
from ..rows.derived import widened
from ..rows.passes import penalised, residual_sums
from .backward_error import by_svd
from .result import LstsqReport
from .solved import Solved

# Up to this many elements, a matrix stays in a core's cache from pass to pass.
_SMALL = 2**18


def send_reports(
    rows: Rows,
    solved: Solved,
    W: Tensor | None,
    route: str,
    passes: int,
    report: Callable[[LstsqReport], object],
    whole: Triangle | None = None,
) -> None:
    """x is measured by a pass, or by the triangle of rows that are gone or out of range."""
    x, R, d = solved.x.to(rows.wide), solved.R, rows.d or 0
    if not d * rows.n:
        return
    if whole is not None and (rows.most_passes == 1 or (whole.roots != 1).any()):
        r = whole.z - R @ (x := whole.given(x, -1))
        gradient, objective = R.mH @ r, norms(r) ** 2 + whole.tail**2
    else:
        gradient, objective = penalised(rows, x, residual_sums(widened(rows), x))
    errors, sigma, ranks = to_host(*by_svd(R, W, x, gradient, objective), solved.fields(d)[2])
    if not rows.most_passes and not rows.is_sparse and d * rows.n <= _SMALL and is_short(d, rows.n):
        route, passes = "direct", 1
    for at in np.ndindex(*rows.batch):
        k = int(ranks[at])
        condition = sigma[at][0] / sigma[at][k - 1] if k and rows.m else math.nan
        report(LstsqReport(route, passes, float(condition), float(k and errors[at].max(initial=0))))
