"""`lstsq` for arrays: chooses by shape how the members of a batch, or one matrix, are solved."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..factors.choice import SMALL, is_small
from ..factors.factor import Factor, norms, triangular_inverse
from ..inputs import Array, converted, is_sparse, working_device
from ..ops.precision import accurate_svdvals
from ..rows.arrays import ArrayRows
from .calls import as_member, check_factor_fits
from .options import Options
from .result import Solved
from .solve import report_on, solve
from .together import Together, is_native, solve_together
from .wide import solve_wide

# Larger batches of arrays that need converting go member by member.
_CONVERTED_AT_ONCE = 2**27


class Problem(NamedTuple):
    """The batch dimensions, in front of these shapes, broadcast."""

    A: Array  # (d, n)
    b: Array  # (d, m)
    weights: Tensor | None  # (d,), in float64
    ridge: Tensor | None  # (1,) or (n,), in float64
    dtype: torch.dtype
    device: torch.device

    def _operands(self) -> list[tuple[Array | None, int]]:
        return [(self.A, 2), (self.b, 2), (self.weights, 1), (self.ridge, 1)]

    def batch_shapes(self) -> list[tuple[int, ...]]:
        return [() if a is None else tuple(a.shape[:-core]) for a, core in self._operands()]

    def batch(self) -> tuple[int, ...]:
        shapes = self.batch_shapes()
        try:
            return np.broadcast_shapes(*shapes) if any(shapes) else ()
        except ValueError:
            text = " and ".join(str(tuple(a.shape)) for a, _ in self._operands() if a is not None)
            raise ValueError(
                f"the batch dimensions of the shapes {text} do not broadcast"
            ) from None

    def member(self, index: tuple[int, ...]) -> "Problem":
        def select(a: Array | None, sizes: tuple[int, ...]) -> Array | None:
            own = zip(index[len(index) - len(sizes) :], sizes, strict=True)
            return a[tuple(i % size for i, size in own)] if sizes else a  # type: ignore[index]

        chosen = map(select, self[:4], self.batch_shapes())
        return Problem(*chosen, self.dtype, self.device)  # type: ignore[arg-type, call-arg]

    def rows(self) -> ArrayRows:
        ridge = None if self.ridge is None else self.ridge.expand(self.A.shape[1])
        return ArrayRows(self.A, self.b, self.dtype, self.device, self.weights, ridge)


def solve_batch(problem: Problem, options: Options) -> Solved:
    batch, shapes = problem.batch(), problem.batch_shapes()
    alone = functools.partial(_solve_alone, options=options)
    count = math.prod(batch)
    shared = count > 1 and all(math.prod(shape) == 1 for shape in (shapes[0], *shapes[2:]))
    if shared and options.report is None:
        try:
            return _solve_shared(problem, batch, options)
        except torch.linalg.LinAlgError:
            pass  # the members are solved again below, so that the error names one
    if not _suits_together(problem, count, options):
        return each_member(
            problem, functools.partial(solve_batch, options=options) if batch else alone
        )

    found = solve_together(*_stacked(problem, batch))
    left = [] if found.passes.all() else np.flatnonzero(found.passes == 0).tolist()
    if not batch and left:
        return alone(problem)
    parts = {}
    for i in range(count) if options.report else left:
        index = tuple(map(int, np.unravel_index(i, batch)))
        if not found.passes[i]:
            parts[i] = as_member(index, alone, problem.member(index))
        elif options.report is not None:
            _report(problem.member(index).rows(), found, i, options.report)
    return _assembled(problem, batch, found, parts)


def each_member(problem: Problem, solver: Callable[[Problem], Solved]) -> Solved:
    batch = problem.batch()
    if not batch:
        return solver(problem)
    members = enumerate(np.ndindex(*batch))
    parts = {i: as_member(index, solver, problem.member(index)) for i, index in members}
    return _assembled(problem, batch, None, parts)


def _solve_alone(problem: Problem, options: Options) -> Solved:
    rows, ridge = problem.rows(), problem.ridge
    dual = 0 < rows.d < rows.n and rows.m and (ridge is None or len(ridge) == 1)
    if rows.is_sparse:
        check_factor_fits(rows.d if dual else rows.n, rows)
    found = solve_wide(rows, ridge, options) if dual else None
    if found is None and rows.is_sparse and dual:
        check_factor_fits(math.isqrt(rows.d * rows.n), rows)
    return solve(rows, options) if found is None else found


def _solve_shared(problem: Problem, batch: tuple[int, ...], options: Options) -> Solved:
    """One matrix, with the columns of every member's b side by side."""
    (d, m), n = problem.b.shape[-2:], problem.A.shape[-1]
    b = converted(problem.b, problem.dtype, working_device(problem.device))
    b = b.movedim(-2, 0).reshape(d, math.prod(batch) * m)
    one = solve_batch(problem.member((0,) * len(batch))._replace(b=b), options)
    singular_values, inverse = one.singular_values, one.inverse
    return one._replace(
        x=one.x.view(n, *batch, m).movedim(0, -2).contiguous(),
        squares=one.squares.view(*batch, m),
        singular_values=lambda: singular_values().expand(*batch, -1),
        inverse=lambda: tuple(t.expand(*batch, *t.shape) for t in inverse()),
    )


