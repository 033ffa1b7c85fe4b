"""A factor of A, what is known of its quality, and the first solution that comes with it."""

import math
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ..ops.factorise import substituted
from ..rows.base import Rows, to_host
from ..rows.passes import Sums
from ..rows.scaling import require_in_range

Size = TypeVar("Size", Tensor, float)

# A factor with a larger `contraction` is of no use to refinement.
USABLE = 0.05
# With more columns, random probes give the growth to within a fifth, and far sooner.
_EXACT_GROWTH_COLUMNS, _PROBES = 64, 32
# These find an extreme singular value to well within a factor of 2.
_POWER_STEPS, _POWER_VECTORS = 6, 8
# With more in row-major order, a CPU takes norms up to ten times sooner by a product and a sum.
_FEW_ENTRIES = 512


def norms(t: Tensor) -> Tensor:
    by_columns = t.ndim == 2 and t.stride(0) == 1 < t.shape[1] and t.dtype == torch.float64
    if by_columns or not t.is_cpu or t.numel() < _FEW_ENTRIES:
        return torch.linalg.vector_norm(t, dim=-2)
    return (t * t.conj()).real.sum(-2).sqrt_()


@dataclass(frozen=True)
class Factor:
    """R^H R is the Gram matrix of A, with weights and ridge. Tensors may have batch dimensions.

    `growth` and `contraction` stay on the device, and reach the host with the first verdict.
    """

    R: Tensor  # (rank, n), upper triangular if there is no `whitener`
    scale: Tensor  # (n,), the norms of the columns of A
    growth: Tensor  # |pinv(A / scale)|_F, from 1 to sqrt(n) times its 2-norm
    contraction: Tensor  # a step of refinement leaves at most this much of the error in A x
    whitener: Tensor | None = None  # (n, rank), such that A W has orthonormal columns
    square: Tensor | None = None  # with a whitener: an n x n R with more accurate singular values
    is_shortest: bool = False  # the whitener gives the x of least norm

    @property
    def rank(self) -> int:
        return self.R.shape[-2]

    def whiten(self, gradient: Tensor) -> Tensor:
        if self.whitener is None:
            return substituted(self.R.mH, gradient, upper=False)
        return self.whitener.mH @ gradient

    def unwhiten(self, y: Tensor) -> Tensor:
        if self.whitener is None:
            return substituted(self.R, y)
        return self.whitener @ y

    def explicit_whitener(self) -> Tensor:
        return triangular_inverse(self.R) if self.whitener is None else self.whitener


class Start(NamedTuple):
    """What every way to a factor returns."""

    route: str
    rows: Rows  # as they were factorised: widened, perhaps
    factor: Factor
    x: Tensor | None = None  # a first solution, or None for zero
    sums: Sums | None = None  # at x
    projection: Tensor | None = None  # Q^H b, from a factorisation that needs no refinement

    def evidence(self) -> list[Tensor]:
        """For a verdict: growth, contraction, and the sizes that show if the data is in range."""
        found = [self.factor.growth, self.factor.contraction]
        if self.rows.in_range or self.sums is None:
            return found
        return [*found, torch.cat([self.factor.scale, self.sums.squares.sqrt()], dim=-1)]

    def holds(self) -> bool:
        """Whether the factor is usable, by a verdict of its own."""
        _, contraction, *sizes = to_host(*self.evidence())
        if sizes:
            require_in_range(self.rows, sizes[0])
        return bool((contraction <= USABLE).all())


def triangular_inverse(R: Tensor) -> Tensor:
    identity = torch.eye(R.shape[-1], dtype=R.dtype, device=R.device)
    return torch.linalg.solve_triangular(R, identity, upper=True)


def gaussian(like: Tensor, rows: int, columns: int, seed: int = 0) -> Tensor:
    """The same entries on every call and device, without torch's generator."""
    return torch.ops.sketch._gaussian_tile(like.real, rows, columns, seed, 0).to(like.dtype)


def whitened_probes(R: Tensor, scale: Tensor) -> Tensor:
    """(R / scale)^-H. For many columns, its product with random probes, which takes n^2 time."""
    n = R.shape[-1]
    if n <= _EXACT_GROWTH_COLUMNS:
        probes = torch.diag_embed(scale.to(R.dtype))
    else:
        probes = gaussian(R, n, _PROBES) * (scale.unsqueeze(-1) * _PROBES**-0.5)
    return torch.linalg.solve_triangular(R.mH, probes, upper=False)


def growth_of(R: Tensor, scale: Tensor) -> Tensor:
    """|(R / scale)^-1|_F, or an estimate of it."""
    return torch.linalg.vector_norm(whitened_probes(R, scale), dim=(-2, -1))


def extreme_singular_values(R: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """The largest and smallest of a triangular R / scale, by power steps: each from the inside."""
    R = R / scale.unsqueeze(-2)
    up = down = gaussian(R, R.shape[-1], _POWER_VECTORS)
    for _ in range(_POWER_STEPS):
        up = R.mH @ (R @ (up / norms(up).unsqueeze(-2)))
        down = torch.linalg.solve_triangular(R.mH, down / norms(down).unsqueeze(-2), upper=False)
        down = torch.linalg.solve_triangular(R, down, upper=True)
    return norms(up).amax(-1).sqrt(), norms(down).amax(-1).rsqrt()


def stable_contraction(rows: Rows, growth: Size) -> Size:
    """That of an R which is exact for a matrix within rounding of A."""
    return growth * ((4 + math.sqrt(rows.n)) * rows.rounding)
