"""Algorithm 1 of the paper."""

import contextlib

import torch
from torch import Tensor

from ..factors.pilot import default_sketch, from_reduced, is_short
from ..factors.rank import rank_cutoff, revealed_rank
from ..fit.arguments import eager, wants_gradient
from ..fit.full_rank import Found, full_rank_pilot, solve_tall, tall_problem
from ..ops import refusing, tracked
from ..rows import Rows
from ..sketches import Sketch, resolve_seed

_NAME = "sketch_and_solve"


@eager
def sketch_and_solve(
    A: Tensor, b: Tensor, sketch: Sketch | None = None, *, seed: int | None = 0
) -> Tensor:
    """Solves min |S A x - S b| in one read of A. b is (d,) or (d, m), and x matches it.

    The residual is within a small factor of the best, about 1.07 for the default sketch. From a
    condition number of 1 / (max(16, 4 sqrt(n)) eps) for unit columns, which is at most 3e14 in
    float64 and 5e5 in float32, A counts as rank-deficient. `seed` is for the default sketch.

    Equivalent to `torch.linalg.lstsq(S @ A, S @ b).solution`, and so is its gradient.
    """
    seed, name = resolve_seed(seed), f"torchsketch.{_NAME}"
    problem = tall_problem(_NAME, A, b, sketch) if wants_gradient((A, b)) else None
    if not problem or problem.is_sparse or (sketch is None and is_short(*problem.A.shape)):
        return solve_tall(_NAME, _solve, A, b, sketch, seed)
    S = default_sketch(problem.rows(), seed) if sketch is None else sketch
    with contextlib.suppress(torch.linalg.LinAlgError):
        return solve_tall(_NAME, _solve_sketched, S(A, offset=0), S(b, offset=0), None, 0)
    # The sketch may have left the range. A itself tells whether there is an answer, or why not.
    x = solve_tall(_NAME, _solve, A.detach(), b.detach(), sketch, seed)
    return refusing(name, x.clone(), tracked(name, (A, b)))


def _solve(rows: Rows, sketch: Sketch | None, seed: int) -> Found:
    pilot = full_rank_pilot(rows, sketch, seed)  # S A = Q R0, z = Q^H S b
    return pilot.solution(), pilot.R  # R0 x = z


def _solve_sketched(rows: Rows, *_: object) -> Found:
    pilot = from_reduced(rows, *rows.sample(rows.d or 1).weighted(rows.wide)[1:3])
    if revealed_rank(pilot.R, rank_cutoff(rows.n, rows.dtype), pilot.growth) < rows.n:
        raise torch.linalg.LinAlgError("A is rank-deficient, or the sketch lost rank")
    return pilot.solution(), pilot.R
