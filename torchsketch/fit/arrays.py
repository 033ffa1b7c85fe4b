"""`lstsq` for arrays: a batch is solved at once, unless its members are large or share A."""

import functools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..inputs import converted, is_sparse, working_device
from ..rows.arrays import ArrayRows, BatchRows, member_name
from .calls import as_member, check_factor_fits
from .options import Options
from .problem import Problem
from .solve import solve
from .solved import Solved
from .wide import solve_wide

# A member with more elements is worth a choice of its own. A GPU needs more to be kept busy.
_LARGE_MEMBER = {"cpu": 2**18, "cuda": 2**24}
# Larger batches of arrays that need converting go member by member.
_CONVERTED_AT_ONCE = 2**27


def solve_arrays(problem: Problem, options: Options) -> Solved:
    batch = problem.batch()
    if not batch:
        return _solve_rows(problem.rows(), options)
    count, shapes = math.prod(batch), problem.batch_shapes()
    shared = count > 0 and all(math.prod(shape) == 1 for shape in (shapes[0], *shapes[2:]))
    if shared and options.report is None:
        try:
            return _solve_shared(problem, batch, options)
        except torch.linalg.LinAlgError:
            pass  # the members are solved again below, so that the error names one
    if _goes_apart(problem, count):
        solved = each_member(problem, functools.partial(solve_arrays, options=options))
        # The gradient of a batch needs one form for all its members.
        whole = solved.rank is None and problem.A.shape[-2] >= problem.A.shape[-1]
        whole &= problem.dtype == solved.R.dtype or (problem.ridge is None and not options.rcond)
        if whole or not options.for_gradient or not solved.x.numel() or not problem.A.shape[-2]:
            return solved
    solved = _solve_rows(problem.batch_rows(batch), options)
    unflattened = functools.partial(Tensor.unflatten, dim=0, sizes=batch)
    return solved if len(batch) == 1 else solved.mapped(unflattened, unflattened)


def _goes_apart(problem: Problem, count: int) -> bool:
    A, size = problem.A, math.prod(problem.A.shape[-2:])
    if is_sparse(A) or is_sparse(problem.b) or not count * size:
        return True
    ready = isinstance(A, Tensor) and A.dtype == problem.dtype
    large = size > _LARGE_MEMBER.get(problem.device.type, _LARGE_MEMBER["cpu"])
    return large or (not ready and count * size > _CONVERTED_AT_ONCE)


def _solve_rows(rows: ArrayRows | BatchRows, options: Options) -> Solved:
    if rows.is_sparse:
        check_factor_fits(min(rows.d or rows.n, rows.n), rows)
    return solve_wide(rows, options) if 0 < rows.d < rows.n else solve(rows, options)


def _solve_shared(problem: Problem, batch: tuple[int, ...], options: Options) -> Solved:
    """One matrix, with the columns of every member's b side by side."""
    (d, m), depth = problem.b.shape[-2:], len(batch)
    one = problem.member((0,) * depth)
    if math.prod(batch) > 1:
        b = converted(problem.b, problem.dtype, working_device(problem.device))
        one = one._replace(b=b.movedim(-2, 0).reshape(d, math.prod(batch) * m))

    def of_b(t: Tensor) -> Tensor:
        t = t.reshape(*t.shape[:-1], *batch, m)
        return t.movedim(0, -2) if t.ndim > depth + 1 else t

    return solve_arrays(one, options).mapped(lambda t: t.expand(*batch, *t.shape), of_b)


def each_member(problem: Problem, solver: Callable[[Problem], Solved]) -> Solved:
    batch = problem.batch()
    if not batch:
        return solver(problem)
    members = [
        as_member(member_name(i, batch), solver, problem.member(index))
        for i, index in enumerate(np.ndindex(*batch))
    ]
    n, m, device = problem.A.shape[-1], problem.b.shape[-1], working_device(problem.device)
    x = torch.empty(len(members), n, m, dtype=problem.dtype, device=device)
    k, width = (max((one.R.shape[i] for one in members), default=n) for i in (0, 1))
    R = x.new_zeros(len(members), k, width, dtype=torch.promote_types(x.dtype, torch.float64))
    squares, rank = x.real.new_empty(len(x), m), x.new_full((len(x),), n, dtype=torch.int64)
    of_A, of_b, ridge = (R.real.new_ones(len(x), size) for size in (width, m, width))
    for i, one in enumerate(members):
        x[i], squares[i], R[i, : len(one.R), : one.R.shape[1]] = one.x, one.squares, one.R
        rank[i], ridge[i] = (
            n if one.rank is None else one.rank,
            0 if one.ridge is None else one.ridge,
        )
        if one.roots is not None:
            of_A[i, : one.R.shape[1]], of_b[i] = one.roots
    ranks, roots, ridges = (
        any(getattr(one, name) is not None for one in members)
        for name in ("rank", "roots", "ridge")
    )
    units = (of_A, of_b) if roots else None
    solved = Solved(x, squares, R, rank if ranks else None, units, (), ridge if ridges else None)
    unflattened = functools.partial(Tensor.unflatten, dim=0, sizes=batch)
    return solved.mapped(unflattened, unflattened)