def _suits_together(problem: Problem, count: int, options: Options) -> bool:
    A, (d, n), m = problem.A, problem.A.shape[-2:], problem.b.shape[-1]
    if options.rcond or is_sparse(A) or is_sparse(problem.b) or not (d >= n > 0 < min(m, count)):
        return False
    ready = isinstance(A, Tensor) and A.dtype == problem.dtype
    if not ready and count * d * n > _CONVERTED_AT_ONCE:
        return False
    if d * n <= SMALL:
        return d * m <= 4 * SMALL or problem.device.type == "cuda"
    if problem.device.type == "cuda":
        return count > 1
    return count == 1 and d * n <= 4 * SMALL and is_native(n, m, problem.dtype)


def _stacked(
    problem: Problem, batch: tuple[int, ...]
) -> tuple[Tensor, Tensor, Tensor | None, Tensor | None]:
    """The operands as tensors with one batch dimension."""

    def flat(t: Tensor, core: int) -> Tensor:
        if not batch:
            return t.unsqueeze(0)
        return t.expand(*batch, *t.shape[-core:]).reshape(-1, *t.shape[-core:])

    device, (_, _, weights, ridge, dtype, _) = working_device(problem.device), problem
    A, b = (flat(converted(a, dtype, device), 2) for a in problem[:2])
    if ridge is not None:
        ridge = (ridge[None] if ridge.ndim == 1 else flat(ridge, 1)).expand(-1, A.shape[2])
    return A, b, None if weights is None else flat(weights, 1), ridge


def _report(rows: ArrayRows, found: Together, i: int, report: Callable[..., object]) -> None:
    R = found.R[i]
    route, passes = ("direct", 1) if is_small(rows) else ("normal equations", int(found.passes[i]))
    factor = Factor(R, norms(R), R.new_empty(0), R.new_empty(0))
    report(report_on(rows, factor, found.x[i].to(rows.wide), route, passes))


def _assembled(
    problem: Problem, batch: tuple[int, ...], found: Together | None, parts: dict[int, Solved]
) -> Solved:
    """Of the members solved together, and those in `parts`, which were solved alone."""
    (d, n), m, count = problem.A.shape[-2:], problem.b.shape[-1], math.prod(batch)
    if found is None:
        x = torch.empty(count, n, m, dtype=problem.dtype, device=working_device(problem.device))
        squares, R = x.new_empty(count, m, dtype=x.dtype.to_real()), None
    else:
        x, squares, R, _ = found
    ranks = [n] * count
    for i, part in parts.items():
        x[i], squares[i], ranks[i] = part.x, part.squares, int(part.rank)
        if R is not None:
            R[i] = torch.eye(n, dtype=R.dtype, device=R.device)
    of_parts, blank = {i: part.singular_values for i, part in parts.items()}, squares[:0].clone()

    def singular_values() -> Tensor:
        sigma = blank.new_empty(count, min(d, n)) if R is None else accurate_svdvals(R)
        for i, of_part in of_parts.items():
            sigma[i] = of_part()
        return sigma.view(*batch, min(d, n))

    def inverse() -> tuple[Tensor, ...]:
        own = {i: part.inverse() for i, part in parts.items()}
        wide = torch.promote_types(x.dtype, torch.float64)
        widths = [max([0, *(fields[j].shape[1] for fields in own.values())]) for j in (0, 1)]
        W = x.new_zeros(count, n, widths[0], dtype=wide) if R is None else triangular_inverse(R)
        V, (beyond, deficient) = W.new_zeros(count, n, widths[1]), W.real.new_zeros(2, count)
        for i, (W_i, V_i, beyond[i], deficient[i]) in own.items():
            W[i] = 0
            W[i, :, : W_i.shape[1]], V[i, :, : V_i.shape[1]] = W_i, V_i
        return tuple(t.reshape((*batch, *t.shape[1:])) for t in (W, V, beyond, deficient))

    rank = n if not parts or min(ranks) == n else torch.tensor(ranks, device="cpu").view(batch)
    smooth = all(part.smooth for part in parts.values())
    return Solved(
        x.view(*batch, n, m), squares.view(*batch, m), rank, singular_values, inverse, smooth
    )
