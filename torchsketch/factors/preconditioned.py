"""rand_cholQR: R = R1 R0, for the Cholesky factor R1 of the Gram matrix of A R0^-1. One pass."""

import math

import torch
from torch import Tensor

from ..rows.base import Rows
from ..rows.passes import Sums, gram_sums, passable
from .factor import Factor, Start, growth_of, norms, stable_contraction, triangular_inverse
from .gram import cholesky
from .pilot import Pilot


def good_growth(n: int) -> float:
    """A good pilot leaves A R0^-1 a condition number of 2 to 6, and a growth near sqrt(n)."""
    return 4 * math.sqrt(n)


def preconditioned_gram(rows: Rows, pilot: Pilot) -> tuple[Tensor, Tensor, Tensor | None, Sums]:
    """One pass for the Gram matrix of A P, where P = R0^-1. Also returns P, the pilot's solution
    if it has one, and the sums there."""
    x = None if pilot.z is None else passable(rows, pilot.solution())
    P = triangular_inverse(pilot.R).to(rows.products)
    G, sums = gram_sums(rows, x, P)
    return G, P, x, sums


def composed(rows: Rows, second: Factor, P: Tensor, pilot: Pilot) -> Factor:
    """R = R1 P^-1, with P as it was rounded."""
    R = torch.linalg.solve_triangular(P.to(rows.wide), second.R, upper=True, left=False)
    scale = norms(R)
    growth = growth_of(R, scale)
    # To the errors of R1 come those of the product A P, which R1^-1 amplifies.
    contraction = stable_contraction(rows, growth).add_(second.contraction)
    contraction.add_(second.growth, alpha=rows.rounding * pilot.growth)
    return Factor(R, scale, growth, contraction)


def by_preconditioning(rows: Rows, pilot: Pilot, *, exact: bool = False) -> Start:
    """`exact` refuses a factor that is less accurate than Householder's, though it might refine."""
    G, P, x, sums = preconditioned_gram(rows, pilot)
    second = cholesky(rows, G, good_growth(rows.n) if exact else None)
    return Start("rand_cholqr", rows, composed(rows, second, P, pilot), x, sums)
