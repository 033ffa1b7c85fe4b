"""The common case for all members of a batch at once: Gram matrix, Cholesky and refinement."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..factors.factor import USABLE
from ..factors.gram import by_gram
from ..rows.arrays import BatchRows
from ..rows.base import Rows
from ..rows.derived import widened
from ..rows.passes import passable, residual_sums
from ..rows.scaling import are_in_range
from .refinement import judge, squares_after, step_from

_PASSES = 3
_NATIVE_COLUMNS = 96
_NATIVE_SIDES = 32


class Together(NamedTuple):
    x: Tensor
    squares: Tensor
    R: Tensor
    passes: np.ndarray  # 0 for a member that needs more than this, and has to go alone


def is_native(n: int, m: int, dtype: torch.dtype) -> bool:
    """Whether, on a CPU, one op does it all."""
    return n <= _NATIVE_COLUMNS and m <= _NATIVE_SIDES and not dtype.is_complex


def solve_together(A: Tensor, b: Tensor, weights: Tensor | None, ridge: Tensor | None) -> Together:
    """A is (count, d, n), b (count, d, m), weights (count, d) and ridge (count or 1, n)."""
    if (
        A.is_cpu
        and is_native(A.shape[2], b.shape[2], A.dtype)
        and (ridge is None or len(ridge) == 1)
    ):
        shared = None if ridge is None else ridge[0]
        with torch._C._AutoDispatchBelowAutograd():  # nothing here has a gradient to refuse
            x, squares, R, passes = torch.ops.sketch._small_solve.default(A, b, weights, shared)
        return Together(x, squares, R, passes.numpy())
    rows: Rows = BatchRows(A, b, weights, ridge)
    return _in_torch(widened(rows) if A.is_cpu else rows, b)


def _in_torch(rows: Rows, b: Tensor) -> Together:
    start = by_gram(rows)
    assert start.sums is not None
    factor = start.factor
    x = factor.unwhiten(factor.whiten(start.sums.gradient))
    for count in range(2, _PASSES + 1):
        x = passable(rows, x)
        step = step_from(rows, factor, x, residual_sums(rows, x))
        measures, growth, contraction, sizes, nonzero = rows.verdict(
            step.measures, *start.evidence(), b.any(1)
        )
        sizes[:, rows.n :][nonzero == 0] = 1
        usable = (contraction <= USABLE) & are_in_range(rows, sizes).all(1)
        verdict = judge(rows, measures, growth[:, None], contraction[:, None])
        done = usable & (verdict.settled & verdict.accurate).all(1)
        if (done == usable).all() or count == _PASSES:
            break
        x = step.target
    x, squares = squares_after(rows, factor, step, True)
    return Together(x.to(rows.dtype), squares.to(rows.dtype.to_real()), factor.R, count * done)
