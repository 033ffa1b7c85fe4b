"""The choice among the three ways to a factor.

| A is                                               | Way                                  |
|----------------------------------------------------|--------------------------------------|
| Narrow, small, wide, or read only once             | The fold                             |
| Of moderate condition, by one look                 | The Gram matrix                      |
| Otherwise tall, and can be read often              | The Gram matrix, preconditioned      |
| Otherwise, or if those do not hold                 | The fold                             |
"""

import contextlib
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..ops import can_fold, fold_beats_gram, torch_qr
from ..rows import OutOfRange, Rows, require_finite, widened
from .dependent import by_dependence
from .factor import USABLE, Factor, stable_contraction
from .fold import fold, with_ridge
from .gram import by_gram, cholesky, growth_limit
from .pilot import Pilot, from_gram, from_sketch, is_short, sampled_gram
from .preconditioned import by_preconditioning
from .rank import rank_cutoff

# Up to this many columns of A and twice those of b, the fold takes no longer than two reads.
_NARROW = 20
# Multiply-adds that take a CPU as long as the Python of the Gram matrix, and that of a sample.
SMALL_WORK, _WORTH_A_SAMPLE = 3e7, 5e7
# With up to this many rows a column, and so many more, two Gram matrices take longer than a fold.
_SQUARISH, _SPARE_ROWS = 6, 2048
# With fewer columns, a sketch costs less than the refinement that its first solution saves.
_SAMPLED_COLUMNS = 32
# Up to this many columns, and so many more for each of b, a CPU makes one pass in float64 sooner
# than two in float32.
_FLOAT64_COLUMNS, _COLUMNS_A_SIDE = 40, 8
# A shifted pilot leaves at most this much of the conditioning to an exact second Gram matrix.
_LEFT_TO_SECOND = 10
# Rows of a sample for each column, which leave a condition number of 3, or for many columns of 6.
_SAMPLED, _SAMPLED_OF_MANY, _MANY_COLUMNS, _SPARE_SAMPLED = 4, 2, 512, 64
# The share of the rows beyond which a sample, which is in float64, saves nothing in float64 and in
# float32, and beyond which a look at some columns comes first.
_MOST_SHARE, _MOST_FLOAT32_SHARE, _COSTLY_SHARE = 1 / 6, 1 / 12, 1 / 40
# Some columns have to be this much better than their share, since they are only a hint.
_BENIGN_MARGIN = 2.5


def _is_squarish(rows: Rows) -> bool:
    return is_short(rows.d, rows.n) and (rows.d or 0) <= _SQUARISH * rows.n + _SPARE_ROWS


def _is_small(rows: Rows, times: int = 1) -> bool:
    work = times * (math.inf if rows.d is None else rows.d) * rows.n * (rows.n + 2 * rows.m)
    return rows.device.type == "cpu" and work <= SMALL_WORK


