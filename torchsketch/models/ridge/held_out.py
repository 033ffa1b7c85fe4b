"""The squared errors of a fold under the fits of a band, from its scatter about the trained mean.

Results are (penalties, m), and are summed over the members of a batch.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from ...factors.gram import Gram
from ...factors.moments import Scatter
from ...factors.tsqr import Triangle
from ...rows import RightFactor, times_factor
from .bands import Band, squared
from .validator import Declined

_EPS = torch.finfo(torch.float64).eps
# Numbers that the fits of some penalties may hold at once.
_HELD = 2**21
# Two values of sigma^2 within this share are near. Taking them as equal costs its square, and
# dividing by their difference eps over it.
_NEAR = 1e-5


def held_out_squares(held_out: Scatter, band: Band, tolerance: float) -> Tensor:
    if isinstance(held_out, Triangle):
        return _summed(_of_triangle(held_out, band))
    errors = _summed(_of_gram(held_out, band, tolerance))
    if not (_EPS * _summed(band.terms(held_out)) <= tolerance * errors).all():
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
    """With u the shrinkage of a penalty, and M = (A V)^H A V:

    |b - A V u z|^2 = |b|^2 - 2 Re (u z)^H V^H A^H b + (u z)^H M (u z).
    """
    V, z, u = band.V, band.z, band.shrinkage()
    half_of_M = times_factor(V.mH, RightFactor(held_out.upper_half(), is_upper=True)) @ V
    M = half_of_M + half_of_M.mH
    linear = held_out.b_squares.unsqueeze(-2) - 2 * u.mT @ _along(z, V.mH @ held_out.A_b)
    if u.shape[-1] * z.shape[-1] > z.shape[-2]:
        errors = _by_partial_fractions(linear, M, band, tolerance)
        if errors is not None:
            return errors
    quadratic = [_along(u_z, times(M, u_z)).sum(-3) for u_z in side_by_side(u, z)]
    return linear + torch.cat(quadratic, -2)


def _along(z: Tensor, product: Tensor) -> Tensor:
    """Re(conj(z) product), entry by entry. It overwrites `product`, to save an allocation."""
    return product.mul_(z.conj()).real


def _by_partial_fractions(linear: Tensor, M: Tensor, band: Band, tolerance: float) -> Tensor | None:
    """The errors of all penalties from one product, or None if that leaves too few digits."""
    z, u = band.z, band.shrinkage()
    t = band.growth() * u  # 1 - u
    of_diagonal = M.diagonal(0, -2, -1).real.unsqueeze(-1) * band.z_squares
    of_far, of_near = _fractions(M, band, of_diagonal)
    without_first = linear - 2 * t.mT @ of_far - (t * (1 + u)).mT @ of_near

    def holds(errors: Tensor, cancelled: Tensor) -> bool:
        return bool((_EPS / _NEAR * _summed(cancelled) <= tolerance * _summed(errors)).all())

    errors = without_first + 2 * of_far.sum(-2, keepdim=True) + of_near.sum(-2, keepdim=True)
    if holds(errors, of_diagonal.sum(-2, keepdim=True)):
        return errors
    # A close fit needs the quadratic of the first penalty from a product of its own.
    errors = without_first + _along(z, M @ z).sum(-2, keepdim=True)
    return errors if holds(errors, t.mT @ of_diagonal) else None


def _fractions(M: Tensor, band: Band, of_diagonal: Tensor) -> tuple[Tensor, Tensor]:
    """Two arrays like z, with (u z)^H M (u z) = 2 u^T of_far + (u^2)^T of_near at any penalty.

    With s = sigma^2, u_i u_k = (s_i u_i - s_k u_k) / (s_i - s_k).
    """
    z = band.z
    s_i = band.sigma.square().unsqueeze(-1)
    gaps = s_i - s_i.mT
    is_not_far_above = gaps <= _NEAR * s_i
    is_near = is_not_far_above & is_not_far_above.mT
    fractions = torch.div(s_i, gaps, out=gaps).masked_fill_(is_near, 0)
    of_far = _along(z, fractions.to(M.dtype).mul_(M) @ z)
    if is_near.count_nonzero() > s_i.numel():
        return of_far, _along(z, (M * is_near) @ z)
    return of_far, of_diagonal
