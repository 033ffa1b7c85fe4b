"""The leading singular values and vectors, to a tolerance."""

from typing import Any

import torch

from ..inputs import is_dense_tensor
from ..ops import eager, inputs_needing_grad, raise_on_backward
from ..rows import Problem, naming_columns, stacked, widened
from ..sketches import resolve_seed
from ..solvers.svd import SVDResult, svd
from ..tables import column_names
from .low_rank.by_gram import leading_by_gram
from .low_rank.given_operator import GivenOperator, is_operator
from .low_rank.methods import (
    PRODUCT_ROUNDING,
    are_most_wanted,
    is_small,
    signs_of,
    svd_by_iteration,
    svd_from_vectors,
    svd_of_rows,
)
from .low_rank.operator import Operator
from .low_rank.spread import spread_of
from .low_rank.wanted import Wanted

_NAME = "torchsketch.truncated_svd"
# An iteration would apply an operator to more columns than this.
_FEW_COLUMNS = 48


@eager
def truncated_svd(
    A: Any,
    rank: int | None = None,
    *,
    energy: float | None = None,
    tol: float = 1e-3,
    seed: int | None = 0,
) -> SVDResult:
    """The `rank` largest singular values S of A, of shape (..., d, n), and their vectors U and Vh.

    `energy`, such as 0.9, asks instead for the fewest that hold that share of the squared norm.

    Each value is within `tol` of its own size, or within rounding of the largest. A is whatever
    `lstsq` takes, or a linear operator. Where it has a lower rank, the values left are zero to
    rounding, and their vectors still orthonormal. The largest entry of each row of Vh is positive.
    `seed` is for the start of the iteration. There is no gradient.

    Equivalent to the first `rank` of `torch.linalg.svd(A, full_matrices=False)`.
    """
    seed = resolve_seed(seed)
    needing_grad = inputs_needing_grad(_NAME, [A])
    if is_operator(A):
        operator = GivenOperator(A)
        wanted = Wanted.checked(rank, energy, tol, min(operator.shape))
        U, S, Vh = _of_operator(operator, wanted, seed)
        dtype, device = operator.dtype, operator.device
    else:
        problem = Problem.of_matrix(A).checked()
        wanted = Wanted.checked(rank, energy, tol, min(problem.A.shape[-2:]))
        with naming_columns(A=column_names(A)):
            U, S, Vh = _of_matrices(problem, wanted, seed)
        dtype, device = problem.dtype, problem.device
    signs = signs_of(Vh)
    factors = (U * signs.mT).to(dtype), S.to(dtype.to_real()), (Vh * signs.conj()).to(dtype)
    fields = tuple(t.to(device, copy=t is S).contiguous() for t in factors)
    return SVDResult(*raise_on_backward(_NAME, fields, needing_grad))


def _of_operator(A: GivenOperator, wanted: Wanted, seed: int) -> SVDResult:
    if wanted.energy is not None:
        raise ValueError(
            "an energy needs the norm of A, which an operator does not tell; give a rank"
        )
    if min(A.shape) <= _FEW_COLUMNS or are_most_wanted(*A.shape, wanted):
        return _by_full_svd(Problem.of_matrix(A.dense()), wanted, seed)
    found = svd_by_iteration(A, wanted, 0.0, seed)
    assert found is not None
    return found


def _of_matrices(problem: Problem, wanted: Wanted, seed: int) -> SVDResult:
    *batch, d, n = problem.A.shape
    if is_small(d, n) or not all(batch):
        return _by_full_svd(problem, wanted, seed)
    members = problem.for_each_member(lambda member: _of_member(member, wanted, seed))
    ranks = {len(member.S) for member in members}
    if len(ranks) > 1:  # all get as many as the member that needs most
        return _of_matrices(problem, Wanted(max(ranks), None, wanted.tol), seed)
    return SVDResult._make(stacked(parts, problem.batch()) for parts in zip(*members, strict=True))


def _by_full_svd(problem: Problem, wanted: Wanted, seed: int) -> SVDResult:
    U, S, Vh = svd(problem.A, seed=seed)
    squares = (S.double() / S[..., :1]).nan_to_num().square()
    rank = wanted.rank_among(squares, squares.sum(-1, keepdim=True), torch.finfo(S.dtype).eps)
    return SVDResult(U[..., :rank], S[..., :rank], Vh[..., :rank, :])


def _of_member(problem: Problem, wanted: Wanted, seed: int) -> SVDResult:
    rows = problem.rows()
    leading = leading_by_gram(rows, wanted, centres=False)
    if leading is not None:
        A = Operator(widened(rows) if wanted.tol < PRODUCT_ROUNDING * rows.eps else rows)
        return svd_from_vectors(A, leading.spectrum.V)
    found = None
    d, n = problem.A.shape
    if not (is_dense_tensor(problem.A) and are_most_wanted(d, n, wanted)):
        norm = 0.0 if wanted.energy is None else float(spread_of(rows, centres=False).norm)
        found = svd_of_rows(rows, Operator, wanted, norm, seed)
    return found or _by_full_svd(problem, wanted, seed)
