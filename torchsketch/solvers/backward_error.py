"""The Karlson-Walden estimate of the backward error, for columns scaled to unit norm.

It is |(|x|^2 A^H A + |r|^2 I)^(-1/2) A^H r| / |A|, within sqrt(2) of the smallest relative change
to A that makes x exact.
"""

import numpy as np
import torch
from torch import Tensor

from ..factors.factor import Factor, extreme_singular_values, norms
from ..ops.precision import accurate_svd
from ..rows.base import Rows

_TINY = torch.finfo(torch.float64).tiny


def by_svd(factor: Factor, x: Tensor, gradient: Tensor, objective: Tensor) -> tuple[Tensor, Tensor]:
    """The estimate for each right-hand side, and the singular values that it rests on."""
    scale = factor.scale.unsqueeze(1)
    U, sigma, Vh = accurate_svd(factor.R / factor.scale)
    if factor.whitener is None:
        g = Vh @ (gradient / scale)
    else:  # only the directions that were kept count
        g = sigma.unsqueeze(1) * (U.mH @ factor.whiten(gradient))
    weights = torch.hypot(sigma.unsqueeze(1) * norms(scale * x), objective.sqrt())
    return norms(g / weights.clamp(min=_TINY)) / sigma[0], sigma


def backward_errors(
    rows: Rows, factor: Factor, x: Tensor, gradient: Tensor, objective: Tensor
) -> np.ndarray:
    """At full rank without an SVD: by a QR of [R; mu I] for each octave of mu = |r| / |x|."""
    if factor.whitener is not None:
        return rows.verdict(by_svd(factor, x, gradient, objective)[0])[0]
    scale = factor.scale.unsqueeze(1)
    largest, _ = extreme_singular_values(factor.R, factor.scale)
    sizes, squares, norm = rows.verdict(norms(scale * x).clamp(min=1e-150), objective, largest)
    octaves = np.round(np.log2(np.clip(np.sqrt(squares) / sizes, 1e-150, 1e150)))
    identity = torch.eye(rows.n, dtype=rows.wide, device=rows.device)
    errors = np.empty(len(sizes))
    for octave in np.unique(octaves):
        T = torch.linalg.qr(torch.cat([factor.R / factor.scale, 2**octave * identity]), "r").R
        lengths = norms(torch.linalg.solve_triangular(T.mH, gradient / scale, upper=False))
        errors = np.where(octaves == octave, rows.verdict(lengths)[0] / sizes / norm, errors)
    return errors
