"""A solve by the fold, which takes any matrix or batch, and cannot fail."""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..factors.factor import growth_of, norms
from ..factors.fold import Triangle, fold, in_units, with_ridge
from ..ops import factorise
from ..ops.factorise import DOUBTFUL, NOT_FINITE, OVERFLOW, RESCALED
from ..rows.base import Rows, to_host
from ..rows.derived import ResidualRows
from ..rows.scaling import require_finite, require_representable, unit_ratios
from .least_norm import usual_limits
from .rank import Rule, ranked
from .solved import Solved

# A tree of triangles has up to ten times the forward error of one Householder QR, and a step of
# refinement takes it away. That matters only for an A of so many rows a column, with a growth this
# far above that of orthogonal columns. It gains only where the residual is at most so many eps for
# each root of a row, or causes at most this share of the error.
_TREE_ROWS, _BENIGN, _CONSISTENT, _GAIN = 8, 1.5, 16, 0.01
_EPS = 2.0**-52
# From so many columns, in float32 and in float64, the native op tries a Gram matrix first. Up to
# this growth, its error is 1/100 of float32's rounding, and its square 1/100 of float64's.
_GRAM_COLUMNS, _GRAM_GROWTH = (8, 24), 2e3


class Folded(NamedTuple):
    whole: Triangle  # with the ridge
    x: Tensor  # for full rank, as it is returned
    squares: Tensor
    flags: Tensor


@functools.lru_cache
def fold_rule(d: int, n: int, dtype: torch.dtype, exact: bool) -> tuple[float, ...]:
    """x is refined where growth > benign, and |r| < (noise + gain / growth) |x|. The last is the
    growth up to which a Gram matrix will do, unless R has to be `exact`."""
    wide = dtype.to_real() == torch.float64
    benign = _BENIGN * math.sqrt(n) if wide and d > _TREE_ROWS * n else math.inf
    by_gram = n >= _GRAM_COLUMNS[wide] and not (wide and exact)
    return benign, _CONSISTENT * _EPS * math.sqrt(d), _GAIN, _GRAM_GROWTH * by_gram


def _ratios(small: Triangle) -> Tensor:
    return unit_ratios(*small.split_roots)


def _substituted(small: Triangle) -> Tensor:
    ratios = _ratios(small)
    return factorise.substituted(small.R, small.z) * ratios * ratios


def _given_squares(small: Triangle, lengths: Tensor) -> Tensor:
    roots = small.roots[..., small.n :]
    return (lengths * roots * roots).square()


def _lacking_rows(rows: Rows, whole: Triangle) -> Folded:
    x = rows.zeros(rows.n, rows.m).to(rows.dtype)
    flags = (
        DOUBTFUL + RESCALED * (whole.roots != 1).any(-1) + NOT_FINITE * whole.roots.isinf().any(-1)
    )
    return Folded(whole, x, x.real[..., 0, :].clone(), flags)


def _in_torch(rows: Rows, doubtful: float, may_refine: bool) -> Folded:
    """What the native op does, for rows in blocks and for triangles that are too large for it."""
    plain = fold(rows)
    whole = with_ridge(plain, rows.ridge)
    if whole.R.shape[-2] < rows.n:
        return _lacking_rows(rows, whole)
    scale, x, base = norms(whole.R), _substituted(whole), rows.zeros(rows.n, rows.m)
    growth, rescaled = growth_of(whole.R, scale), (whole.roots != 1).any(-1)
    benign, noise, gain, _ = fold_rule(rows.d or 0, rows.n, rows.dtype, True)
    if may_refine and benign < math.inf:
        most = norms(x * scale.unsqueeze(-1)) * (noise + gain / growth).unsqueeze(-1)
        wanted = ((growth > benign) & (growth < doubtful) & ~rescaled).unsqueeze(-1)
        (base,) = rows.agree(x.where((wanted & (whole.tail < most)).unsqueeze(-2), 0))
        if base.any():
            plain = fold(ResidualRows(rows, base))
            x = base + _substituted(with_ridge(plain, rows.ridge, base))
    x, ratios = x.to(rows.dtype).contiguous(), _ratios(plain)
    left = norms(plain.z - plain.R @ ((x - base) / ratios / ratios))
    squares = _given_squares(plain, torch.hypot(left, plain.tail)).to(rows.dtype.to_real())
    flags = DOUBTFUL * ~(growth <= doubtful) + RESCALED * rescaled
    flags += NOT_FINITE * whole.roots.isinf().any(-1) + OVERFLOW * ~x.isfinite().all(-1).all(-1)
    return Folded(whole, x, squares, flags)


