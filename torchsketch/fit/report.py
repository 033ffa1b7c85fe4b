"""The report on a solve, for each member of a batch."""

import math
from collections.abc import Callable

import numpy as np
import torch

from ..factors.factor import norms
from ..factors.fold import Triangle
from ..factors.pilot import is_short
from ..rows.base import Rows, to_host
from ..rows.derived import widened
from ..rows.passes import penalised, residual_sums
from ..rows.scaling import unit_ratios, without_zeros
from .backward_error import by_svd
from .result import LstsqReport
from .solved import Solved

# Up to this many elements, a matrix stays in a core's cache from pass to pass.
SMALL = 2**18


def send_reports(
    rows: Rows,
    solved: Solved,
    route: str,
    passes: int,
    whole: Triangle | None,
    report: Callable[[LstsqReport], object],
) -> None:
    """x is measured by a pass of its own. Rows that are gone or out of range have their triangle
    stand in for them."""
    x, R, scale = solved.x.to(rows.wide), solved.R, without_zeros(norms(solved.R))
    if whole is not None and (rows.most_passes == 1 or solved.roots is not None):
        ratios = unit_ratios(*whole.split_roots)
        x = x / ratios / ratios
        r = whole.z - R @ x
        gradient, objective = R.mH @ r, norms(r) ** 2 + whole.tail**2
    else:
        gradient, objective = penalised(rows, x, residual_sums(widened(rows), x))
    W = None
    if solved.parts:
        cut = solved.parts[0].cut
        R, W = cut.U.mH @ R, cut.W
    rank = (
        torch.full(rows.batch, rows.n, device=rows.device) if solved.rank is None else solved.rank
    )
    errors, sigma, ranks = to_host(*by_svd(R, scale, W, x, gradient, objective), rank)
    in_cache = not rows.most_passes and not rows.is_sparse and (rows.d or 0) * rows.n <= SMALL
    route, passes = ("direct", 1) if in_cache and is_short(rows) else (route, passes)
    for at in np.ndindex(*rows.batch):
        k = int(ranks[at])
        condition = sigma[at][0] / sigma[at][k - 1] if k and rows.m else math.nan
        worst = errors[at].max(initial=0) if k else 0
        report(LstsqReport(route, passes, float(condition), float(worst)))
