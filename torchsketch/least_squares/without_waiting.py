"""The routes of `lstsq_ex`: a solve at full rank that never waits for a GPU.

On a GPU every step follows from the shapes alone. A CPU may look at the data, which costs nothing.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..factors.columns import ColumnScale, norms, unit_columns, unit_columns_and_norms
from ..factors.condition import inverse_norm_of
from ..factors.gram import Gram
from ..factors.gram_guard import GramGuard
from ..factors.preconditioner import DEFAULT_NNZ, good_inverse_norm
from ..factors.rank import RankRule
from ..factors.summary import Form, summarise
from ..factors.tsqr import Triangle, householder_tree, scaled_copy, with_ridge
from ..plan import Route, Task, plan_without_waiting, sketch_size
from ..rows import ArrayRows, BatchRows, Block, Rows, joined, tall_product, widened
from ..sketches import SparseSign
from .by_kernel import refine_flagged_, run_kernel, solve_limits
from .by_tensor_gram import solve_at_full_rank
from .wide import SortedQR

# The later ones make up for the rounding that a large column of a wide A leaves in small ones.
_WIDE_STEPS = 3
# Up to so many columns, the norm of the inverse is a fair bound on the condition number.
_FAIR_BOUND_COLUMNS = 32
# The bits of `info`.
_INFO_BITS = ops.DOUBTFUL | ops.NOT_FINITE | ops.OVERFLOW


class Unchecked(NamedTuple):
    x: Tensor
    info: Tensor
    R: Tensor  # of A with its ridge, or in the dual of A^H
    sqrt_scale: Tensor  # of the columns that R is of, and then of those of b


def solve_without_waiting(rows: Rows, task: Task) -> Unchecked:
    rule = _rule_for(rows)
    route = plan_without_waiting(task).routes[0]
    with ops.full_precision(rows.device):
        match route:
            case Route.NATIVE_GRAM | Route.NATIVE_TSQR:
                return _by_kernel(rows, rule, tries_gram=route is Route.NATIVE_GRAM)
            case Route.TENSOR_GRAM:
                return _by_tensor_gram(rows, rule)
            case Route.GRAM_SUMMARY:
                return _by_gram_summary(rows, rule)
            case Route.SKETCHED_CHOLQR_64:
                return _by_sketch(rows, rule)
            case Route.DUAL:
                return _by_dual(rows, rule)
            case _:
                return _by_tsqr(rows, rule)


def _rule_for(rows: Rows) -> RankRule:
    """That of `lstsq`, for which a ridge of zeros is none."""
    ridge = rows.ridge
    has_ridge = ridge is not None and (not ridge.is_cpu or bool(ridge.any()))
    rule = RankRule.of(rows.n, rows.dtype, has_ridge)
    return rule.with_cutoff(rule.cutoff)


def _may_be_cut(rule: RankRule, R: Tensor, *, has_unit_columns: bool = False) -> Tensor:
    """For each member. It is true wherever the rule cuts, and seldom elsewhere."""
    ones = R.real.new_ones(R.shape[-1]) if has_unit_columns else None
    is_doubtful = ~(inverse_norm_of(R, ones) <= rule.clear_inverse_norm)
    # That bound may be n times too high, which only the cut-off of float32 cannot afford.
    if R.is_cpu or rule.cutoff > torch.finfo(torch.float32).eps:
        return _confirmed(rule, R, is_doubtful, has_unit_columns)
    return is_doubtful


def _confirmed(rule: RankRule, R: Tensor, is_doubtful: Tensor, has_unit_columns: bool) -> Tensor:
    def is_near_cutoff(R: Tensor) -> Tensor:
        return rule.is_near_cutoff(R if has_unit_columns else unit_columns(R))

    if not R.is_cpu:
        return is_doubtful & is_near_cutoff(R)
    if not is_doubtful.any():
        return is_doubtful
    return is_doubtful.masked_scatter(is_doubtful, is_near_cutoff(R[is_doubtful]))


def _unchecked(
    rows: Rows, x: Tensor, lacks_rank: Tensor, R: Tensor, scale: ColumnScale
) -> Unchecked:
    x = x.to(rows.dtype).contiguous()
    info = ops.DOUBTFUL * lacks_rank.int()
    info.add_(scale.sqrt.amax(-1) == math.inf, alpha=ops.NOT_FINITE)
    info.add_((x * 0).sum((-2, -1)).isnan(), alpha=ops.OVERFLOW)
    return Unchecked(x, info, R, scale.sqrt)


def _by_kernel(rows: Rows, rule: RankRule, *, tries_gram: bool) -> Unchecked:
    block = rows.whole()
    limits = solve_limits(rows.d or 0, rule, tries_gram=tries_gram)
    found = run_kernel(block, rows.ridge, limits)
    if limits.benign_inverse_norm < math.inf:
        refine_flagged_(block, rows.ridge, found)
    triangle, x, _, flags = found
    info = flags & _INFO_BITS
    if info.is_cpu and info.any():  # a GPU's kernel has few columns, and so a fair bound
        lacks_rank = _confirmed(rule, triangle.R, info & ops.DOUBTFUL != 0, False)
        info = info & ~ops.DOUBTFUL | ops.DOUBTFUL * lacks_rank.int()
    return Unchecked(x, info, triangle.R, triangle.scale.sqrt)


def _by_tensor_gram(rows: Rows, rule: RankRule) -> Unchecked:
    rows, fourth_root = _with_unit_weights(rows)
    triangle, x, _, flags = solve_at_full_rank(rows, rule)
    R = triangle.R.contiguous()
    lacks_rank = flags & (ops.DOUBTFUL | ops.GRAM_FAILED) != 0
    if rows.n > _FAIR_BOUND_COLUMNS and rows.ridge is None:
        lacks_rank = _confirmed(rule, R, lacks_rank, False) | (flags & ops.GRAM_FAILED != 0)
    info = (flags & (ops.NOT_FINITE | ops.OVERFLOW)).add_(lacks_rank, alpha=ops.DOUBTFUL)
    sqrt_scale = triangle.scale.sqrt
    return Unchecked(x, info, R, sqrt_scale if fourth_root is None else sqrt_scale * fourth_root)


def _with_unit_weights(rows: Rows) -> tuple[Rows, Tensor | None]:
    """The same problem with no weight or penalty above 1, so that its squares stay in range.

    Also the fourth root of what they were divided by, if there are weights.
    """
    if not rows.has_weights:
        return rows, None
    block = next(rows.stored_blocks())
    if block.height != rows.d:
        block = rows.whole()
    assert block.weights is not None
    largest = block.weights.amax(-1, keepdim=True)
    if rows.ridge is not None:
        largest = largest.maximum(rows.ridge.amax(-1, keepdim=True))
    largest = largest.where(largest > 0, 1)
    ridge = None if rows.ridge is None else rows.ridge / largest
    scaled = block._replace(weights=block.weights / largest)
    fourth_root = largest**0.25
    if rows.batch:
        return BatchRows(scaled, ridge, rows.batch), fourth_root
    return ArrayRows(block.A, block.b, rows.dtype, rows.device, scaled.weights, ridge), fourth_root


def _by_gram_summary(rows: Rows, rule: RankRule) -> Unchecked:
    ridge = rows.ridge
    if ridge is not None and not (ridge >= 0).all():  # only a CPU comes here with a ridge
        return _by_tsqr(rows, rule)
    guard = GramGuard(ridge) if rows.device.type == "cpu" else None
    scatter = summarise(widened(rows), Form.GRAM, guard=guard).scatter
    if not isinstance(scatter, Gram):
        return _from_triangle(rows, rule, with_ridge(scatter, ridge))
    triangle, failed = scatter.cholesky(ridge)
    R = triangle.R.clone()  # which torch would copy for each solve, as it has gaps
    x = ops.solve_triangular(R, triangle.z)
    return _unchecked(rows, x, failed | _may_be_cut(rule, R), R, triangle.scale)


def _from_triangle(rows: Rows, rule: RankRule, triangle: Triangle) -> Unchecked:
    lacks_rank = _may_be_cut(rule, triangle.R)
    return _unchecked(rows, triangle.solution(), lacks_rank, triangle.R, triangle.scale)


def _with_ridge_rows(rows: Rows) -> tuple[Tensor, ColumnScale]:
    """A scaled copy of [A b] in float64, below the rows of the ridge."""
    block = rows.whole()
    if rows.ridge is not None:
        A, b = block.A, block.b
        identity = torch.eye(rows.n, dtype=A.dtype, device=A.device).expand(*rows.batch, -1, -1)
        block = joined(
            [Block(identity, b.new_zeros(*rows.batch, rows.n, rows.m), rows.ridge), block]
        )
    return scaled_copy(block, may_wait=False)


def _by_tsqr(rows: Rows, rule: RankRule) -> Unchecked:
    M, scale = _with_ridge_rows(rows)
    return _from_triangle(rows, rule, Triangle(householder_tree(M, rows.n), scale, rows.n))


def _by_sketch(rows: Rows, rule: RankRule) -> Unchecked:
    """The paper's Algorithm 5, started from the sketched solution R0^-1 z0."""
    n = rows.n
    M, scale = _with_ridge_rows(rows)
    S = SparseSign(M.shape[-2], sketch_size(n), DEFAULT_NNZ)
    sketched = Triangle(householder_tree(S(M), n), scale, n)
    R0 = sketched.R
    z0 = sketched.z
    Q0 = ops.solve_triangular(R0, M[..., :n], left=False)
    R1, info = torch.linalg.cholesky_ex(tall_product(Q0, Q0), upper=True)
    residual = M[..., n:] - Q0 @ z0
    y = ops.solve_triangular(R1.mH, tall_product(Q0, residual), upper=False)
    x = ops.solve_triangular(R0, z0 + ops.solve_triangular(R1, y))
    R = R1 @ R0
    sketch_held = (info == 0) & (inverse_norm_of(R1) <= good_inverse_norm(n))
    lacks_rank = _may_be_cut(rule, R).where(sketch_held, True)
    return _unchecked(rows, scale.undo_on_solution(x), lacks_rank, R, scale)


