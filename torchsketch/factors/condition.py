"""Cheap estimates of how ill-conditioned a triangle is, once its columns have unit norm.

The usual one is the norm of the inverse, |(R / its column norms)^-1|_F. That is from 1 to sqrt(n)
times 1 / sigma_min, and sigma_max is from 1 to sqrt(n).
"""

import torch
from torch import Tensor

from .columns import norms, unit_columns

# With more columns, random probes give the norm of the inverse to within a fifth, and far sooner.
_EXACT_INVERSE_COLUMNS = 64
_PROBES = 32
# These find an extreme singular value to well within a factor of 2.
_POWER_STEPS = 6
_POWER_VECTORS = 8


def gaussian(like: Tensor, rows: int, columns: int, seed: int = 0) -> Tensor:
    """The same entries on every call and device, without torch's generator."""
    return torch.ops.sketch._gaussian_tile(like.real, rows, columns, seed, 0).to(like.dtype)


def triangular_inverse(R: Tensor) -> Tensor:
    identity = torch.eye(R.shape[-1], dtype=R.dtype, device=R.device).mT  # in LAPACK's layout
    return torch.linalg.solve_triangular(R, identity, upper=True)


def norm_probes(R: Tensor) -> Tensor:
    """P with |M P|_F close to |M|_F for any M: the identity, or for many columns random ones."""
    n = R.shape[-1]
    if n <= _EXACT_INVERSE_COLUMNS:
        return torch.eye(n, dtype=R.dtype, device=R.device)
    return gaussian(R, n, _PROBES) * _PROBES**-0.5


def whitened_probes(R: Tensor, column_norms: Tensor) -> Tensor:
    """(R / column_norms)^-H. For many columns, its product with random probes, in n^2 time."""
    n = R.shape[-1]
    if n <= _EXACT_INVERSE_COLUMNS:
        probes = torch.diag_embed(column_norms.to(R.dtype))
    else:
        probes = gaussian(R, n, _PROBES) * (column_norms.unsqueeze(-1) * _PROBES**-0.5)
    return torch.linalg.solve_triangular(R.mH, probes, upper=False)


def inverse_norm_of(R: Tensor, column_norms: Tensor | None = None) -> Tensor:
    """Inf or NaN if R is singular."""
    column_norms = norms(R) if column_norms is None else column_norms
    return torch.linalg.matrix_norm(whitened_probes(R, column_norms))


def extreme_singular_values(R: Tensor) -> tuple[Tensor, Tensor]:
    """The largest and the smallest of a triangle as given, by power steps: both from the inside."""
    up = down = gaussian(R, R.shape[-1], _POWER_VECTORS)
    for _ in range(_POWER_STEPS):
        up = R.mH @ (R @ unit_columns(up))
        down = torch.linalg.solve_triangular(R.mH, unit_columns(down), upper=False)
        down = torch.linalg.solve_triangular(R, down, upper=True)
    return norms(up).amax(-1).sqrt(), norms(down).amax(-1).rsqrt()
