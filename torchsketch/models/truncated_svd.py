"""The leading singular values and vectors, to a tolerance."""

from typing import Any

from torch import Tensor

from ..fit.arguments import eager
from ..fit.problem import Problem
from ..inputs import is_dense_tensor
from ..ops.gradients import refusing, tracked
from ..sketches.arguments import resolve_seed
from ..solvers.svd import SVDResult, svd
from . import low_rank
from .operator import Operator

_NAME = "torchsketch.truncated_svd"
# With at most this many singular values for each that is wanted, torch finds them all sooner.
_VALUES_FOR_EACH = 3


@eager
def truncated_svd(A: Any, rank: int, *, tol: float = 1e-3, seed: int | None = 0) -> SVDResult:
    """The `rank` largest singular values S of A, of shape (..., d, n), and their vectors U and Vh.

    Each value is within `tol` of its own size, or within rounding of the largest. A is whatever
    `lstsq` takes. Where it has a lower rank, the values left are zero to rounding, and their
    vectors still orthonormal. `seed` is for the start of the iteration. There is no gradient.

    Equivalent to the first `rank` of `torch.linalg.svd(A, full_matrices=False)`.
    """
    seed, followed = resolve_seed(seed), tracked(_NAME, [A])
    problem = Problem.of_matrix(A).checked()
    matrix, device = problem.A, problem.device
    *batch, d, n = matrix.shape
    rank, tol = low_rank.checked_rank(rank, min(d, n)), low_rank.checked_tolerance(tol)
    most_are_wanted = is_dense_tensor(matrix) and min(d, n) <= _VALUES_FOR_EACH * rank
    if low_rank.is_small(d, n) or not all(batch) or most_are_wanted:
        U, S, Vh = svd(matrix, seed=seed)
        fields: tuple[Tensor, ...] = (
            U[..., :rank].clone(),
            S[..., :rank].clone(),
            Vh[..., :rank, :].clone(),
        )
    else:
        fields = problem.each(lambda member: _one(member, rank, tol, seed))
    return SVDResult(*refusing(_NAME, tuple(t.to(device) for t in fields), followed))


def _one(problem: Problem, rank: int, tol: float, seed: int) -> tuple[Tensor, ...]:
    rows, dtype = problem.rows(), problem.dtype
    found = low_rank.suits_gram(rows, rank) and low_rank.by_gram(rows, rows.gram()[0], rank, tol)
    if found:
        U, S, Vh = low_rank.projected(Operator(rows), found[1])
    else:
        U, S, Vh = low_rank.by_iteration(Operator(rows), rank, tol, seed)
    return U.to(dtype).resolve_conj(), S.to(dtype.to_real()), Vh.to(dtype).resolve_conj()
