"""The report on a solve, and its backward error for columns scaled to unit norm.

That is Karlson and Walden's |(|x|^2 A^H A + |r|^2 I)^(-1/2) A^H r| / |A|, within sqrt(2) of the
smallest relative change to A that makes x exact.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..factors.factor import Factor, extreme_singular_values, norms
from ..factors.fold import Triangle
from ..factors.pilot import is_short
from ..ops import accurate_svd, substituted, torch_qr
from ..rows import Rows, to_host, widened, without_zeros
from .result import LstsqReport, Solved

_TINY = torch.finfo(torch.float64).tiny
_LEAST = 1e-150  # its square is still a normal number
# Up to this many elements, a matrix stays in a core's cache from pass to pass.
_SMALL = 2**18


def by_svd(
    R: Tensor, W: Tensor | None, x: Tensor, gradient: Tensor, objective: Tensor
) -> tuple[Tensor, Tensor]:
    """For each right-hand side, and then the singular values. A whitener W drops directions."""
    scale = without_zeros(norms(R)).unsqueeze(-1)
    U, sigma, Vh = accurate_svd((R if W is None else (R @ W).mH @ R) / scale.mT)
    column = sigma.unsqueeze(-1)
    g = Vh @ (gradient / scale) if W is None else column * (U.mH @ (W.mH @ gradient))
    weights = torch.hypot(column * norms(scale * x).unsqueeze(-2), objective.sqrt().unsqueeze(-2))
    return norms(g / weights.clamp(min=_TINY)) / sigma[..., :1], sigma


def backward_errors(factor: Factor, x: Tensor, gradient: Tensor, objective: Tensor) -> np.ndarray:
    """At full rank without an SVD: by a QR of [R; mu I] for each octave of mu = |r| / |x|."""
    R, scale = factor.R, factor.scale.unsqueeze(1)
    if factor.whitener is not None:
        return to_host(by_svd(R, factor.whitener, x, gradient, objective)[0])[0]
    size, largest = norms(scale * x).clamp(min=_LEAST), extreme_singular_values(R)[0]
    octaves = (objective.sqrt() / size).clamp(_LEAST, 1 / _LEAST).log2().round()
    lengths, identity = torch.empty_like(size), torch.eye(len(R), dtype=R.dtype, device=R.device)
    for octave in set(octaves.tolist()):
        T = torch_qr(torch.cat([R / scale.T, 2**octave * identity]), "r").R
        own = norms(substituted(T.mH, gradient / scale, upper=False))
        lengths = own.where(octaves == octave, lengths)
    return to_host(lengths / size / largest)[0]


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
        gradient, objective = rows.penalised(x, widened(rows).residuals(x))
    errors, sigma, ranks = to_host(*by_svd(R, W, x, gradient, objective), solved.fields(d)[2])
    if not rows.most_passes and not rows.is_sparse and d * rows.n <= _SMALL and is_short(d, rows.n):
        route, passes = "direct", 1
    for at in np.ndindex(*rows.batch):
        k = int(ranks[at])
        condition = sigma[at][0] / sigma[at][k - 1] if k and rows.m else math.nan
        report(LstsqReport(route, passes, float(condition), float(k and errors[at].max(initial=0))))
