"""Randomised Cholesky QR: Algorithms 4 and 5 of the paper."""

import torch
from torch import Tensor

from ..factors.gram import cholesky
from ..factors.orthogonal import orthogonalised
from ..factors.preconditioned import composed, preconditioner
from ..fit.arguments import check_factor_fits, eager
from ..fit.full_rank import Found, full_rank_pilot, lost_rank_error, solve_tall, tall_problem
from ..fit.refinement import refine
from ..inputs import as_tensor
from ..ops import refusing, tracked
from ..rows import Rows, within_range
from ..sketches import Sketch, resolve_seed


@eager
def rand_cholqr(
    A: Tensor, sketch: Sketch | None = None, *, seed: int | None = 0
) -> tuple[Tensor, Tensor]:
    """The thin QR factorisation of a tall A of full rank, with a positive diagonal in R.

    From a condition number of 1 / (max(16, 4 sqrt(n)) eps) for unit columns, which is at most 3e14
    in float64 and 5e5 in float32, A counts as rank-deficient; `torchsketch.qr` takes any rank.
    `seed` is for the default sketch.

    Equivalent to `torch.linalg.qr(A)`, up to the signs of the columns of Q.
    """
    name, seed = "torchsketch.rand_cholqr", resolve_seed(seed)
    A = A if isinstance(A, Tensor) else as_tensor("A", A)
    no_b = torch.empty((*A.shape[:1], 0), dtype=A.dtype, device=A.device)
    problem, followed = tall_problem("rand_cholqr", A, no_b, sketch), tracked(name, [A])

    def factorise(rows: Rows) -> tuple[Tensor, Tensor]:
        check_factor_fits(rows)
        if not (found := orthogonalised(rows, full_rank_pilot(rows, sketch, seed).R)):
            raise lost_rank_error()
        return found[0](None), found[1].to(rows.dtype)

    Q, R = within_range(problem.checked().rows(), factorise)
    return refusing(name, (Q.to(problem.device), R.to(problem.device)), followed)


@eager
def rand_cholqr_lstsq(
    A: Tensor, b: Tensor, sketch: Sketch | None = None, *, seed: int | None = 0
) -> Tensor:
    """Solves min |A x - b| for a tall A of full rank. b is (d,) or (d, m), and x matches it.

    Q is never formed. The solve starts from the sketched solution and is repeated on the residual
    where needed, which makes it as accurate as Householder QR. `seed` is for the default sketch.

    Equivalent to `torch.linalg.lstsq(A, b, driver="gels").solution`.
    """
    return solve_tall("rand_cholqr_lstsq", _solve, A, b, sketch, seed)


def _solve(rows: Rows, sketch: Sketch | None, seed: int) -> Found | None:
    pilot = full_rank_pilot(rows, sketch, seed)  # S A = Q R0
    P, x0 = preconditioner(rows, pilot), rows.passable(pilot.solution())  # P = R0^-1
    G, sums = rows.gram(x0, P)  # (A P)^H (A P)
    R = composed(cholesky(rows, G), P, pilot)  # R1 R0
    found = refine(R._replace(x=x0, sums=sums)) if rows.m else None
    return found and (found.x, R.R)  # none if the sketch was poor, or A is close to lacking rank
