"""A solve by the fold, which takes any matrix or batch, and cannot fail."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import ops
from ..factors.choice import SMALL_WORK, native_op_pays
from ..factors.factor import growth_of, norms
from ..factors.fold import Triangle, fold, in_units, with_ridge
from ..factors.rank import doubtful_growth, rank_cutoff
from ..rows import ArrayRows, ResidualRows, Rows, require_finite, require_representable, to_host
from .least_norm import Part, Rule, measured, ranked, usual_limits
from .result import Solved

# A tree of triangles has up to ten times the forward error of one Householder QR, and a step of
# refinement takes it away. That matters only for an A of so many rows a column, with a growth this
# far above that of orthogonal columns. It gains only where the residual is at most so many eps for
# each root of a row, or causes at most this share of the error.
_TREE_ROWS, _BENIGN, _CONSISTENT, _GAIN = 8, 1.5, 16 * 2.0**-52, 0.01
# From so many columns, in float32 and in float64, the native op tries a Gram matrix first. Up to
# this growth, its error is 1/100 of float32's rounding, and its square 1/100 of float64's.
_GRAM_COLUMNS, _GRAM_GROWTH = (8, 24), 2e3

# Up to this many multiply-adds, a wide A is made a triangle of order n in less time than
# the Python of its dual takes.
_WIDE_WORK = 2**22
_DTYPES = (torch.float64, torch.float32, torch.complex128, torch.complex64)

# The triangle with the ridge, the x of full rank as it is returned, its squares, and the flags.
Folded = tuple[Triangle, Tensor, Tensor, Tensor]


@functools.lru_cache
def fold_rule(d: int, n: int, dtype: torch.dtype, exact: bool) -> tuple[float, ...]:
    """x is refined where growth > benign, and |r| < (noise + gain / growth) |x|. The last is the
    growth up to which a Gram matrix will do, unless R has to be `exact`."""
    wide = dtype.to_real() == torch.float64
    benign = _BENIGN * math.sqrt(n) if wide and d > _TREE_ROWS * n else math.inf
    by_gram = n >= _GRAM_COLUMNS[wide] and not (wide and exact)
    return benign, _CONSISTENT * math.sqrt(d), _GAIN, _GRAM_GROWTH * by_gram


def _in_torch(rows: Rows, plain: Triangle, doubtful: float, may_refine: bool) -> Folded:
    """What the native op does, for rows in blocks and for triangles that are too large for it."""
    whole, base = with_ridge(plain, rows.ridge), rows.zeros(rows.n, rows.m)
    rescaled = (whole.roots != 1).any(-1)
    flags = ops.RESCALED * rescaled + ops.NOT_FINITE * whole.roots.isinf().any(-1)
    if whole.R.shape[-2] < rows.n:
        squares = whole.tail.to(rows.dtype.to_real(), copy=True)
        return whole, base.to(rows.dtype), squares, flags + ops.DOUBTFUL
    R = whole.R.clone()  # which torch would copy for each solve, as it has gaps
    x, growth = whole.given(ops.substituted(R, whole.z)), growth_of(R, scale := norms(R))
    benign, noise, gain, _ = fold_rule(rows.d or 0, rows.n, rows.dtype, True)
    if may_refine and benign < math.inf:
        most = norms(x * scale.unsqueeze(-1)) * (noise + gain / growth).unsqueeze(-1)
        wanted = ((growth > benign) & (growth < doubtful) & ~rescaled).unsqueeze(-1)
        (base,) = rows.agree(x.where((wanted & (whole.tail < most)).unsqueeze(-2), 0))
        if base.any():
            again = with_ridge(plain := fold(ResidualRows(rows, base)), rows.ridge, base)
            x = base + again.given(ops.substituted(again.R, again.z))
    x, roots = x.to(rows.dtype).contiguous(), plain.roots[..., rows.n :]
    left = torch.hypot(norms(plain.z - plain.R @ plain.given(x - base, -1)), plain.tail)
    flags += ops.DOUBTFUL * ~(growth <= doubtful) + ops.OVERFLOW * ~x.isfinite().all(-1).all(-1)
    return whole, x, (left * roots * roots).square().to(rows.dtype.to_real()), flags


def _of_full_rank(rows: Rows, rule: Rule, may_refine: bool) -> Folded:
    d, n, sizes = rows.d or 0, rows.n, (rows.n, rows.m, rows.dtype, rows.device)
    lacks_rows = d < n and rows.ridge is None
    native = d and (ops.folds_wide if lacks_rows else ops.can_fold)(*sizes)
    if not (native or lacks_rows) or not (block := rows.in_memory()):
        return _in_torch(rows, fold(rows), rule.doubtful, may_refine)
    if not native:  # the rows themselves are as short as their triangle
        T, roots = in_units(block)
        plain = Triangle(torch.nn.functional.pad(T, (0, 0, 0, 1)), roots, n)
        return _in_torch(rows, plain, rule.doubtful, may_refine)
    *refining, gram = fold_rule(d, n, rows.dtype, rule.rcond is not None)
    limits = rule.doubtful, *refining, gram * native_op_pays(rows)  # or one has been ruled out
    T, roots, x, squares, flags = ops.fold_solve(*block[1:], rows.ridge, limits)
    return Triangle(T, roots, n), x, squares, flags


def _cut(
    rows: Rows, rule: Rule, found: Folded, rank: Tensor, members: Any, doubtful: bool
) -> list[Part]:
    """Changes x, its squares and the rank of those members. Squares count only at full rank."""
    whole, x, squares, _ = found
    small = Triangle(whole.T[members], whole.roots[members], rows.n)
    cut = ranked(small, rule, doubtful)
    rank[members] = rows.n if cut is None else cut.rank
    if cut is None:
        return []
    short, roots = small.given(cut.x), small.roots[..., rows.n :]
    x[members] = short.to(x.dtype).where(cut.changed.unsqueeze(-2), x[members])
    if rule.coarse is not None:
        left = (measured(small, cut.x, rows.dtype)[0] * roots * roots).square()
        if rows.ridge is not None:
            left -= norms(rows.ridge[members].sqrt().unsqueeze(-1) * short) ** 2
        squares[members] = left.clamp_(min=0).to(squares.dtype).where(cut.changed, squares[members])
    return cut.parts


def solve_by_fold(
    rows: Rows, rule: Rule, may_refine: bool, wants_parts: bool, tried: Folded | None = None
) -> tuple[Solved, Triangle, list[Part], int]:
    """Also the triangle, the parts if they are wanted, and the flags of all members together.

    It goes on from `tried`, if the native ops have left that unfinished.
    """
    whole, x, squares, flags = found = tried or _of_full_rank(rows, rule, may_refine)
    (k, n), host, parts = whole.R.shape[-2:], flags.cpu().numpy(), list[Part]()
    seen = int(np.bitwise_or.reduce(host, None))
    if seen & ops.NOT_FINITE:
        require_finite(rows, whole.roots)
    roots = whole.roots[..., :n] if seen & ops.RESCALED else None
    if not seen & (ops.DOUBTFUL | ops.OVERFLOW) and rule.rcond is None and not rows.is_shared:
        return Solved(x, squares, whole.R, None, roots, None, roots is None), whole, parts, seen
    pending = (host & ops.DOUBTFUL != 0) | (rule.rcond is not None)
    # The native op has one cut-off, and `rcond` only on a CPU. A rank of -1 says that it failed.
    suits = rule.coarse is None if rule.rcond is None else x.is_cpu
    suits = suits and (k == n or x.is_cpu) and not (wants_parts or rows.is_shared or tried)
    if suits and ops.can_shorten(n, rows.m, rows.dtype, rows.device):
        limits = rule.cutoff, *usual_limits(rows.dtype), rule.rcond or 0.0
        rank = ops.shorten(whole.T, flags.int(), x, limits)
        pending = (host := rank.cpu().numpy()) < 0
        least, is_checked = host.min(), not pending.any()
    else:
        rank, is_checked = flags.new_full(rows.batch, k, dtype=torch.int64), False
    if k and pending.any():
        members = ... if wants_parts or pending.all() else torch.from_numpy(pending).nonzero()[:, 0]
        parts = _cut(rows, rule, found, rank, members, bool(seen & ops.DOUBTFUL))
    if not is_checked:
        x, squares, rank = rows.agree(x, squares, rank)
        finite, least = to_host(x.sum().isfinite(), rank.min())
        x = x if finite else require_representable(rows, x)
    is_plain = bool(least == n) and not parts and roots is None
    solved = Solved(x, squares, whole.R, None if least == n else rank.long(), roots, None, is_plain)
    return solved, whole, parts, seen


@functools.lru_cache
def _plain_rule(
    d: int, n: int, m: int, dtype: torch.dtype, device: torch.device
) -> tuple[float, ...]:
    """For the native op, or nothing if the problem is not one for the shortcut."""
    native = ops.can_shorten if d < n else ops.can_fold
    if not d or dtype not in _DTYPES or not native(n, m, dtype, device):
        return ()
    most = SMALL_WORK if d >= n else _WIDE_WORK / (4 if dtype.is_complex else 1)
    small = max(d, n) * n * (n + 2 * m) <= most
    if not (small if device.type == "cpu" else ops.fold_beats_gram(d, n, m, dtype, device)):
        return ()
    return doubtful_growth(n, rank_cutoff(n, dtype)), *fold_rule(d, n, dtype, False)


def solve_plain(A: Tensor, b: Tensor) -> Solved | None:
    """What the general path returns without options, where the native fold pays, or else None."""
    dense = A.layout == b.layout == torch.strided and A.ndim == 2 and 0 < b.ndim <= 2
    if not dense or A.dtype != b.dtype or A.device != b.device:
        return None
    (d, n), (height, m) = A.shape, (sides := b.unsqueeze(1) if b.ndim == 1 else b).shape
    if height != d or not (rule := _plain_rule(d, n, m, A.dtype, A.device)):
        return None
    T, roots, x, squares, flags = ops.fold_solve(A, sides, None, None, rule)
    R, seen = T.as_strided((n, n), (n + m, 1)), int(flags) & ~(ops.REFINED | ops.BY_GRAM)
    if not seen:
        return Solved(x, squares, R)
    if seen & ~ops.OVERFLOW == ops.DOUBTFUL and ops.can_shorten(n, m, A.dtype, A.device):
        rank = ops.shorten(T, flags, x, (rank_cutoff(n, A.dtype), *usual_limits(A.dtype), 0.0))
        if (found := int(rank)) >= 0:
            return Solved(x, squares, R, None if found == n else rank, is_plain=found == n)
    rows, tried = ArrayRows(A, sides, A.dtype, A.device), (Triangle(T, roots, n), x, squares, flags)
    return solve_by_fold(rows, Rule.of(rows, None), True, False, tried)[0] if d >= n else None
