"""The plan of a solve: which routes to try, in order.

It is a pure function of a `Task`, and sees no data. A route may still find from the data that it
does not hold, and then the next is tried. The last always holds. docs/architecture.md has this as a
table, and `least_squares/solve.py` runs it.
"""

import math
from enum import Enum, auto
from typing import NamedTuple

import torch

from .ops import (
    ALWAYS_TSQR_ROWS,
    has_gram_kernel,
    has_gram_solve,
    has_minimum_norm_kernel,
    has_tsqr_kernel,
    is_float64_slow,
    is_single,
    tsqr_beats_gram,
)


class Source(Enum):
    """Where the rows come from."""

    TENSOR = auto()  # dense, and in memory as the kernels take it
    ARRAY = auto()  # dense, and converted a block at a time, as half types and memory maps are
    DISK = auto()  # the same, but a sample of the rows costs as much as a pass
    SPARSE = auto()
    STREAM = auto()  # may be read twice
    GENERATOR = auto()  # may be read once
    GROUP = auto()  # spread over processes, and read at most twice, as each pass communicates

    @property
    def can_sample(self) -> bool:
        return self in (Source.TENSOR, Source.ARRAY)

    @property
    def most_passes(self) -> float:
        if self is Source.GENERATOR:
            return 1
        return 2 if self in (Source.STREAM, Source.GROUP) else math.inf


class Ridge(Enum):
    NONE = auto()
    UNIFORM = auto()
    PER_COLUMN = auto()


class Task(NamedTuple):
    """All that a plan knows of a problem with A of d x n, and b of d x m."""

    d: int | None  # a stream knows it only after a pass
    n: int
    m: int
    dtype: torch.dtype  # half types count as float32
    device: torch.device
    source: Source = Source.TENSOR
    members: int | None = None  # of a batch that is solved at once
    ridge: Ridge = Ridge.NONE
    rcond: float | None = None
    has_weights: bool = False


class Route(Enum):
    NATIVE_GRAM = auto()  # one kernel: Cholesky of a Gram matrix in float64
    NATIVE_TSQR = auto()  # the same kernel: Householder QR
    TENSOR_GRAM = auto()  # on a GPU: Cholesky of a Gram matrix from its tensor cores
    TSQR = auto()  # Householder QR by blocks, through a summary
    GRAM_SUMMARY = auto()  # a Gram matrix in float64 of float32 data, through a summary
    TWO_PASS_GRAM = auto()  # the same of float64 data, and one step of refinement
    GRAM_32 = auto()  # a Gram matrix in float32, and refinement
    GRAM_64 = auto()  # the same in float64
    DEPENDENT_COLUMNS = auto()  # that Gram matrix, without columns that depend on the others
    SAMPLED_CHOLQR = auto()  # Cholesky QR in float64, preconditioned by a sample or a Gram matrix
    SKETCHED_CHOLQR_64 = auto()  # the same, preconditioned by a sketch
    DUAL = auto()  # a wide A, by A A^H or the QR of A^H
    COMPRESSED = auto()  # a wide A with a ridge, as a square problem


class Probe(Enum):
    """The estimate of the condition number by which a route may decline before its pass."""

    NONE = auto()  # the Gram matrix itself is the cheapest estimate
    ROWS = auto()  # a sample of the rows
    COLUMNS = auto()  # a sample of the rows of every fourth column
    COLUMNS_THEN_ROWS = auto()  # the second only if the first looks ill-conditioned
    SKETCH = auto()


class Plan(NamedTuple):
    routes: tuple[Route, ...]
    probe: Probe = Probe.NONE


# n + 2 m <= this: the CPU's TSQR takes no longer than two reads.
_NARROW = 20
# d n (n + 2 m) <= this: the CPU's TSQR takes no longer than the Python around a Gram matrix.
_SMALL_WORK = 3e7
# A complex multiply-add is so many real ones.
_COMPLEX_WORK = 4
# d <= _SQUARISH n + _SQUARISH_SPARE: two Gram matrices take longer than one QR.
_SQUARISH = 6
_SQUARISH_SPARE = 2048

# With fewer columns, or fewer rows for each column, a Gram matrix that holds saves the native
# kernel less than one that fails would lose. In float64 it needs a second pass, and so more of
# both.
_NATIVE_GRAM_COLUMNS_32 = 8
_NATIVE_GRAM_COLUMNS_64 = 24
_NATIVE_GRAM_HEIGHT_32 = 3
_NATIVE_GRAM_HEIGHT_64 = 6

