"""Least squares over a stream of row blocks `(A_i, b_i)`, such as a `DataLoader`."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from .ops.gradients import refusing
from .sketches import Sketch
from .sketches.arguments import resolve_seed
from .solvers.calls import check_sketch, eager, require_tall
from .solvers.factor import rank_cutoff, ratio
from .solvers.passes import largest_entries, sketch_rows
from .solvers.reduced import default_sketch, factorise
from .solvers.scaling import column_norms, original_solution, require_finite
from .solvers.solve import LstsqReport, LstsqResult, Options, deliver, solve
from .solvers.streams import StreamRows

__all__ = ["lstsq", "sketch_and_solve"]


@eager
def lstsq(
    batches: Iterable[Any],
    rcond: float | None = None,
    ridge: float = 0.0,
    *,
    seed: int | None = 0,
    device: torch.device | str | None = None,
    progress: bool = False,
    report: Callable[[LstsqReport], object] | None = None,
) -> LstsqResult:
    """`torchsketch.lstsq` of the stacked batches, which are read in a few passes, usually three.

    Every pass must give the same rows, in any order and any batches. `device` is where each block
    is sent, by default that of the first. `progress` shows a bar for each pass, and needs tqdm.
    """
    name = "torchsketch.streaming.lstsq"
    if isinstance(batches, Iterator):
        raise TypeError(
            f"{name} reads the batches several times, and a {type(batches).__name__} can be read "
            "once; pass a list, a DataLoader or an object whose __iter__ starts again, or use "
            "torchsketch.streaming.sketch_and_solve"
        )
    options = Options.checked(rcond, ridge, seed, report)
    rows = StreamRows(name, batches, device, progress)
    result = solve(rows, options).result((rows.d or 0) > rows.n, rows.vector)
    return deliver(name, result, rows.home, rows.followed)


@eager
def sketch_and_solve(
    batches: Iterable[Any],
    sketch: Sketch | None = None,
    *,
    seed: int | None = 0,
    device: torch.device | str | None = None,
    progress: bool = False,
) -> Tensor:
    """`torchsketch.sketch_and_solve` of the stacked batches, in one pass: a generator will do.

    The default sketch needs no row count. The other arguments are as for `lstsq`.
    """
    name, seed = "torchsketch.streaming.sketch_and_solve", resolve_seed(seed)
    rows = StreamRows(name, batches, device, progress)
    check_sketch(sketch, None, rows.n)
    Y, z = sketch_rows(rows, default_sketch(rows, seed) if sketch is None else sketch)
    check_sketch(sketch, rows.d, rows.n)
    require_tall(name, rows.d or 0, rows.n)
    require_finite(largest_entries(Y), largest_entries(z))

    reduced = factorise(rows, Y, z)
    sigma = torch.linalg.svdvals(reduced.R0 / column_norms(reduced.R0))
    if ratio(rows, sigma) * rank_cutoff(rows) >= 1:
        raise torch.linalg.LinAlgError(
            "A is rank-deficient, or the sketch lost rank, and one pass cannot tell which; use "
            "torchsketch.streaming.lstsq"
        )
    x = original_solution(rows, reduced.solution()).to(rows.home)
    return refusing(name, x.flatten().clone() if rows.vector else x, rows.followed)
