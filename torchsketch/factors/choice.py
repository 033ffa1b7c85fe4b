"""The choice among the three ways to a factor.

| A is                                               | Way                                  |
|----------------------------------------------------|--------------------------------------|
| Narrow, small, wide, or read only once             | The fold                             |
| Of moderate condition, by one look                 | The Gram matrix                      |
| Otherwise tall, and can be read often              | The Gram matrix, preconditioned      |
| Otherwise, or if those do not hold                 | The fold                             |
"""

import math
from collections.abc import Iterator

from ..ops.costs import fold_beats_gram
from ..ops.factorise import can_fold
from ..rows.base import Rows
from ..rows.derived import widened
from ..rows.passes import gram_sums
from ..rows.scaling import within_range
from . import pilot as pilots
from .dependent import by_dependence
from .factor import Start
from .fold import by_fold
from .gram import by_gram, growth_limit
from .pilot import Pilot, is_short
from .preconditioned import by_preconditioning
from .rank import rank_cutoff

# Up to this many columns of A and twice those of b, the fold takes no longer than two reads.
_NARROW = 20
# Multiply-adds of the fold that take as long as the Python of the other ways.
_SMALL_WORK = 3e7
# With up to this many rows a column, and so many more, two Gram matrices take longer than a fold.
_SQUARISH, _SPARE_ROWS = 6, 2048
# With fewer columns, a sketch costs less than the refinement that its first solution saves.
_SAMPLED_COLUMNS = 32
# Up to this many columns, and so many more for each of b, a CPU makes one pass in float64 sooner
# than two in float32.
_FLOAT64_COLUMNS, _COLUMNS_A_SIDE = 40, 8
# A shifted pilot leaves at most this much of the conditioning to an exact second Gram matrix.
_LEFT_TO_SECOND = 1e3


def _is_squarish(rows: Rows) -> bool:
    return is_short(rows) and (rows.d or 0) <= _SQUARISH * rows.n + _SPARE_ROWS


def folds_first(rows: Rows, *, exact: bool = False) -> bool:
    d, width = rows.d, rows.n + 2 * rows.m
    if rows.most_passes == 1 or (d is not None and d < rows.n and rows.ridge is None):
        return True
    if rows.is_sparse:
        return False
    if can_fold(rows.n, rows.m, rows.dtype, rows.device):
        if rows.device.type == "cuda":  # a stream's blocks cost more to bring than to fold
            count = math.prod(rows.batch) * (d or 0)
            pays = fold_beats_gram(count, rows.n, rows.m, rows.dtype, rows.device)
        else:
            small = d is not None and d * rows.n * width <= _SMALL_WORK
            pays = width <= _NARROW or small or bool(rows.batch)
        if pays:
            return True
    if rows.most_passes or rows.batch:
        return exact
    return _is_squarish(rows) and (exact or (rows.can_sample and not pilots.looks_benign(rows)))


def _in_float32(rows: Rows, pilot: Pilot | None, seed: int) -> Iterator[Start]:
    """Many GPUs are slow at float64, so there it comes last."""
    on_cpu = rows.device.type == "cpu"
    if rows.is_sparse or (on_cpu and rows.n <= _COLUMNS_A_SIDE * rows.m + _FLOAT64_COLUMNS):
        return
    if pilot is None or pilot.growth <= growth_limit(rows.products, rows.n):
        yield by_gram(rows)
    if on_cpu or rows.batch or is_short(rows) or (pilot is not None and pilot.has_gap):
        return
    if pilot is None or pilot.z is None:
        pilot = pilots.from_sketch(rows, None, seed)
    if pilot.preconditions(rows):
        yield by_preconditioning(rows, pilot)


def _look(rows: Rows, seed: int) -> Pilot | None:
    """None where the Gram matrix itself is the cheapest look at A."""
    if rows.can_sample:
        return pilots.from_sample(rows)
    return None if rows.is_sparse or rows.batch else pilots.from_sketch(rows, None, seed)


def _preconditioned(rows: Rows, pilot: Pilot | None, seed: int, exact: bool) -> Iterator[Start]:
    """By the pilot at hand, where that is cheaper than a sketch, and then by a sketch."""
    if pilot is not None and pilot.z is None:
        suits = pilot.growth**2 * pilot.noise < _LEFT_TO_SECOND if exact else not pilot.has_gap
        cheaper = rows.device.type == "cpu" and rows.n >= _SAMPLED_COLUMNS and not rows.is_sparse
        if suits and cheaper and pilot.preconditions(rows):
            yield by_preconditioning(rows, pilot, exact=exact)
    if pilot is None or pilot.z is None:
        pilot = pilots.from_sketch(rows, None, seed)
    if pilot.preconditions(rows):
        yield by_preconditioning(rows, pilot, exact=exact)


def gram_factors(rows: Rows, seed: int, cutoff: float, *, exact: bool = False) -> Iterator[Start]:
    """The cheapest first. The caller goes on to the next if one does not hold, and then folds.

    `exact` asks for an R as accurate as Householder's in the data's dtype, and not only for one
    that refinement can work with.
    """
    pilot = _look(rows, seed)
    if rows.products != rows.wide and not exact:
        yield from _in_float32(rows, pilot, seed)
    rows, exact = widened(rows), exact and rows.dtype == rows.wide
    moderate = pilot is None or pilot.growth <= growth_limit(rows.wide, rows.n) or pilot.has_gap
    if moderate and not exact:
        G, sums = gram_sums(rows)
        yield by_gram(rows, (G, sums))
        if rows.batch:
            return
        shifted = pilots.from_gram(rows, G.clone())
        if shifted.has_gap and (start := by_dependence(rows, G, sums, shifted.dependent, cutoff)):
            yield start
        pilot = pilot if pilot is not None and pilot.z is not None else shifted
    if rows.is_sparse or not _is_squarish(rows):
        yield from _preconditioned(rows, pilot, seed, exact)


def exact_factor(source: Rows, seed: int) -> Start:
    """A factor as accurate as Householder's, not yet cut to its rank."""

    def first_to_hold(rows: Rows) -> Start:
        if folds_first(rows, exact=True):
            return by_fold(rows)
        starts = gram_factors(rows, seed, rank_cutoff(rows.n, rows.wide), exact=True)
        return next((start for start in starts if start.holds()), None) or by_fold(rows)

    return within_range(source, first_to_hold)
