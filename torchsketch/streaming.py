"""Fits to a stream of row blocks, such as a `DataLoader`."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from .factors.preconditioner import default_sketch
from .least_squares.full_rank import check_sketch, require_tall
from .least_squares.job import Options
from .least_squares.result import LstsqReport, LstsqResult, result_of, send_reports
from .least_squares.solve import solve
from .models.pca import PCAResult, pca_of_stream
from .models.ridge_cv import RidgeCVResult, ridge_cv_of_stream
from .ops import eager, inputs_needing_grad, raise_on_backward
from .rows import local_ridge, widened
from .rows.streams import StreamRows
from .sketches import Sketch, resolve_seed
from .solvers.sketch_and_solve import solve_sketched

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
    options = Options.checked(rcond, seed, report)
    needing_grad = inputs_needing_grad(name, [ridge])
    rows = StreamRows(name, batches, device, progress)
    rows.ridge = local_ridge(ridge, rows.n, rows.device)
    with rows.naming_columns():
        solved = solve(rows, options)
    send_reports(solved, report)
    needing_grad += rows.needing_grad
    return result_of(name, solved, rows.d or 0, rows.b_is_vector, rows.home, needing_grad)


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
    name = "torchsketch.streaming.sketch_and_solve"
    seed = resolve_seed(seed)
    rows = StreamRows(name, batches, device, progress, read_once=True)
    check_sketch(sketch, None, rows.n)
    # On CUDA, atomic additions in float32 flush tiny data to zero, and there is no second pass.
    source = widened(rows) if rows.device.type == "cuda" else rows
    Y, z = source.sketched(default_sketch(rows, seed) if sketch is None else sketch)
    check_sketch(sketch, rows.d, rows.n)
    require_tall(name, rows.d or 0, rows.n)
    if_deficient = (
        "A is rank-deficient, or the sketch lost rank, and one pass cannot tell which; use "
        "torchsketch.streaming.lstsq"
    )
    x = solve_sketched(rows, Y, z, if_deficient).to(rows.home)
    return raise_on_backward(
        name, x.flatten().clone() if rows.b_is_vector else x, rows.needing_grad
    )


@eager
def pca(
    batches: Iterable[Any],
    rank: int | None = None,
    *,
    energy: float | None = None,
    device: torch.device | str | None = None,
    progress: bool = False,
) -> PCAResult:
    """`torchsketch.pca` of the stacked batches, in one pass, and exact to rounding.

    A batch is a matrix, or a tuple or list that holds one first, as a `DataLoader` gives. What
    follows the matrix is ignored, so for weights or a mask use `torchsketch.Accumulator`.
    """
    name = "torchsketch.streaming.pca"
    rows = StreamRows(name, batches, device, progress, has_b=False, read_once=True)
    return pca_of_stream(name, rows, rank, energy)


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
    rows = StreamRows(name, batches, device, progress, read_once=True)
    return ridge_cv_of_stream(name, rows, ridges, folds, per_target, intercept)
