"""The ways to a factor that are worth trying for a problem, the cheapest first."""

from collections.abc import Iterator

from ..rows.base import Rows
from ..rows.derived import widened
from ..rows.passes import gram_sums
from . import pilot as pilots
from .dependent import by_dependence
from .factor import Start
from .gram import by_gram, growth_limit
from .householder import by_householder
from .pilot import Pilot, is_short
from .preconditioned import by_preconditioning

# Up to this many elements, a matrix stays in a core's cache from pass to pass.
SMALL = 2**18
# With fewer columns, a sketch costs less than the refinement that its first solution saves.
_SAMPLED_COLUMNS = 32


def is_small(rows: Rows) -> bool:
    return rows.can_sample and is_short(rows) and (rows.d or 0) * rows.n <= SMALL


def _first_pilot(rows: Rows, seed: int) -> Pilot | None:
    """None where the Gram matrix itself is the cheapest look at A."""
    if rows.can_sample:
        return pilots.from_sample(rows)
    return None if rows.is_sparse else pilots.from_sketch(rows, None, seed)


def _in_float32(rows: Rows, pilot: Pilot | None, seed: int) -> Iterator[Start]:
    """On a CPU, one pass in float64 beats two in float32 unless n is large. Many GPUs are slow at
    float64, so there it comes last."""
    on_cpu = rows.device.type == "cpu"
    if rows.is_sparse or (on_cpu and rows.n <= 8 * rows.m + 40):
        return
    if pilot is None or pilot.growth <= growth_limit(rows.products, rows.n):
        yield by_gram(rows)
    if on_cpu or is_short(rows) or (pilot is not None and pilot.has_gap):
        return
    if pilot is None or pilot.z is None:
        pilot = pilots.from_sketch(rows, None, seed)
    if pilot.preconditions(rows):
        yield by_preconditioning(rows, pilot)


def candidates(rows: Rows, seed: int, cutoff: float, *, exact: bool = False) -> Iterator[Start]:
    """The caller goes on to the next if a factor does not hold. The last always does.

    `exact` asks for an R as accurate as Householder's in the data's dtype, and not only for one
    that refinement can work with.
    """
    wide = rows.d is not None and rows.d < rows.n and rows.ridge is None
    if wide or (exact and is_short(rows) and not rows.is_sparse):
        yield by_householder(rows)
        return
    pilot = _first_pilot(rows, seed)
    if rows.products != rows.wide and not exact:
        yield from _in_float32(rows, pilot, seed)
    rows, exact = widened(rows), exact and rows.dtype == rows.wide

    if not exact and (
        pilot is None or pilot.growth <= growth_limit(rows.wide, rows.n) or pilot.has_gap
    ):
        G, sums = gram_sums(rows)
        yield by_gram(rows, (G, sums))
        shifted = pilots.from_gram(rows, G.clone())
        if shifted.has_gap and (start := by_dependence(rows, G, sums, shifted.dependent, cutoff)):
            yield start
        pilot = pilot if pilot is not None and pilot.z is not None else shifted

    if pilot is not None and pilot.z is None and not is_small(rows):
        # The shift in such a pilot leaves some of the conditioning to the second Gram matrix.
        suits = pilot.growth**2 * pilot.noise < 1e3 if exact else not pilot.has_gap
        cheaper = rows.device.type == "cpu" and rows.n >= _SAMPLED_COLUMNS
        if suits and cheaper and not rows.is_sparse and pilot.preconditions(rows):
            yield by_preconditioning(rows, pilot, exact=exact)
    if (pilot is None or pilot.z is None) and (rows.is_sparse or not is_short(rows)):
        pilot = pilots.from_sketch(rows, None, seed)
    if pilot is not None and pilot.z is not None and pilot.preconditions(rows):
        yield by_preconditioning(rows, pilot, exact=exact)
    yield by_householder(rows)