# With fewer rows, TSQR ends a member of a batch sooner than a block of the Gram kernel starts.
_TENSOR_MEMBER_ROWS = 512

# n <= _ONE_PASS_COLUMNS + _ONE_PASS_COLUMNS_A_SIDE m: a CPU makes one pass in float64 sooner than
# two in float32.
_ONE_PASS_COLUMNS = 40
_ONE_PASS_COLUMNS_A_SIDE = 8
# rcond >= this: what it keeps has squares of a million times the rounding of a Gram matrix.
_GRAM_RCOND = 1e-5
# With fewer columns, a sketch costs less than the refinement that its first solution saves.
_SAMPLED_CHOLQR_COLUMNS = 32

# d n^2 >= this: a CPU takes longer over the Gram matrix than over the Python of a sample.
_WORTH_A_SAMPLE = 5e7
# A sample is in float64. Beyond these shares of the rows, it saves nothing.
_MOST_SAMPLED_32 = 1 / 12
_MOST_SAMPLED_64 = 1 / 6
# From so many columns and this share of the rows, a CPU looks at some columns first.
_MANY_COLUMNS = 512
_COSTLY_SAMPLE = 1 / 40

# n > this times d: a QR of A^H costs less than a factor of order n.
LONG_ROWS = 2
# Without waiting, and with fewer rows than this many sketches have, Householder QR is as fast.
_SKETCHED_HEIGHT = 4

# A member of a batch with more entries is worth a plan of its own. A GPU needs more to be busy.
_LARGE_MEMBER_ON_CPU = 2**18
_LARGE_MEMBER_ON_CUDA = 2**24
# A batch that has to be converted is taken at once up to so many entries.
_CONVERTED_AT_ONCE = 2**27


def sketch_size(n: int) -> int:
    """Sketch-and-solve's residual is about sqrt(1 + n / (k - n)) times the best: under 1.07."""
    return 8 * n + 256


def sample_size(n: int) -> int:
    """Enough rows to leave a condition number of 3, or for many columns of 6."""
    return (4 if 2 * n <= _MANY_COLUMNS else 2) * n + 64


def is_short(d: int | None, n: int) -> bool:
    """Whether factorising A costs little more than sketching it and factorising that."""
    return d is not None and d <= 2 * sketch_size(n)


def plan(task: Task) -> Plan:
    """For `lstsq`."""
    wide = _wide_routes(task)
    if task.m == 0 or task.d == 0:
        return Plan((*wide, _householder(task)))
    if task.source.most_passes < math.inf:
        return Plan(_stream_routes(task))
    rest = _plan_in_memory(task, exact=task.rcond is not None)
    first = wide + _tensor_routes(task, exact=task.rcond is not None)
    if Route.GRAM_64 in rest.routes and _ends_in_gram_summary(task):
        sooner = rest.routes[: rest.routes.index(Route.DEPENDENT_COLUMNS) + 1]
        return Plan((*first, *sooner, Route.GRAM_SUMMARY), rest.probe)
    return Plan(first + rest.routes, rest.probe)


def plan_factor(task: Task) -> Plan:
    """For an R alone that is as accurate as Householder's. Its last route is TSQR."""
    chosen = _plan_in_memory(task, exact=True)
    by_gram = (route for route in chosen.routes[:-1] if route is not Route.NATIVE_GRAM)
    return Plan((*_tensor_routes(task, exact=True), *by_gram, Route.TSQR), chosen.probe)


def plan_without_waiting(task: Task) -> Plan:
    """For `lstsq_ex`, which cannot go on to a second route unless a kernel does that."""
    d = task.d or 0
    if d < task.n and task.ridge is not Ridge.PER_COLUMN:
        return Plan((Route.DUAL,))
    if is_single(task.dtype) and _tensor_routes(task, exact=False):
        return Plan((Route.TENSOR_GRAM,))
    # A small ridge or extreme weights may defeat a Gram matrix. Only a CPU can look for free.
    is_bare = task.ridge is Ridge.NONE and not task.has_weights
    suits_gram = is_single(task.dtype) and (is_bare or _on_cpu(task))
    gram_is_faster = suits_gram and not _kernel_pays(task)
    if _has_kernel(task) and not gram_is_faster:
        return Plan(_native_routes(task, exact=False))
    if suits_gram:
        return Plan((Route.GRAM_SUMMARY,))
    height = d if task.ridge is Ridge.NONE else d + task.n
    if height >= _SKETCHED_HEIGHT * sketch_size(task.n):
        return Plan((Route.SKETCHED_CHOLQR_64,))
    return Plan((Route.TSQR,))


