"""rand_cholQR: R = R1 R0, for the Cholesky factor R1 of the Gram matrix of A R0^-1. One pass."""

import torch

from ..ops import thin_svd, torch_qr
from ..rows import Preconditioner, Rows
from .factor import Factor, growth_of, norms, stable_contraction, triangular_inverse
from .gram import cholesky
from .pilot import Pilot, good_growth

# The amplification that an exact R allows, and that which the singular values of `lstsq` do. A
# rotation has rounding of its own, as much as the last of them for each column would bring.
_EXACT_AMPLIFICATION, _AMPLIFICATION, _ROTATION = 16, 1e3, 0.5


def preconditioner(rows: Rows, pilot: Pilot, *, exact: bool = False) -> Preconditioner:
    """R0^-1, or the same with its columns rotated.

    A column of R0^-1 that is large by cancellation spreads its rounding over all later ones. With
    R0 = U S V^H, each column of V S^-1 only disturbs its own direction.
    """
    if pilot.amplification <= max(
        _EXACT_AMPLIFICATION if exact else _AMPLIFICATION, _ROTATION * rows.n
    ):
        return Preconditioner(triangular_inverse(pilot.R).to(rows.products), True)
    _, sigma, V = thin_svd(pilot.R / pilot.scale)
    return Preconditioner((V / sigma / pilot.scale.unsqueeze(1)).to(rows.products), False)


def composed(second: Factor, P: Preconditioner, pilot: Pilot) -> Factor:
    """R = R1 P^-1, with P as it was rounded."""
    rows, matrix = second.rows, P.matrix.to(second.R.dtype)
    if P.is_upper:
        R = torch.linalg.solve_triangular(matrix, second.R, upper=True, left=False)
    else:
        lengths = norms(matrix := matrix * pilot.scale.unsqueeze(1))
        inverse = torch.linalg.inv_ex(matrix / lengths).inverse
        R = torch_qr(second.R / lengths @ inverse, "r").R * pilot.scale
    growth = growth_of(R, scale := norms(R))
    # To the errors of R1 come those of the product A P, which R1^-1 amplifies.
    contraction = stable_contraction(rows, growth).add_(second.contraction)
    contraction.add_(second.growth, alpha=rows.rounding * pilot.growth)
    return Factor(rows, R, scale, growth, contraction, route="rand_cholqr")


def by_preconditioning(rows: Rows, pilot: Pilot, *, exact: bool = False) -> Factor:
    """`exact` refuses a factor that is less accurate than Householder's, though it might refine."""
    x = None if pilot.z is None else rows.passable(pilot.solution())
    G, sums = rows.gram(x, P := preconditioner(rows, pilot, exact=exact))
    second = cholesky(rows, G, good_growth(rows.n) if exact else None)
    return composed(second, P, pilot)._replace(x=x, sums=sums)
