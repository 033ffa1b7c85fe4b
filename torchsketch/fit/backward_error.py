"""The Karlson-Walden estimate of the backward error, for columns scaled to unit norm.

It is |(|x|^2 A^H A + |r|^2 I)^(-1/2) A^H r| / |A|, within sqrt(2) of the smallest relative change
to A that makes x exact.
"""

import numpy as np
import torch
from torch import Tensor

from ..factors.factor import Factor, extreme_singular_values, norms
from ..ops.factorise import substituted
from ..ops.lapack import accurate_svd, torch_qr
from ..rows.base import Rows, to_host

_TINY = torch.finfo(torch.float64).tiny
_LEAST = 1e-150  # its square is still a normal number


def by_svd(
    R: Tensor, scale: Tensor, W: Tensor | None, x: Tensor, gradient: Tensor, objective: Tensor
) -> tuple[Tensor, Tensor]:
    """The estimate for each right-hand side, and the singular values that it rests on.

    With a whitener W, only the directions that were kept count.
    """
    U, sigma, Vh = accurate_svd(R / scale.unsqueeze(-2))
    scale, column = scale.unsqueeze(-1), sigma.unsqueeze(-1)
    g = Vh @ (gradient / scale) if W is None else column * (U.mH @ (W.mH @ gradient))
    weights = torch.hypot(column * norms(scale * x).unsqueeze(-2), objective.sqrt().unsqueeze(-2))
    return norms(g / weights.clamp(min=_TINY)) / sigma[..., :1], sigma


def backward_errors(
    rows: Rows, factor: Factor, x: Tensor, gradient: Tensor, objective: Tensor
) -> np.ndarray:
    """At full rank without an SVD: by a QR of [R; mu I] for each octave of mu = |r| / |x|."""
    if factor.whitener is not None:
        return to_host(by_svd(factor.R, factor.scale, factor.whitener, x, gradient, objective)[0])[
            0
        ]
    scale = factor.scale.unsqueeze(1)
    largest, _ = extreme_singular_values(factor.R, factor.scale)
    sizes, squares, norm = to_host(norms(scale * x).clamp(min=_LEAST), objective, largest)
    octaves = np.round(np.log2(np.clip(np.sqrt(squares) / sizes, _LEAST, 1 / _LEAST)))
    identity = torch.eye(rows.n, dtype=rows.wide, device=rows.device)
    errors = np.empty(len(sizes))
    for octave in np.unique(octaves):
        T = torch_qr(torch.cat([factor.R / factor.scale, 2**octave * identity]), "r").R
        lengths = norms(substituted(T.mH, gradient / scale, upper=False))
        errors = np.where(octaves == octave, to_host(lengths)[0] / sizes / norm, errors)
    return errors