def solves_members_apart(task: Task) -> bool:
    """Whether each member of a batch gets a plan of its own."""
    if task.source is Source.SPARSE:
        return True
    entries = (task.d or 0) * task.n
    if entries > (_LARGE_MEMBER_ON_CUDA if task.device.type == "cuda" else _LARGE_MEMBER_ON_CPU):
        return True
    return task.source is not Source.TENSOR and (task.members or 1) * entries > _CONVERTED_AT_ONCE


def _wide_routes(task: Task) -> tuple[Route, ...]:
    """Those that need no factor of order n. With few columns, the native kernels are faster."""
    if not task.d or task.d >= task.n or task.source.most_passes < math.inf:
        return ()
    if task.source is not Source.SPARSE and _has_minimum_norm_kernel(task):
        return ()
    routes = []
    if task.m and task.rcond is None and task.ridge is not Ridge.PER_COLUMN:
        routes.append(Route.DUAL)
    if task.ridge is not Ridge.NONE and task.n > LONG_ROWS * task.d:
        routes.append(Route.COMPRESSED)
    return tuple(routes)


def _tensor_routes(task: Task, exact: bool) -> tuple[Route, ...]:
    """On a GPU this comes first. The others are then for dependent columns and extreme scales."""
    d = task.d or 0
    if d < task.n or task.source is Source.SPARSE:
        return ()
    if not has_gram_kernel(task.n, task.dtype, task.device):
        return ()
    if is_single(task.dtype):
        is_small = _has_short_members(task) or (task.members or 1) * d <= ALWAYS_TSQR_ROWS
        suits = not (is_small and _has_kernel(task))
    else:
        fits = has_gram_solve(task.n, task.m, task.dtype, task.device)
        suits = fits and task.source.can_sample and not exact and not _kernel_pays(task)
    return (Route.TENSOR_GRAM,) if suits else ()


def _stream_routes(task: Task) -> tuple[Route, ...]:
    if not task.n or _is_underdetermined(task) or _kernel_pays(task):
        return (Route.TSQR,)
    if is_single(task.dtype):
        return (Route.GRAM_SUMMARY,) if _gram_resolves_rcond(task) else (Route.TSQR,)
    if task.source is Source.GENERATOR or task.rcond is not None:
        return (Route.TSQR,)
    return (Route.TWO_PASS_GRAM, Route.TSQR)


def _ends_in_gram_summary(task: Task) -> bool:
    """Without a ridge, nothing that float32 rows in memory can ask for needs more than that."""
    if task.members or task.source is Source.SPARSE or task.ridge is not Ridge.NONE:
        return False
    if _is_small(task):  # TSQR costs it little, and has more digits where the rank is cut
        return False
    return is_single(task.dtype) and _gram_resolves_rcond(task)


def _gram_resolves_rcond(task: Task) -> bool:
    return task.rcond is None or task.rcond >= _GRAM_RCOND


def _plan_in_memory(task: Task, exact: bool) -> Plan:
    """`exact` asks for an R as accurate as Householder's, and not only for one that can refine."""
    householder = _householder(task)
    if not task.n or _is_underdetermined(task):
        return Plan((householder,))
    if task.source is not Source.SPARSE:
        if _kernel_pays(task):
            is_native = householder is Route.NATIVE_TSQR
            return Plan(_native_routes(task, exact) if is_native else (householder,))
        if _is_squarish(task) and _is_small(task, _COMPLEX_WORK if task.dtype.is_complex else 1):
            return Plan((householder,))
        if exact and (task.members or _is_squarish(task)):
            return Plan((householder,))
    return Plan((*_gram_routes(task, exact), householder), _probe(task))


def _native_routes(task: Task, exact: bool) -> tuple[Route, ...]:
    d = task.d or 0
    if not _on_cpu(task):
        pays = d >= _NATIVE_GRAM_HEIGHT_32 * task.n and _is_bound_by_float64(task)
    elif is_single(task.dtype):
        pays = task.n >= _NATIVE_GRAM_COLUMNS_32 and d >= _NATIVE_GRAM_HEIGHT_32 * task.n
    else:
        pays = task.n >= _NATIVE_GRAM_COLUMNS_64 and d >= _NATIVE_GRAM_HEIGHT_64 * task.n
        pays = pays and not exact
    return (Route.NATIVE_GRAM, Route.NATIVE_TSQR) if pays else (Route.NATIVE_TSQR,)