def folded(rows: Rows, rule: Rule, may_refine: bool) -> Folded:
    d, n = rows.d or 0, rows.n
    native = factorise.can_fold(n, rows.m, rows.dtype, rows.device)
    few_launches = factorise.can_shorten(n, rows.m, rows.dtype, rows.device)
    if 0 < d < n and rows.ridge is None and not few_launches and (block := rows.in_memory()):
        T, roots = in_units(block)  # the rows themselves are as short as their triangle
        return _lacking_rows(rows, Triangle(torch.nn.functional.pad(T, (0, 0, 0, 1)), roots, n))
    if not native or not (block := rows.in_memory()):
        return _in_torch(rows, rule.doubtful, may_refine)
    limits = rule.doubtful, *fold_rule(d, n, rows.dtype, rule.rcond is not None)
    T, roots, x, squares, flags = factorise.fold_solve(*block[1:], rows.ridge, limits)
    return Folded(Triangle(T, roots, n), x, squares, flags)


def _cut(rows: Rows, found: Folded, rule: Rule, flags: np.ndarray, everyone: bool) -> Solved | None:
    """None if every member keeps the x of full rank. Squares count only at full rank."""
    (whole, x, squares, _), doubtful = found, flags & DOUBTFUL != 0
    everyone = everyone or doubtful.all()
    members = ... if everyone else torch.from_numpy(np.flatnonzero(doubtful)).to(rows.device)
    small = Triangle(whole.T[members], whole.roots[members], rows.n)
    if (cut := ranked(small, rule, bool(doubtful.any()))) is None:
        return None
    short = cut.x * (ratios := _ratios(small)) * ratios if (flags & RESCALED).any() else cut.x
    x[members] = short.to(x.dtype).where(cut.changed.unsqueeze(-2), x[members])
    if cut.misfit is not None:
        left = _given_squares(small, cut.misfit)
        if rows.ridge is not None:
            left -= norms(rows.ridge[members].sqrt().unsqueeze(-1) * short) ** 2
        squares[members] = left.clamp_(min=0).to(squares.dtype).where(cut.changed, squares[members])
    rank = cut.rank.new_full(rows.batch, rows.n)
    rank[members] = cut.rank
    return Solved(x, squares, whole.R, rank, None, cut.parts if everyone else ())


def _shortened_at_once(rows: Rows, found: Folded, rule: Rule) -> Solved | None:
    """One native op serves the usual deficient problems."""
    (whole, x, squares, flags), n = found, rows.n
    if not factorise.can_shorten(n, rows.m, rows.dtype, rows.device) or whole.R.shape[-2] < n:
        return None
    rank = factorise.shorten(whole.T, flags.int(), x, (rule.cutoff, *usual_limits(rows.dtype)))
    least = int(rank.min())
    return None if least < 0 else Solved(x, squares, whole.R, None if least == n else rank)


def solve_by_fold(
    rows: Rows, rule: Rule, keeps_parts: bool, may_refine: bool
) -> tuple[Solved, Triangle, int]:
    """Also returns the triangle, and the flags of all members together."""
    found = folded(rows, rule, may_refine)
    whole, flags = found.whole, found.flags.cpu().numpy()
    seen = int(np.bitwise_or.reduce(flags, None) if flags.ndim else flags)
    if seen & NOT_FINITE:
        require_finite(rows, whole.roots)
    solved = Solved(found.x, found.squares, whole.R)
    usual = rule.rcond is None and rule.coarse is None and not keeps_parts and not rows.is_shared
    usual = usual and seen & (DOUBTFUL | RESCALED) == DOUBTFUL
    if usual and (short := _shortened_at_once(rows, found, rule)):
        return short, whole, seen
    if not whole.R.shape[-2]:  # a stream that turned out to have no rows
        solved = solved._replace(rank=found.flags.new_zeros(rows.batch))
    elif seen & DOUBTFUL or rule.rcond is not None:
        solved = _cut(rows, found, rule, flags, keeps_parts or rule.rcond is not None) or solved
    if seen & RESCALED:
        solved = solved._replace(roots=whole.split_roots)
    if solved.rank is not None or seen & (DOUBTFUL | OVERFLOW) or rows.is_shared:
        solved = _settled(rows, solved)
    return solved, whole, seen


def _settled(rows: Rows, solved: Solved) -> Solved:
    """The same on every process, finite, and without a rank if that is full."""
    x, squares = solved[:2]
    rank = x.new_full(rows.batch, rows.n, dtype=torch.int64) if solved.rank is None else solved.rank
    x, squares, rank = rows.agree(x, squares, rank)
    finite, least = to_host(x.sum().isfinite(), rank.min())
    if not finite:
        require_representable(rows, x)
    solved = solved._replace(x=x, squares=squares, rank=None if least == rows.n else rank.long())
    return solved._replace(parts=()) if least == rows.n and len(solved.parts) <= 2 else solved
