"""Sketch-and-solve: Algorithm 1 of the paper."""

import contextlib

import torch
from torch import Tensor

from ..factors.preconditioner import default_sketch, qr_of_sketch
from ..factors.rank import RankRule
from ..factors.tsqr import triangle_by_lapack
from ..least_squares.full_rank import (
    Solution,
    require_full_rank,
    sketch_of,
    solve_tall,
    tall_problem,
)
from ..ops import eager, inputs_needing_grad, raise_on_backward, solve_triangular, wants_gradient
from ..plan import is_short
from ..rows import Block, OutOfRange, Rows, require_finite, require_representable, widened
from ..sketches import Sketch, resolve_seed

_NAME = "sketch_and_solve"


def algorithm_1(rows: Rows, S: Sketch | None, seed: int) -> Solution:
    Y, z = sketch_of(rows, S, seed)  # 1. Y = S A, z = S b
    qr = qr_of_sketch(rows, Y, z)  # 2. Y = Q R, with Q^H z in the place of Q
    require_full_rank(rows, qr)
    assert qr.rotated_z is not None
    x = solve_triangular(qr.R, qr.rotated_z)  # 3. x = R^-1 (Q^H z)
    return Solution(x, qr.R)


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
    seed = resolve_seed(seed)
    if wants_gradient((A, b)):
        problem = tall_problem(_NAME, A, b, sketch)
        is_own_sketch = sketch is None and is_short(*problem.A.shape)
        if not problem.is_sparse and not is_own_sketch:
            S = default_sketch(problem.rows(), seed) if sketch is None else sketch
            return _with_gradient(A, b, S, sketch, seed)
    return solve_tall(_NAME, _at_any_scale, A, b, sketch, seed)


def _at_any_scale(rows: Rows, S: Sketch | None, seed: int) -> Solution:
    try:
        return algorithm_1(rows, S, seed)
    except OutOfRange:
        Y, z = sketch_of(widened(rows), S, seed)
        with contextlib.suppress(torch.linalg.LinAlgError):
            return Solution(solve_sketched(rows, Y, z, "the sketch lacks rank"))
        raise  # A itself tells whether there is an answer, or why not


def solve_sketched(rows: Rows, Y: Tensor, z: Tensor, if_deficient: str) -> Tensor:
    """Steps 2 and 3 with scaled columns, for a sketch that may be too large or small to square."""
    triangle = triangle_by_lapack(Block(Y, z))
    require_finite(rows, triangle.scale.sqrt)
    if RankRule.of_rows(rows).rank(triangle.R) < rows.n:
        raise torch.linalg.LinAlgError(if_deficient)
    return require_representable(rows, triangle.solution())


def _with_gradient(A: Tensor, b: Tensor, S: Sketch, given: Sketch | None, seed: int) -> Tensor:
    """Autograd follows step 1, and then the solve of the sketched problem."""

    def steps_2_and_3(sketched: Rows, *_: object) -> Solution:
        Y, z = sketched.whole().weighted(sketched.wide)[:2]
        qr = qr_of_sketch(sketched, Y, z)
        if RankRule.of_rows(sketched).rank(qr.R, qr.inverse_norm) < sketched.n:
            raise torch.linalg.LinAlgError("A is rank-deficient, or the sketch lost rank")
        return Solution(qr.solution(), qr.R)

    with contextlib.suppress(torch.linalg.LinAlgError):
        return solve_tall(
            _NAME, steps_2_and_3, S(A, dim=0, offset=0), S(b, dim=0, offset=0), None, 0
        )
    # The sketch may have left the range. A itself tells whether there is an answer, or why not.
    x = solve_tall(_NAME, _at_any_scale, A.detach(), b.detach(), given, seed)
    name = f"torchsketch.{_NAME}"
    return raise_on_backward(name, x.clone(), inputs_needing_grad(name, (A, b)))
