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
from ..rows.base import to_host
from ..rows.scaling import without_zeros

_TINY = torch.finfo(torch.float64).tiny
_LEAST = 1e-150  # its square is still a normal number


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