def _by_dual(rows: Rows, rule: RankRule) -> Unchecked:
    """The shortest [x; s] with A x + sqrt(ridge) s = b, by the QR of the adjoint."""
    A, b, _, _ = rows.whole().weighted(rows.wide)
    d = A.shape[-2]
    augmented = A
    if rows.ridge is not None:
        augmented = torch.cat([A, torch.diag_embed(rows.ridge[..., :d].sqrt())], -1)
    M, scale = scaled_copy(Block.of_matrix(augmented.mH), may_wait=False)
    scaled_b = scale.apply(b.mT).mT
    qr = SortedQR.of(M)
    R = qr.r_factor()
    x = M.new_zeros(*M.shape[:-1], rows.m)
    for _ in range(_WIDE_STEPS):
        x += qr.q_times(ops.solve_triangular(R.mH, scaled_b - M.mH @ x, upper=False))

    row_norms = norms(R)
    inverse_norm = inverse_norm_of(R, row_norms)  # for rows of unit norm
    lacks_rank = ~(inverse_norm <= 1 / rule.cutoff)
    if rows.ridge is None and not _is_surely_of_full_rank(rule, A, scale, row_norms, inverse_norm):
        unit_A, _ = unit_columns_and_norms(A)
        R_of_unit_A = ops.torch_qr(unit_A.mH, "r").R
        lacks_rank |= _may_be_cut(rule, R_of_unit_A, has_unit_columns=True)
    marked = ColumnScale(scale.sqrt.where(b.isfinite().all(-1), math.inf))
    return _unchecked(rows, x[..., : rows.n, :], lacks_rank, R, marked)


def _is_surely_of_full_rank(
    rule: RankRule, A: Tensor, scale: ColumnScale, row_norms: Tensor, inverse_norm: Tensor
) -> bool:
    """For a wide A, by a bound that saves a CPU the QR of its unit columns."""
    if not A.is_cpu or scale.is_used().any():
        return False
    # With unit columns, 1 / sigma_min is at most that of A times the largest norm of a column.
    bound = inverse_norm / row_norms.amin(-1) * norms(A).amax(-1)
    return bool((bound <= rule.clear_inverse_norm).all())
