"""`lstsq` for arrays: a batch is solved at once, unless its members are large or share A."""

import contextlib
import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..inputs import converted, working_device
from .arguments import Options
from .problem import Problem, unflattened
from .result import Solved
from .solve import solve
from .wide import solve_wide

# A member with more elements is worth a choice of its own. A GPU needs more to be kept busy.
_LARGE_MEMBER, _LARGE_ON_CUDA = 2**18, 2**24
# Larger batches of arrays that need converting go member by member.
_CONVERTED_AT_ONCE = 2**27


def solve_arrays(problem: Problem, options: Options) -> Solved:
    if batch := problem.batch():
        A, (d, n), m = problem.A, problem.A.shape[-2:], problem.b.shape[-1]
        if not (count := math.prod(batch)):
            x = torch.empty(
                *batch, n, m, dtype=problem.dtype, device=working_device(problem.device)
            )
            return Solved(x, x.real.new_empty(*batch, m), x.new_empty(*batch, n, n))
        if options.report is None and math.prod(problem._replace(b=None).batch()) == 1:
            with contextlib.suppress(torch.linalg.LinAlgError):  # below, the error names its member
                return _solve_shared(problem, batch, options)
        ready = isinstance(A, Tensor) and A.dtype == problem.dtype
        large = d * n > (_LARGE_ON_CUDA if problem.device.type == "cuda" else _LARGE_MEMBER)
        if problem.is_sparse or large or (not ready and count * d * n > _CONVERTED_AT_ONCE):
            return each_member(problem, functools.partial(solve_arrays, options=options))
    rows = problem.rows()
    solved = solve_wide(rows, options) if 0 < rows.d < rows.n else None
    return unflattened(solved or solve(rows, options), batch)


def _solve_shared(problem: Problem, batch: tuple[int, ...], options: Options) -> Solved:
    """One matrix, with the columns of every member's b side by side."""
    (d, m), one = problem.b.shape[-2:], problem.member((0,) * len(batch))
    if math.prod(batch) > 1:
        b = converted(problem.b, problem.dtype, working_device(problem.device))
        one = one._replace(b=b.movedim(-2, 0).reshape(d, math.prod(batch) * m))
    x, squares, *of_A = solve_arrays(one, options)
    x = x.reshape(len(x), *batch, m).movedim(0, -2).contiguous()
    expanded = (t.expand(*batch, *t.shape) if isinstance(t, Tensor) else t for t in of_A)
    return Solved._make([x, squares.reshape(*batch, m), *expanded])


def each_member(problem: Problem, solver: Callable[[Problem], Solved]) -> Solved:
    fills = 0, 0, 0, problem.A.shape[-1], 1, 0  # a missing rank is n, and a missing root 1
    return Solved(*problem.each(lambda member: solver(member)[:-1], fills))