def _looks_benign(rows: Rows) -> bool:
    """By every fourth column, which have the fourth root of a condition number that is spread
    evenly. A few nearly dependent columns go unseen, until the Gram matrix of A shows them."""
    G = sampled_gram(rows, rows.n // 2 + _SPARE_SAMPLED, 4)
    limit = math.sqrt(len(G)) * growth_limit(rows.products, rows.n) ** 0.25 / _BENIGN_MARGIN
    return bool(cholesky(widened(rows), G, limit).contraction <= USABLE)


def native_op_pays(rows: Rows) -> bool:
    """Whether it is faster than a Gram matrix from here. On a CPU it may try one of its own."""
    d, n, m = rows.d or 0, rows.n, rows.m
    if not can_fold(n, m, rows.dtype, rows.device):
        return False
    if rows.device.type == "cuda":  # a stream's blocks cost more to bring than to fold
        return fold_beats_gram(math.prod(rows.batch) * d, n, m, rows.dtype, rows.device)
    return n + 2 * m <= _NARROW or _is_small(rows) or bool(rows.batch)


def folds_first(rows: Rows, *, exact: bool = False) -> bool:
    is_wide = rows.d is not None and rows.d < rows.n and rows.ridge is None
    if rows.most_passes == 1 or not rows.n or is_wide:
        return True
    if rows.is_sparse or native_op_pays(rows):
        return not rows.is_sparse
    if rows.most_passes:
        return exact
    if _is_squarish(rows) and _is_small(rows, 4 if rows.dtype.is_complex else 1):
        return True
    if rows.batch:
        return exact
    return _is_squarish(rows) and (exact or (rows.can_sample and not _looks_benign(rows)))


def _look(rows: Rows, seed: int) -> Pilot | None:
    """None where the Gram matrix itself is the cheapest look at A."""
    if not rows.can_sample:
        return None if rows.is_sparse or rows.batch else from_sketch(rows, seed)
    d, n, on_cpu = rows.d or 1, rows.n, rows.device.type == "cpu"
    count = (_SAMPLED if 2 * n <= _MANY_COLUMNS else _SAMPLED_OF_MANY) * n + _SPARE_SAMPLED
    most = _MOST_SHARE if rows.products == rows.wide else _MOST_FLOAT32_SHARE
    if count > most * d or (on_cpu and d * n**2 < _WORTH_A_SAMPLE):
        return None
    if on_cpu and n >= _MANY_COLUMNS and count > _COSTLY_SHARE * d and _looks_benign(rows):
        return None
    return from_gram(rows, sampled_gram(rows, count), torch.finfo(rows.wide).eps)


def _preconditioned(rows: Rows, pilot: Pilot | None, seed: int, exact: bool) -> Iterator[Factor]:
    """By the pilot at hand, where that is cheaper than a sketch, and then by a sketch."""
    if pilot is not None and pilot.z is None and not rows.is_sparse:
        left = pilot.growth**2 * pilot.noise
        suits = left < _LEFT_TO_SECOND if exact else pilot.dependent is None
        cheaper = rows.device.type == "cpu" and rows.n >= _SAMPLED_COLUMNS
        if suits and cheaper and stable_contraction(rows, pilot.growth) <= USABLE / 2:
            yield by_preconditioning(rows, pilot, exact=exact)
    pilot = from_sketch(rows, seed) if pilot is None or pilot.z is None else pilot
    if stable_contraction(rows, pilot.growth) <= USABLE / 2:
        yield by_preconditioning(rows, pilot, exact=exact)


def gram_factors(rows: Rows, seed: int, cutoff: float, *, exact: bool = False) -> Iterator[Factor]:
    """The cheapest first. The caller goes on to the next if one does not hold, and then folds.

    `exact` asks for an R as accurate as Householder's in the data's dtype, and not only for one
    that refinement can work with.
    """
    pilot, on_cpu = _look(rows, seed), rows.device.type == "cpu"
    growth, has_gap = (0.0, False) if pilot is None else (pilot.growth, pilot.dependent is not None)
    narrow = on_cpu and rows.n <= _COLUMNS_A_SIDE * rows.m + _FLOAT64_COLUMNS
    if rows.products != rows.wide and not (exact or narrow or rows.is_sparse):
        if growth <= growth_limit(rows.products, rows.n):
            yield by_gram(rows)
        # Many GPUs are slow at float64, so there it comes last.
        if not (on_cpu or rows.batch or is_short(rows.d, rows.n) or has_gap):
            yield from _preconditioned(rows, pilot, seed, False)
    rows, exact = widened(rows), exact and rows.dtype == rows.wide
    if not exact and (growth <= growth_limit(rows.wide, rows.n) or has_gap):
        G, sums = rows.gram()
        yield cholesky(rows, G)._replace(sums=sums)
        if rows.batch:
            return
        shifted = from_gram(rows, G.clone())
        dependent = shifted.dependent
        if dependent is not None and (factor := by_dependence(rows, G, dependent, cutoff)):
            yield factor._replace(sums=sums)
        pilot = pilot if pilot is not None and pilot.z is not None else shifted
    if rows.is_sparse or not _is_squarish(rows):
        yield from _preconditioned(rows, pilot, seed, exact)


def exact_factor(rows: Rows, seed: int) -> tuple[Tensor, Tensor]:
    """A triangular R as accurate as Householder's, of any rank, and the roots of its units."""
    with contextlib.suppress(OutOfRange):  # the fold rescales
        factors = gram_factors(rows, seed, rank_cutoff(rows.n, rows.wide), exact=True)
        for factor in () if folds_first(rows, exact=True) else factors:
            if factor.verdict()[0] <= USABLE:
                R = factor.R if factor.whitener is None else torch_qr(factor.R, "r").R
                return R, torch.ones_like(factor.scale)
    whole = with_ridge(fold(rows), rows.ridge)
    require_finite(rows, whole.roots)
    return whole.R, whole.roots
