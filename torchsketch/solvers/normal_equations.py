"""The normal equations, the paper's baseline."""

import torch
from torch import Tensor

from ..factors.gram import cholesky
from ..factors.rank import may_lack_rank, rank_cutoff
from ..fit.arguments import eager
from ..fit.full_rank import Found, solve_tall
from ..rows import Rows


@eager
def normal_equations(A: Tensor, b: Tensor) -> Tensor:
    """Solves A^H A x = A^H b by Cholesky, in one read of A. b is (d,) or (d, m); x matches it.

    The error grows with the square of the condition number. Where no digit would be left, from
    about 1e7 in float64 and 500 in float32, it raises `torch.linalg.LinAlgError`.

    Equivalent to `torch.linalg.solve(A.mH @ A, A.mH @ b)`.
    """
    return solve_tall("normal_equations", _solve, A, b, None, 0)


def _solve(rows: Rows, *_: object) -> Found:
    G, sums = rows.gram()
    factor = cholesky(rows, G, torch.inf)._replace(sums=sums)
    (contraction, growth), cutoff = factor.verdict(), rank_cutoff(rows.n, rows.dtype) ** 0.5
    # Cholesky often succeeds on a Gram matrix whose smallest eigenvalues are only rounding.
    if not contraction < 1 or may_lack_rank(factor.R, cutoff / 2, float(growth)):
        raise torch.linalg.LinAlgError(
            "A is rank-deficient, or too ill-conditioned for the normal equations: its condition "
            f"number is above {1 / cutoff:.0e}; use torchsketch.lstsq"
        )
    return factor.unwhiten(factor.whiten(sums.gradient)), factor.R
