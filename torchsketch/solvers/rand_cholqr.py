"""Randomised Cholesky QR: Algorithms 4 and 5 of the paper."""

import functools

import torch
from torch import Tensor

from ..factors.householder import by_householder
from ..factors.orthogonal import orthogonalised
from ..factors.preconditioned import by_preconditioning
from ..factors.rank import revealed
from ..inputs import as_tensor
from ..ops.gradients import refusing, tracked
from ..rows.base import Rows
from ..rows.scaling import within_range
from ..sketches import Sketch
from ..sketches.arguments import resolve_seed
from .calls import eager
from .refinement import refine, unrefined
from .result import Solved
from .solve import package
from .tall import full_rank_pilot, lost_rank_error, rows_of, solve_tall, tall_problem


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
    no_b = A
    if isinstance(A, Tensor):
        no_b = torch.empty((*A.shape[:1], 0), dtype=A.dtype, device=A.device)
    elif hasattr(type(A), "tocsr"):
        return rand_cholqr(as_tensor("A", A), sketch, seed=seed)
    problem, followed = tall_problem("rand_cholqr", A, no_b, sketch), tracked(name, [A])

    def factorise(rows: Rows) -> tuple[Tensor, Tensor]:
        found = orthogonalised(rows, full_rank_pilot(rows, sketch, seed).R)
        if found is None:
            raise lost_rank_error()
        return found.finished(), found.given_R()

    Q, R = within_range(rows_of(problem), factorise)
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
    solver = functools.partial(_solve, sketch=sketch, seed=resolve_seed(seed))
    return solve_tall("rand_cholqr_lstsq", A, b, sketch, solver)


def _solve(rows: Rows, sketch: Sketch | None, seed: int) -> Solved:
    pilot = full_rank_pilot(rows, sketch, seed)  # S A = Q R0
    start = by_preconditioning(rows, pilot)  # R = R1 R0, where R1^H R1 = Q0^H Q0 for Q0 = A R0^-1
    fit = refine(start) if rows.m else unrefined(start)
    if fit is None:  # the sketch was poor, or A is close to lacking rank
        start = revealed(by_householder(rows), 0)
        fit = refine(start) or unrefined(start)
    return package(fit)
