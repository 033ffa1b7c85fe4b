"""The route TENSOR_GRAM: Cholesky's method on a Gram matrix from a GPU's tensor cores.

That is backward stable for float32 and half data, in one pass. float64 data takes a second, for one
step of refinement. The host waits once for the flags, and for float64 once before, for a sample.
"""

import math

import numpy as np
import torch

from .. import ops
from ..factors.gram import Gram, close_fit_share, gram_noise
from ..factors.gram_guard import resolved_inverse_norm
from ..factors.rank import RankRule
from ..plan import sample_size
from ..rows import Rows, widened
from .by_kernel import GRAM_INVERSE_NORM
from .job import Job
from .rank.resolve import AtFullRank, resolve_rank, substitute
from .refinement import squares_after_step
from .report import NORMAL_EQUATIONS, with_findings
from .solved import Solved

# The least square of unit columns has to be so many times the rounding of their Gram matrix.
_ABOVE_NOISE = 4
# A sample of the rows has a larger norm of the inverse than all of them, by about this factor.
_SAMPLE_MARGIN = 1.2


def solve_by_tensor_gram(job: Job) -> Solved | None:
    """None unless it holds for every member."""
    rows, rule, _ = job
    if not ops.is_single(rows.dtype) and not _sample_suits(rows):
        return None
    solved = finish(rows, rule, solve_at_full_rank(rows, rule))
    return None if solved is None else with_findings(job, solved, NORMAL_EQUATIONS)


def finish(rows: Rows, rule: RankRule, found: AtFullRank) -> Solved | None:
    """Waits for the flags, and does what they ask."""
    flags = found.flags.cpu().numpy()
    any_flags = int(np.bitwise_or.reduce(flags, None))
    if any_flags & ops.GRAM_FAILED:
        return None
    if not ops.is_single(rows.dtype):
        return resolve_rank(rows, rule, _refined(rows, found), flags)
    solved = resolve_rank(rows, rule, found, flags)
    if any_flags & ops.CLOSE_FIT and solved.rank is None:  # its residuals need a pass anyway
        return _with_close_fit(widened(rows), found, solved)
    return solved


def _with_close_fit(rows: Rows, found: AtFullRank, solved: Solved) -> Solved:
    _, x, squares, _ = _refined(rows, found)
    # Three bytes leave R too coarse to update such residuals. A read is cheap beside their product.
    if ops.method_for(rows.d or 0, rows.n, rows.m, rows.dtype, rows.device) is ops.Method.SLICES:
        squares = rows.residuals(x.to(rows.wide)).squares.to(squares.dtype)
    return solved._replace(x=x, squares=squares)


def _sample_suits(rows: Rows) -> bool:
    """float64 data is often too ill-conditioned for this route, which need not cost it a pass."""
    if not ops.is_gram_trusted(rows.device):
        return False
    count = sample_size(rows.n)
    if rows.batch or (rows.d or 0) < 2 * count:
        return True
    A, b, weights, _ = rows.sample(count)
    limits = ops.GramLimits(math.inf, _SAMPLE_MARGIN * GRAM_INVERSE_NORM, 0.0, 0.0)
    ridge = None if rows.ridge is None else rows.ridge * (len(A) / (rows.d or 1))
    *_, flags = ops.gram_solve(A, b, weights, ridge, ops.Method.DOUBLES, limits)
    return not int(flags) & ops.GRAM_FAILED


def solve_at_full_rank(rows: Rows, rule: RankRule) -> AtFullRank:
    """It does not wait."""
    method = ops.method_for(rows.d or 0, rows.n, rows.m, rows.dtype, rows.device)
    limits = gram_limits(rule, method)
    blocks = rows.stored_blocks()
    first = next(blocks)
    fits = first.height == rows.d and ops.has_gram_solve(rows.n, rows.m, rows.dtype, rows.device)
    if not (fits and ops.is_gram_trusted(rows.device)):
        gram = Gram.of(first, rows.wide, may_round=True)
        for block in blocks:
            gram.add_(Gram.of(block, rows.wide, may_round=True))
        return _by_torch(rows, gram, limits)
    A, b, weights, _ = first
    return AtFullRank.of_kernel(ops.gram_solve(A, b, weights, rows.ridge, method, limits))


def gram_limits(rule: RankRule, method: ops.Method) -> ops.GramLimits:
    if not ops.is_single(rule.dtype):  # a b that looks like zero may have underflowed
        return ops.GramLimits(rule.clear_inverse_norm, GRAM_INVERSE_NORM, 0.0, 1 / ops.GRAM_RANGE)
    if rule.coarse_cutoff is None:
        most = 1 / math.sqrt(_ABOVE_NOISE * gram_noise(rule.n))
    else:  # directions count that are too small for float32
        most = resolved_inverse_norm(rule.n)
    return ops.GramLimits(rule.clear_inverse_norm, most, close_fit_share(method), 0.0)


def _by_torch(rows: Rows, gram: Gram, limits: ops.GramLimits) -> AtFullRank:
    """What the kernel does, for more columns than that takes."""
    triangle, failed = gram.cholesky(rows.ridge)
    exact_x, column_norms, inverse_norm = substitute(rows, triangle)
    x = exact_x.to(rows.dtype).contiguous()
    rounded_x = x.to(rows.wide)
    squares = gram.squared_residuals(rounded_x)
    terms = torch.linalg.vector_norm(column_norms.unsqueeze(-1) * rounded_x, dim=-2).square_()

    is_finite = triangle.scale.is_finite()
    if rows.ridge is not None:
        is_finite &= ((rows.ridge >= 0) & (rows.ridge < math.inf)).all(-1)
    in_range = column_norms.log().abs_().amax(-1) <= math.log(ops.GRAM_RANGE) / 2
    if limits.least_squares_of_b:
        in_range &= (gram.b_squares >= limits.least_squares_of_b).all(-1)
    holds = is_finite & in_range & ~failed & (inverse_norm <= limits.most_inverse_norm)
    raised = {
        ops.DOUBTFUL: ~(inverse_norm <= limits.clear_inverse_norm),
        ops.NOT_FINITE: ~is_finite,
        ops.OVERFLOW: (x * 0).sum((-2, -1)).isnan(),
        ops.GRAM_FAILED: ~holds,
        ops.CLOSE_FIT: (squares < limits.close_fit * (gram.b_squares + terms)).any(-1),
    }
    flags = torch.full_like(failed, ops.BY_GRAM, dtype=torch.int32)
    for flag, is_raised in raised.items():
        flags.add_(is_raised, alpha=flag)
    return AtFullRank(triangle, x, squares.to(rows.dtype.to_real()), flags)


def _refined(rows: Rows, found: AtFullRank) -> AtFullRank:
    """One step of iterative refinement, with the residuals of x as it is returned."""
    x = found.x.to(rows.wide)
    R = found.triangle.R
    at_x = rows.residuals(x)
    descent = rows.penalised(x, at_x).gradient
    dx = ops.solve_by_cholesky(R, descent)
    refined = (x + dx).to(found.x.dtype).contiguous()
    if refined.dtype == dx.dtype:
        squares = squares_after_step(at_x, dx, descent, rows.ridge)
    else:  # the step was rounded
        s = refined - x
        squares = squares_after_step(at_x, s, R.mH @ (R @ s), rows.ridge)
    return found._replace(x=refined, squares=squares.to(found.squares.dtype))
