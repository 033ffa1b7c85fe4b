"""A factor of A, what is known of its quality, and the first solution that comes with it."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..ops import substituted
from ..rows import Rows, Sums, require_in_range, to_host

# A factor with a larger `contraction` is of no use to refinement.
USABLE = 0.05
# With more columns, random probes give the growth to within a fifth, and far sooner.
_EXACT_GROWTH_COLUMNS, _PROBES = 64, 32
# These find an extreme singular value to well within a factor of 2.
_POWER_STEPS, _POWER_VECTORS = 6, 8
# With more in row-major order, a CPU takes norms up to ten times sooner by a product and a sum.
_FEW_ENTRIES = 512
# More squares than this would need fresh pages, which cost more than the squares.
_SQUARED_AT_ONCE = 2**19


def norms(t: Tensor) -> Tensor:
    by_columns = t.ndim == 2 and t.stride(0) == 1 < t.shape[1] and t.dtype == torch.float64
    if by_columns or not t.is_cpu or t.numel() < _FEW_ENTRIES:
        return torch.linalg.vector_norm(t, dim=-2)
    if t.numel() <= _SQUARED_AT_ONCE:
        return (t * t.conj()).real.sum(-2).sqrt_()
    first, *rest = t.split(max(_SQUARED_AT_ONCE * t.shape[-2] // t.numel(), 8), -2)
    squares = (first * first.conj()).real.sum(-2)
    for part in rest:
        squares += (part * part.conj()).real.sum(-2)
    return squares.sqrt_()


class Factor(NamedTuple):
    """R^H R is the Gram matrix of A, with weights and ridge. Tensors may have batch dimensions."""

    rows: Rows  # as they were factorised: widened, perhaps
    R: Tensor  # (n, n), upper triangular if there is no `whitener`
    scale: Tensor  # (n,), the norms of the columns of A
    growth: Tensor  # |pinv(A / scale)|_F, from 1 to sqrt(n) times its 2-norm
    contraction: Tensor  # a step of refinement leaves at most this much of the error in A x
    x: Tensor | None = None  # a first solution, or None for zero
    sums: Sums | None = None  # at x
    whitener: Tensor | None = None  # where A lacks rank: A W has orthonormal columns
    is_shortest: bool = False  # the whitener gives the x of least norm
    route: str = "normal equations"

    def whiten(self, gradient: Tensor) -> Tensor:
        W = self.whitener
        return substituted(self.R.mH, gradient, upper=False) if W is None else W.mH @ gradient

    def unwhiten(self, y: Tensor) -> Tensor:
        return substituted(self.R, y) if self.whitener is None else self.whitener @ y

    def verdict(self, *more: Tensor) -> list[np.ndarray]:
        """The contraction, the growth and `more`, in one wait. Raises for data out of range."""
        if self.rows.in_range or self.sums is None:
            return to_host(self.contraction, self.growth, *more)
        sizes = torch.cat([self.scale, self.sums.squares.sqrt()], dim=-1)
        *found, seen = to_host(self.contraction, self.growth, *more, sizes)
        require_in_range(self.rows, seen)
        return found


def triangular_inverse(R: Tensor) -> Tensor:
    identity = torch.eye(R.shape[-1], dtype=R.dtype, device=R.device)
    return torch.linalg.solve_triangular(R, identity, upper=True)


def gaussian(like: Tensor, rows: int, columns: int, seed: int = 0) -> Tensor:
    """The same entries on every call and device, without torch's generator."""
    return torch.ops.sketch._gaussian_tile(like.real, rows, columns, seed, 0).to(like.dtype)


def whitened_probes(R: Tensor, scale: Tensor) -> Tensor:
    """(R / scale)^-H. For many columns, its product with random probes, which takes n^2 time."""
    if (n := R.shape[-1]) <= _EXACT_GROWTH_COLUMNS:
        probes = torch.diag_embed(scale.to(R.dtype))
    else:
        probes = gaussian(R, n, _PROBES) * (scale.unsqueeze(-1) * _PROBES**-0.5)
    return torch.linalg.solve_triangular(R.mH, probes, upper=False)


def growth_of(R: Tensor, scale: Tensor) -> Tensor:
    """|(R / scale)^-1|_F, or an estimate of it."""
    return torch.linalg.matrix_norm(whitened_probes(R, scale))


def extreme_singular_values(R: Tensor) -> tuple[Tensor, Tensor]:
    """The largest and smallest of a triangle with unit columns, by power steps: from the inside."""
    R = R / norms(R).unsqueeze(-2)
    up = down = gaussian(R, R.shape[-1], _POWER_VECTORS)
    for _ in range(_POWER_STEPS):
        up = R.mH @ (R @ (up / norms(up).unsqueeze(-2)))
        down = torch.linalg.solve_triangular(R.mH, down / norms(down).unsqueeze(-2), upper=False)
        down = torch.linalg.solve_triangular(R, down, upper=True)
    return norms(up).amax(-1).sqrt(), norms(down).amax(-1).rsqrt()


def stable_contraction(rows: Rows, growth: Any) -> Any:
    """That of an R which is exact for a matrix within rounding of A."""
    return growth * ((4 + math.sqrt(rows.n)) * rows.rounding)
