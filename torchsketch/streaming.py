"""Fits to a stream of row blocks, such as a `DataLoader`."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from .factors.pilot import default_sketch, from_reduced
from .factors.rank import rank_cutoff, revealed_rank
from .fit.arguments import Options, eager, local_ridge
from .fit.full_rank import check_sketch, require_tall
from .fit.result import LstsqReport, LstsqResult, deliver
from .fit.solve import solve
from .models.pca import PCAResult, pca_of_stream
from .models.ridge_cv import RidgeCVResult, ridge_cv_of_stream
from .ops.gradients import refusing, tracked
from .rows import largest_entries, require_finite, require_representable, widened, without_zeros
from .rows.streams import StreamRows
from .sketches import Sketch
from .sketches.arguments import resolve_seed

__all__ = ["lstsq", "pca", "ridge_cv", "sketch_and_solve"]


@eager
def lstsq(
    batches: Iterable[Any],
    rcond: float | None = None,
    ridge: Any = 0.0,
    *,
    seed: int | None = 0,
    device: torch.device | str | None = None,
    progress: bool = False,
    report: Callable[[LstsqReport], object] | None = None,
) -> LstsqResult:
    """`torchsketch.lstsq` of the stacked batches, each of which is (A, b) or (A, b, weights).

    An iterator, such as a generator, is read once. Anything else is read at most twice, and must
    give the same rows each time, in any order and any batches.
    `device` is where each block is sent, by default that of the first. `progress` shows a
    bar for each pass, and needs tqdm.
    """
    name = "torchsketch.streaming.lstsq"
    options, followed = Options.checked(rcond, seed, report), tracked(name, [ridge])
    rows = StreamRows(name, batches, device, progress)
    rows.ridge = local_ridge(ridge, rows.n, rows.device)
    solved = solve(rows, options)
    return deliver(name, solved, rows.d or 0, rows.vector, rows.home, followed + rows.followed)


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
    # On CUDA, atomic additions in float32 flush tiny data to zero, and there is no second pass.
    source = widened(rows) if rows.device.type == "cuda" else rows
    Y, z = source.sketched(default_sketch(rows, seed) if sketch is None else sketch)
    check_sketch(sketch, rows.d, rows.n)
    require_tall(name, rows.d or 0, rows.n)
    sizes = largest_entries(torch.cat([Y, z], dim=1))
    require_finite(rows, sizes)

    of_Y, of_z = without_zeros(sizes).split([rows.n, rows.m])
    rows.in_range = True
    pilot = from_reduced(rows, Y / of_Y, z / of_z)
    if revealed_rank(pilot.R, rank_cutoff(rows.n, rows.dtype), pilot.growth) < rows.n:
        raise torch.linalg.LinAlgError(
            "A is rank-deficient, or the sketch lost rank, and one pass cannot tell which; use "
            "torchsketch.streaming.lstsq"
        )
    x = require_representable(rows, pilot.solution() * of_z / of_Y.unsqueeze(1)).to(rows.home)
    return refusing(name, x.flatten().clone() if rows.vector else x, rows.followed)


@eager
def pca(
    batches: Iterable[Any],
    rank: int,
    *,
    device: torch.device | str | None = None,
    progress: bool = False,
) -> PCAResult:
    """`torchsketch.pca` of the stacked batches, in one pass, and exact to rounding.

    A batch is a matrix, or a tuple or list that holds one first, as a `DataLoader` gives.
    """
    name = "torchsketch.streaming.pca"
    return pca_of_stream(name, StreamRows(name, batches, device, progress, has_sides=False), rank)


@eager
def ridge_cv(
    batches: Iterable[Any],
    ridges: Any = None,
    *,
    folds: int = 5,
    per_target: bool = False,
    intercept: bool = True,
    device: torch.device | str | None = None,
    progress: bool = False,
) -> RidgeCVResult:
    """`torchsketch.ridge_cv` of the stacked batches, in one pass.

    Batch i, which is (A, b) or (A, b, weights), belongs to fold i modulo `folds`.
    """
    name = "torchsketch.streaming.ridge_cv"
    rows = StreamRows(name, batches, device, progress)
    return ridge_cv_of_stream(name, rows, ridges, folds, per_target, intercept)
