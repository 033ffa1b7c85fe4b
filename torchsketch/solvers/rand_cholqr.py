"""Randomised Cholesky QR: Algorithms 4 and 5 of the paper."""

import torch
from torch import Tensor

from ..sketches import Sketch
from ..sketches.arguments import check_fits, resolve_seed
from .arrays import ArrayRows
from .calls import TallProblem, eager
from .factor import GOOD_GRAM_CONDITION, Factor, rank_cutoff, ratio, triangular_inverse
from .passes import normal_sums
from .reduced import lost_rank_error, rank_error, reduce, require_full_rank
from .refinement import refine, rounded
from .rows import Rows
from .scaling import column_norms, original_solution, units_of


def _cholesky(rows: Rows, G: Tensor) -> tuple[Tensor, float]:
    """R1 and the condition number of G, which shows how well the sketch preconditioned A."""
    condition = ratio(rows, torch.linalg.eigvalsh(G))
    if condition * rank_cutoff(rows) >= 1:
        raise lost_rank_error()
    return torch.linalg.cholesky(G, upper=True), condition


def _factor(rows: Rows, R: Tensor, gram_condition: float) -> Factor:
    scale = column_norms(R)
    factor = Factor.of(rows, R / scale, scale, gram_condition)
    if factor.rank < rows.n:
        raise rank_error(factor.rank, rows.n)
    return factor


def _divide(source: Rows, R: Tensor, Q: Tensor) -> None:
    """Q = A R^-1 by substitution, which keeps A - Q R at the level of rounding."""
    for offset, A, _ in source.blocks(small=True):
        block = torch.linalg.solve_triangular(R, A, upper=True, left=False)
        Q.narrow(0, offset, len(A)).copy_(block)


@eager
def rand_cholqr(
    A: Tensor, sketch: Sketch | None = None, *, seed: int | None = 0
) -> tuple[Tensor, Tensor]:
    """The thin QR factorisation of a tall A of full rank, with a positive diagonal in R.

    Stable for condition numbers below 1 / eps. `seed` is for the default sketch.

    Equivalent to `torch.linalg.qr(A)`, up to the signs of the columns of Q.
    """
    no_b = (
        torch.empty((*A.shape[:1], 0), dtype=A.dtype, device=A.device)
        if isinstance(A, Tensor)
        else A
    )
    problem = TallProblem("rand_cholqr", A, no_b, sketch)
    reduced = reduce(problem.rows, sketch, resolve_seed(seed))
    require_full_rank(reduced)
    rows = reduced.rows

    check_fits("Q", A.numel(), A.dtype, rows.device)
    Q = torch.empty(A.shape, dtype=A.dtype, device=rows.device)
    Q_rows = ArrayRows(Q, Q.new_empty(len(Q), 0), Q.dtype, Q.device)
    R = reduced.R0 / reduced.R0.diagonal().sgn().unsqueeze(1)
    for _ in range(2):  # after a poor sketch, the R of the first round is the R0 of a second
        R0 = R.to(A.dtype)
        _divide(rows, R0, Q)
        G = normal_sums(Q_rows, rows.zeros(rows.n, 0), gram=True).gram
        R1, condition = _cholesky(rows, G)
        R = R1 @ R0.to(rows.wide)
        if condition <= GOOD_GRAM_CONDITION:
            break
    _divide(Q_rows, R1.to(A.dtype), Q)

    R = (R * units_of(rows)[0]).to(A.dtype)
    if not R.isfinite().all():
        raise torch.linalg.LinAlgError(f"R is too large for {A.dtype}; rescale A")
    return problem.deliver(Q), problem.deliver(R)


@eager
def rand_cholqr_lstsq(
    A: Tensor, b: Tensor, sketch: Sketch | None = None, *, seed: int | None = 0
) -> Tensor:
    """Solves min |A x - b| for a tall A of full rank. b is (d,) or (d, m), and x matches it.

    Q is never formed. The solve starts from the sketched solution and is repeated on the residual
    where needed, which makes it as accurate as Householder QR. `seed` is for the default sketch.

    Equivalent to `torch.linalg.lstsq(A, b, driver="gels").solution`.
    """
    problem = TallProblem("rand_cholqr_lstsq", A, b, sketch)
    reduced = reduce(problem.rows, sketch, resolve_seed(seed))  # Y = S A = Q R0
    require_full_rank(reduced)
    rows = reduced.rows

    x = rounded(rows, reduced.solution())
    P = triangular_inverse(reduced.R0).to(A.dtype)
    sums = normal_sums(rows, x, P, gram=True)  # G = Q0^H Q0 for Q0 = A R0^-1
    R1, condition = _cholesky(rows, sums.gram)
    R = torch.linalg.solve_triangular(P.to(rows.wide), R1, upper=True, left=False)  # R1 R0
    x, _ = refine(rows, _factor(rows, R, condition), x, sums)
    return problem.deliver_solution(original_solution(rows, x))
