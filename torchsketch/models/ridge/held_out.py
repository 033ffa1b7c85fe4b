"""The squared errors of a fold under the fits of a band, from its scatter about the trained mean.

Results are (penalties, m), and are summed over the members of a batch.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from ...factors.gram import Gram
from ...factors.moments import Scatter
from ...factors.tsqr import Triangle
from .bands import Band, squared
from .validator import Declined

_EPS = torch.finfo(torch.float64).eps
# Numbers that the fits of some penalties may hold at once.
_HELD = 2**21
# Two values of sigma^2 within this share are near. Taking them as equal costs its square, and
# dividing by their difference eps over it.
_NEAR = 1e-5
# Partial fractions are used while the errors stay above this share of that of the least penalty,
_LEAST_SHARE = 1e-3
# and for a tolerance of at least this.
_FRACTION_TOLERANCE = 1e-7


def held_out_squares(held_out: Scatter, band: Band, tolerance: float) -> Tensor:
    if isinstance(held_out, Triangle):
        return _summed(_of_triangle(held_out, band))
    errors = _summed(_of_gram(held_out, band, tolerance))
    if not (_EPS * _terms(held_out, band) <= tolerance * errors).all():
        raise Declined
    return errors


def _summed(errors: Tensor) -> Tensor:
    return errors.unsqueeze(0).flatten(0, -3).sum(0)


def side_by_side(factors: Tensor, z: Tensor, height: int = 0) -> Iterator[Tensor]:
    """factors z as (..., n, penalties, m), for some penalties at a time."""
    each = z.numel() * max(height // max(z.shape[-2], 1), 1)
    for some in factors.split(max(_HELD // max(each, 1), 1), -1):
        yield some.unsqueeze(-1) * z.unsqueeze(-2)


def times(M: Tensor, columns: Tensor) -> Tensor:
    """For columns of shape (..., n, penalties, m)."""
    return (M @ columns.flatten(-2)).unflatten(-1, columns.shape[-2:])


def _of_triangle(held_out: Triangle, band: Band) -> Tensor:
    A, b, _, _ = held_out.as_block()
    A_V = A @ band.V
    residuals = (
        times(A_V, coordinates).sub_(b.unsqueeze(-2))
        for coordinates in side_by_side(band.shrinkage(), band.z)
    )
    return torch.cat([squared(r).sum(-3) for r in residuals], -2)


def _of_gram(held_out: Gram, band: Band, tolerance: float) -> Tensor:
    """A penalty takes the share t of each coordinate from the first fit, whose residual is r:

    |r + A V t z|^2 = |r|^2 + 2 Re (t z)^H V^H A^H r + (t z)^H M (t z), with M = (A V)^H A V.
    """
    V, z = band.V, band.z
    M = V.mH @ (held_out.hermitian() @ V)
    with_b = _along(z, V.mH @ held_out.A_b)
    with_r = _along(z, M @ z).neg_().add_(with_b)  # since r = b - A V z
    first = held_out.b_squares - with_b.sum(-2) - with_r.sum(-2)
    t = band.growth() * band.shrinkage()
    linear = first.unsqueeze(-2) + 2 * t.mT @ with_r

    if tolerance >= _FRACTION_TOLERANCE and t.shape[-1] * z.shape[-1] > z.shape[-2]:
        errors = linear + _by_partial_fractions(M, band, t)
        if (errors >= _LEAST_SHARE * errors[..., :1, :]).all():
            return errors
    quadratic = [_along(t_z, times(M, t_z)).sum(-3) for t_z in side_by_side(t, z)]
    return linear + torch.cat(quadratic, -2)


def _along(z: Tensor, product: Tensor) -> Tensor:
    """Re(conj(z) product), entry by entry. It overwrites `product`, to save an allocation."""
    return product.mul_(z.conj()).real


def _by_partial_fractions(M: Tensor, band: Band, t: Tensor) -> Tensor:
    """(t z)^H M (t z) for all penalties in one product, and a second if some values are near.

    With s = sigma^2, t_i t_k = (s_k t_i - s_i t_k) / (s_k - s_i) at any penalty.
    """
    z = band.z
    s_k = band.sigma.square().unsqueeze(-2)
    gaps = s_k - s_k.mT
    is_not_far_above = gaps <= _NEAR * s_k
    is_near = is_not_far_above & is_not_far_above.mT
    fractions = torch.div(s_k, gaps, out=gaps).masked_fill_(is_near, 0)
    of_far = 2 * t.mT @ _along(z, fractions.to(M.dtype).mul_(M) @ z)
    if is_near.count_nonzero() > s_k.numel():
        return of_far + t.square().mT @ _along(z, (M * is_near) @ z)
    diagonal = M.diagonal(0, -2, -1).real.unsqueeze(-1)
    return of_far + (t.square() * diagonal).mT @ band.z_squares


def _terms(held_out: Gram, band: Band) -> Tensor:
    """|b|^2 + sum |a_j v_jk z_k|^2, at the least penalty."""
    column_squares = held_out.column_squares()[..., None, : held_out.n]
    of_x = column_squares @ squared(band.V) @ band.z_squares
    return _summed(held_out.b_squares.unsqueeze(-2) + of_x)
