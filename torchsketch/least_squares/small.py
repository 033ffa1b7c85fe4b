"""The shortcut for a plain call whose first route is one op: that op, without the Python around it.

It runs the same kernel with the same limits as `solve` would, and so gives the same bits.
"""

import functools

import torch
from torch import Tensor

from .. import ops
from ..factors.rank import RankRule
from ..plan import Route, Task, plan
from ..rows import ArrayRows
from .by_kernel import solve_limits
from .by_tensor_gram import finish, gram_limits
from .job import Options
from .rank.resolve import AtFullRank, resolve_rank
from .solve import solve
from .solved import Solved

_DTYPES = (torch.float64, torch.float32, torch.complex128, torch.complex64)
_NEEDS_A_LOOK = ops.DOUBTFUL | ops.NOT_FINITE | ops.OVERFLOW | ops.RESCALED
_GRAM_NEEDS_A_LOOK = _NEEDS_A_LOOK | ops.GRAM_FAILED | ops.CLOSE_FIT


@functools.lru_cache
def _limits(
    d: int, n: int, m: int, dtype: torch.dtype, device: torch.device
) -> ops.SolveLimits | None:
    """None unless the plan begins with a native route."""
    if dtype not in _DTYPES:
        return None
    first = plan(Task(d, n, m, dtype, device)).routes[0]
    if first not in (Route.NATIVE_GRAM, Route.NATIVE_TSQR):
        return None
    return solve_limits(d, RankRule.of(n, dtype), tries_gram=first is Route.NATIVE_GRAM)


def solve_by_shortcut(A: Tensor, b: Tensor) -> Solved | None:
    """For tensors with no options. None leaves them, and any errors in them, to the general way."""
    if A.layout != torch.strided or b.layout != torch.strided:
        return None
    if A.ndim != 2 or b.ndim not in (1, 2) or A.dtype != b.dtype or A.device != b.device:
        return None
    if b.ndim == 1:
        b = b.unsqueeze(1)
    d, n = A.shape
    height, m = b.shape
    limits = _limits(d, n, m, A.dtype, A.device) if height == d else None
    if limits is None:
        return _by_tensor_gram(A, b) if height == d and A.is_cuda else None
    results = ops.tsqr_solve(A, b, None, None, limits)
    T, _, x, squares, flags = results
    solved = Solved(x, squares, T.as_strided((n, n), (n + m, 1)))  # T[:n, :n], in half the time
    if A.is_cuda:
        solved = solved.with_constants(d)
    raised = int(flags)
    if raised & ops.REFINED:
        ops.tsqr_refine_(A, b, None, None, x, squares, flags)
    if not raised & _NEEDS_A_LOOK:
        return solved
    found = AtFullRank.of_kernel(results)
    return resolve_rank(ArrayRows(A, b, A.dtype, A.device), RankRule.of(n, A.dtype), found)


@functools.lru_cache
def _gram_options(
    d: int, n: int, m: int, device: torch.device
) -> tuple[ops.Method, ops.GramLimits] | None:
    """For float32. None unless the plan begins with TENSOR_GRAM, and its kernel does the solve."""
    dtype = torch.float32
    if plan(Task(d, n, m, dtype, device)).routes[0] is not Route.TENSOR_GRAM:
        return None
    if not ops.has_gram_solve(n, m, dtype, device):
        return None
    method = ops.method_for(d, n, m, dtype, device)
    return method, gram_limits(RankRule.of(n, dtype), method)


def _by_tensor_gram(A: Tensor, b: Tensor) -> Solved | None:
    d, n = A.shape
    options = _gram_options(d, n, b.shape[1], A.device) if A.dtype == torch.float32 else None
    if options is None or not ops.is_gram_trusted(A.device):
        return None
    results = ops.gram_solve(A, b, None, None, *options)
    T, _, x, squares, flags = results
    solved = Solved(x, squares, T[:n, :n]).with_constants(d)
    if not int(flags) & _GRAM_NEEDS_A_LOOK:
        return solved
    found = AtFullRank.of_kernel(results)
    rows = ArrayRows(A, b, A.dtype, A.device)
    finished = finish(rows, RankRule.of(n, A.dtype), found)
    return finished or solve(rows, Options(), failed=Route.TENSOR_GRAM)
