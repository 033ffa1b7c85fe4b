"""Algorithm 1 of the paper."""

from torch import Tensor

from ..sketches import Sketch
from ..sketches.arguments import resolve_seed
from .calls import TallProblem, eager
from .reduced import reduce, require_full_rank
from .scaling import original_solution


@eager
def sketch_and_solve(
    A: Tensor, b: Tensor, sketch: Sketch | None = None, *, seed: int | None = 0
) -> Tensor:
    """Solves min |S A x - S b| in one read of A. b is (d,) or (d, m), and x matches it.

    The residual is within a small factor of the best, about 1.07 for the default sketch, at any
    condition number below 1 / eps. `seed` is for the default sketch.

    Equivalent to `torch.linalg.lstsq(S @ A, S @ b).solution`.
    """
    problem = TallProblem("sketch_and_solve", A, b, sketch)
    reduced = reduce(problem.rows, sketch, resolve_seed(seed))  # Y = S A = Q R0, z = Q^H S b
    require_full_rank(reduced)
    return problem.deliver_solution(original_solution(reduced.rows, reduced.solution()))
