"""The normal equations, the paper's baseline."""

import torch
from torch import Tensor

from .calls import TallProblem, eager
from .factor import rank_cutoff, ratio
from .passes import normal_sums
from .rows import Rows
from .scaling import original_solution, rescaled, sums_in_range, without_zeros


def unit_diagonal(G: Tensor) -> tuple[Tensor, Tensor]:
    """The Gram matrix of the columns scaled to unit norm, and their norms."""
    scale = without_zeros(G.diagonal().real.sqrt())
    return G / scale / scale.unsqueeze(1), scale


@eager
def normal_equations(A: Tensor, b: Tensor) -> Tensor:
    """Solves A^H A x = A^H b by Cholesky, in one read of A. b is (d,) or (d, m); x matches it.

    The error grows with the square of the condition number. Where no digit would be left, from
    about 1e7 in float64 and 500 in float32, it raises `torch.linalg.LinAlgError`.

    Equivalent to `torch.linalg.solve(A.mH @ A, A.mH @ b)`.
    """
    problem = TallProblem("normal_equations", A, b)
    rows: Rows = problem.rows
    zero = rows.zeros(rows.n, rows.m)
    sums = normal_sums(rows, zero, gram=True)
    if not sums_in_range(rows, sums):
        rows = rescaled(rows)
        sums = normal_sums(rows, zero, gram=True)
    G, y = sums.gram, sums.gradient

    # Cholesky often succeeds on a Gram matrix whose smallest eigenvalues are only rounding.
    if ratio(rows, torch.linalg.eigvalsh(unit_diagonal(G)[0])) * rank_cutoff(rows) >= 1:
        raise torch.linalg.LinAlgError(
            "A is rank-deficient, or too ill-conditioned for the normal equations: its condition "
            f"number is above {rank_cutoff(rows) ** -0.5:.0e}; use torchsketch.lstsq"
        )
    x = torch.cholesky_solve(y, torch.linalg.cholesky(G))
    return problem.deliver_solution(original_solution(rows, x))