def _is_bound_by_float64(task: Task) -> bool:
    """A large batch of short float32 members, on a card where a Gram matrix halves the work."""
    if not _has_short_members(task) or not is_single(task.dtype):
        return False
    return (task.members or 1) * (task.d or 0) > ALWAYS_TSQR_ROWS and is_float64_slow(task.device)


def _gram_routes(task: Task, exact: bool) -> list[Route]:
    is_sparse = task.source is Source.SPARSE
    routes = []
    has_better = _one_pass_is_faster(task) or bool(_tensor_routes(task, exact))
    if is_single(task.dtype) and not (exact or is_sparse or has_better):
        routes.append(Route.GRAM_32)
    # For float32 data, a Gram matrix in float64 is exact enough for anything.
    if is_single(task.dtype) or not exact:
        routes.append(Route.GRAM_64)
        if not task.members:
            routes.append(Route.DEPENDENT_COLUMNS)
    if task.members or (_is_squarish(task) and not is_sparse):
        return routes
    if _on_cpu(task) and not is_sparse and task.n >= _SAMPLED_CHOLQR_COLUMNS:
        routes.append(Route.SAMPLED_CHOLQR)
    routes.append(Route.SKETCHED_CHOLQR_64)
    return routes


def _probe(task: Task) -> Probe:
    if task.members or task.source is Source.SPARSE:
        return Probe.NONE
    if task.source is Source.DISK:
        return Probe.SKETCH
    if _is_squarish(task):
        return Probe.COLUMNS
    d = task.d or 1
    share = sample_size(task.n) / d
    if share > (_MOST_SAMPLED_32 if is_single(task.dtype) else _MOST_SAMPLED_64):
        return Probe.NONE
    if not _on_cpu(task):
        return Probe.ROWS
    if d * task.n**2 < _WORTH_A_SAMPLE:
        return Probe.NONE
    if task.n >= _MANY_COLUMNS and share > _COSTLY_SAMPLE:
        return Probe.COLUMNS_THEN_ROWS
    return Probe.ROWS


def _householder(task: Task) -> Route:
    """The route that cannot fail."""
    if task.source is not Source.TENSOR or not task.d:
        return Route.TSQR
    is_native = _has_minimum_norm_kernel(task) if _is_underdetermined(task) else _has_kernel(task)
    return Route.NATIVE_TSQR if is_native else Route.TSQR


def _kernel_pays(task: Task) -> bool:
    """Whether the native kernel beats a Gram matrix that is driven from Python."""
    if not _has_kernel(task):
        return False
    if _on_cpu(task):
        return task.n + 2 * task.m <= _NARROW or _is_small(task) or bool(task.members)
    if _has_short_members(task):
        return True
    # A stream counts as no rows, since its blocks cost more to bring than to factorise.
    rows = (task.members or 1) * (task.d or 0)
    return tsqr_beats_gram(rows, task.n, task.m, task.dtype, task.device)


def _has_short_members(task: Task) -> bool:
    return task.members is not None and (task.d or 0) < _TENSOR_MEMBER_ROWS


def _has_kernel(task: Task) -> bool:
    return has_tsqr_kernel(task.n, task.m, task.dtype, task.device)


def _has_minimum_norm_kernel(task: Task) -> bool:
    return has_minimum_norm_kernel(task.n, task.m, task.dtype, task.device)


def _on_cpu(task: Task) -> bool:
    return task.device.type == "cpu"


def _is_underdetermined(task: Task) -> bool:
    return task.d is not None and task.d < task.n and task.ridge is Ridge.NONE


def _is_small(task: Task, work_a_product: int = 1) -> bool:
    if task.d is None or not _on_cpu(task):
        return False
    return work_a_product * task.d * task.n * (task.n + 2 * task.m) <= _SMALL_WORK


def _is_squarish(task: Task) -> bool:
    if task.d is None or not is_short(task.d, task.n):
        return False
    return task.d <= _SQUARISH * task.n + _SQUARISH_SPARE


def _one_pass_is_faster(task: Task) -> bool:
    return _on_cpu(task) and task.n <= _ONE_PASS_COLUMNS + _ONE_PASS_COLUMNS_A_SIDE * task.m
