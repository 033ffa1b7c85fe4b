"""The routes NATIVE_GRAM and NATIVE_TSQR: one kernel factorises, solves and refines."""

import math

from torch import Tensor

from .. import ops
from ..factors.rank import RankRule
from ..rows import Block
from .job import Job
from .rank.resolve import AtFullRank, resolve_rank
from .report import householder_name, with_findings
from .solved import Solved

# A tree of triangles has up to ten times the forward error of one Householder QR, and a step of
# refinement takes that away. With unit columns and g = |R^-1|_F, float64 data is refined where
#     d > _TREE_HEIGHT n,
_TREE_HEIGHT = 8
#     g > _BENIGN sqrt(n), since orthogonal columns have g = sqrt(n), and
_BENIGN = 1.5
#     |r| < (_CONSISTENT sqrt(d) + _RESIDUAL_SHARE / g) |x|. A larger r causes more error itself.
_CONSISTENT = 16 * 2.0**-52
_RESIDUAL_SHARE = 0.01
# g <= this: the error of a Gram matrix, eps64 g^2, is 1/100 of float32's rounding, and its square
# is 1/100 of float64's.
GRAM_INVERSE_NORM = 2e3


def solve_limits(d: int, rule: RankRule, *, tries_gram: bool = False) -> ops.SolveLimits:
    may_refine = not ops.is_single(rule.dtype) and d > _TREE_HEIGHT * rule.n
    return ops.SolveLimits(
        clear_inverse_norm=rule.clear_inverse_norm,
        benign_inverse_norm=_BENIGN * math.sqrt(rule.n) if may_refine else math.inf,
        consistent_residual=_CONSISTENT * math.sqrt(d),
        residual_error_share=_RESIDUAL_SHARE,
        gram_inverse_norm=GRAM_INVERSE_NORM if tries_gram else 0.0,
    )


def run_kernel(block: Block, ridge: Tensor | None, limits: ops.SolveLimits) -> AtFullRank:
    """Members for which the Gram matrix does not hold go on to TSQR in the same call."""
    A, b, weights, _ = block
    return AtFullRank.of_kernel(ops.tsqr_solve(A, b, weights, ridge, limits))


def refine_flagged_(block: Block, ridge: Tensor | None, found: AtFullRank) -> None:
    A, b, weights, _ = block
    ops.tsqr_refine_(A, b, weights, ridge, found.x, found.squares, found.flags)


def solve_by_kernel(job: Job, *, tries_gram: bool) -> Solved:
    rows, rule, _ = job
    block = rows.whole()
    found = run_kernel(block, rows.ridge, solve_limits(rows.d or 0, rule, tries_gram=tries_gram))
    flags = found.flags.cpu().numpy()
    if (flags & ops.REFINED).any():
        refine_flagged_(block, rows.ridge, found)
    solved = resolve_rank(rows, rule, found, flags)
    return with_findings(job, solved, householder_name(rows), found.triangle, found.flags)
