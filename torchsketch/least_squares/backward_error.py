"""The backward error of an x, for columns scaled to unit norm.

That is Karlson and Walden's |(|x|^2 A^H A + |r|^2 I)^(-1/2) A^H r| / |A|, within sqrt(2) of the
smallest relative change to A that makes x exact. The sums that go in have the ridge's share.
"""

import numpy as np
import torch
from torch import Tensor

from ..factors.columns import LEAST_RELATIVE_SIZE, norms, without_zeros
from ..factors.condition import extreme_singular_values
from ..factors.factor import Factor
from ..ops import accurate_svd, solve_triangular, torch_qr
from ..rows import Sums, to_host


def errors_by_svd(R: Tensor, W: Tensor | None, x: Tensor, at_x: Sums) -> tuple[Tensor, Tensor]:
    """For each right-hand side, and then the singular values. A whitener W drops directions."""
    column_norms = without_zeros(norms(R)).unsqueeze(-1)
    kept = R if W is None else (R @ W).mH @ R
    U, sigma, Vh = accurate_svd(kept / column_norms.mT)
    if W is None:
        gradient = Vh @ (at_x.gradient / column_norms)
    else:
        gradient = sigma.unsqueeze(-1) * (U.mH @ (W.mH @ at_x.gradient))
    size = norms(column_norms * x).unsqueeze(-2)
    misfit = at_x.squares.sqrt().unsqueeze(-2)
    divisors = torch.hypot(sigma.unsqueeze(-1) * size, misfit)
    divisors = divisors.clamp(min=torch.finfo(torch.float64).tiny)
    return norms(gradient / divisors) / sigma[..., :1], sigma


def backward_errors(factor: Factor, x: Tensor, at_x: Sums) -> np.ndarray:
    """At full rank without an SVD: by a QR of [R; mu I] for each octave of mu = |r| / |x|."""
    if factor.whitener is not None:
        errors, _ = errors_by_svd(factor.R, factor.whitener.dense(), x, at_x)
        return to_host(errors)[0]
    R = factor.R / factor.column_norms
    gradient = at_x.gradient / factor.column_norms.unsqueeze(1)
    size = norms(factor.column_norms.unsqueeze(1) * x).clamp(min=LEAST_RELATIVE_SIZE)
    mu = (at_x.squares.sqrt() / size).clamp(LEAST_RELATIVE_SIZE, 1 / LEAST_RELATIVE_SIZE)
    octaves = mu.log2().round()
    identity = torch.eye(len(R), dtype=R.dtype, device=R.device)
    lengths = torch.empty_like(size)
    for octave in set(octaves.tolist()):
        T = torch_qr(torch.cat([R, 2**octave * identity]), "r").R
        own = norms(solve_triangular(T.mH, gradient, upper=False))
        lengths = own.where(octaves == octave, lengths)
    largest, _ = extreme_singular_values(R)
    return to_host(lengths / size / largest)[0]
