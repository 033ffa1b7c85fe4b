"""Takes out of a triangle the directions that its own making cannot tell from zero.

The rank rule knows the rounding of the data. A summary that cannot be made again has two more: that
of a Gram matrix, which a tiny ridge would fit, and that of a large mean, which centring leaves
behind. Everything here takes a batch, and is in the triangle's scaled units.
"""

import math

import torch
from torch import Tensor

from ..ops import thin_svd
from ..rows import Block
from .columns import ColumnScale, norms
from .condition import inverse_norm_of
from .gram import Gram, gram_noise
from .mean import Mean
from .tsqr import Triangle, triangle_of

# Rounding the data varies an entry by less than so many eps of the mean.
MEAN_ROUNDING = 2
# A triangle from a shifted Gram matrix has singular values of up to so many roots of its noise.
_SHIFTED_NOISE = 4
# An estimate of the norm of an inverse may be off by this factor on the hopeful side.
_MARGIN = 2


def noise_of_gram(triangle: Triangle) -> Tensor:
    """For each column, of a triangle that Cholesky's method made."""
    return _SHIFTED_NOISE * math.sqrt(gram_noise(triangle.n)) * norms(triangle.R)


def noise_of_mean(triangle: Triangle, mean: Mean, eps: float) -> Tensor:
    """For each column, of the triangle of rows about this mean."""
    n = triangle.n
    scaled_mean = triangle.scale.of_A(n).apply(mean.value[..., None, :n]).squeeze(-2)
    return MEAN_ROUNDING * eps * mean.weight.sqrt().unsqueeze(-1) * scaled_mean.abs()


def over_noise(R: Tensor, noise: Tensor) -> Tensor:
    """A column without noise is zero."""
    return R / noise.where(noise > 0, torch.inf).unsqueeze(-2)


def without_noise(triangle: Triangle, noise: Tensor) -> Triangle:
    """Drops each direction v with |R v| <= |noise v|. What it fitted joins the residual."""
    is_doubtful = ~(_MARGIN * inverse_norm_of(triangle.R, noise) < 1)
    if not is_doubtful.any():
        return triangle
    doubtful = triangle.members(is_doubtful)
    U, sigma, _ = thin_svd(over_noise(doubtful.R, noise[is_doubtful]))
    A = (U.mH @ doubtful.R) * (sigma > 1).unsqueeze(-1)
    last = doubtful.T[..., -1:, :]
    rows = torch.cat([torch.cat([A, U.mH @ doubtful.z], -1), last], -2)
    cleaned = triangle_of(Block(rows[..., : triangle.n], rows[..., triangle.n :]))

    T, sqrt_scale = triangle.T.clone(), triangle.scale.sqrt.clone()
    T[is_doubtful] = cleaned.T
    sqrt_scale[is_doubtful] *= cleaned.scale.sqrt
    return Triangle(T, ColumnScale(sqrt_scale), triangle.n)


def resolved_triangle(gram: Gram) -> Triangle:
    """Of the directions that a Gram matrix resolves, and exactly singular in the others."""
    triangle = gram.triangle()
    return without_noise(triangle, noise_of_gram(triangle))
