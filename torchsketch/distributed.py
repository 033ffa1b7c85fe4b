"""Sketches and least squares for rows that are spread over `torch.distributed` ranks.

Every rank of the group must make the same call, and every rank gets the whole result. Bad input on
one rank raises on all.
"""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from .inputs import as_array, as_tensor, home_device, working_dtype
from .least_squares.job import Options
from .least_squares.result import LstsqReport, LstsqResult, result_of, send_reports
from .least_squares.solve import solve
from .models.accumulated.layout import Layout
from .models.accumulated.ranks import total_over_ranks
from .models.accumulated.stored import record_of
from .models.accumulator import Accumulator
from .ops import eager, inputs_needing_grad, raise_on_backward
from .ops.precision import acc_dtype
from .rows import ArrayRows, check_shapes, local_ridge, local_weights
from .rows.process_group import Group, GroupRows
from .sketches import Sketch
from .sketches.arguments import row_axis
from .tables import warn_if_misaligned

__all__ = ["lstsq", "merged", "sketch"]


def _is_dtensor(t: object) -> bool:
    return isinstance(t, Tensor) and hasattr(t, "placements")


def _group_of(A: Any, group: Any) -> Group:
    if group is None and _is_dtensor(A) and A.device_mesh.ndim == 1:
        group = A.device_mesh.get_group()
    return Group(group, A)


def _local(name: str, t: Any) -> Any:
    if not _is_dtensor(t):
        return t
    if len(t.placements) != 1 or not t.placements[0].is_shard(0):
        raise ValueError(f"{name} must be sharded by rows, [Shard(0)], not {list(t.placements)}")
    return t.to_local()


def _check_device(ranks: Group, device: torch.device) -> None:
    if ranks.needs_cuda and device.type != "cuda":
        raise ValueError(f"an NCCL group needs tensors on a CUDA device, not on {device}")


@contextmanager
def _raising_everywhere(ranks: Group) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        ranks.report(error)
        raise


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:12]


def _described(penalties: list[float]) -> float | str:
    return f"a vector, {_digest(penalties)}" if len(set(penalties)) > 1 else max([0.0, *penalties])


def _unrounded_part(S: Sketch, A: Tensor, offset: int) -> Tensor:
    """Half types are rounded once, after the parts have been added."""
    if A.layout != torch.strided or A.dtype == acc_dtype(A.dtype):
        return S(A.to(acc_dtype(A.dtype)), dim=0, offset=offset)
    return S._product(A if A.ndim == 2 else A.unsqueeze(1), offset).reshape(
        S.shape[0], *A.shape[1:]
    )


@eager
def sketch(S: Sketch, A_local: Tensor, group: Any = None) -> Tensor:
    """S @ A, where A is the ranks' blocks stacked in rank order, or a row-sharded `DTensor`.

    Blocks are (d_i,) or (d_i, n), and may be uneven or empty. S must be the same on every rank.
    Only k x n numbers travel: a multisketch applies all its stages first.
    """
    name, ranks = "torchsketch.distributed.sketch", _group_of(A_local, group)
    with _raising_everywhere(ranks):
        if not isinstance(S, Sketch):
            raise TypeError(f"S must be a sketch, not {type(S).__name__}")
        A = as_tensor("A", _local("A", A_local))
        row_axis(A, 0)
        if A.ndim > 2:
            raise ValueError(f"A must be a vector or a matrix, not of shape {tuple(A.shape)}")
        _check_device(ranks, A.device)
        needing_grad = inputs_needing_grad(name, [A])
        common = {
            "the call": "sketch",
            "the seed of the sketch": S.seed,
            "the shape of the sketch": S.shape,
            "the kind of sketch": _digest(S._chain()),
            "n, the number of columns": A.shape[1:],
            "the dtype": str(A.dtype),
            "the type of device": A.device.type,
        }
    heights = [own[0] for own in ranks.meet([len(A)], common)]
    if sum(heights) != S.shape[1]:
        raise ValueError(
            f"the sketch takes d = {S.shape[1]} rows, but the ranks hold {sum(heights)}"
        )

    # A sparse block is checked only as it is read, and may not suit the sketch.
    with _raising_everywhere(ranks):
        part = _unrounded_part(S, A.detach(), sum(heights[: ranks.rank]))
    ranks.meet([], {})
    return raise_on_backward(name, ranks.sum(part).to(A.dtype), needing_grad)


@eager
def lstsq(
    A_local: Any,
    b_local: Any,
    group: Any = None,
    *,
    rcond: float | None = None,
    ridge: Any = 0.0,
    weights: Any = None,
    seed: int | None = 0,
    report: Callable[[LstsqReport], object] | None = None,
) -> LstsqResult:
    """`torchsketch.lstsq` of the ranks' blocks stacked in rank order, or of row-sharded `DTensor`s.

    Blocks may be uneven or empty, and `weights` are those of the local rows. With `seed=None`, all
    ranks use the seed that rank 0 draws.
    """
    name, ranks = "torchsketch.distributed.lstsq", _group_of(A_local, group)
    with _raising_everywhere(ranks):
        options = Options.checked(rcond, seed, report)
        A, b, w = _local("A", A_local), _local("b", b_local), _local("weights", weights)
        needing_grad = inputs_needing_grad(name, (A, b, w, ridge))
        device = home_device(A, b, w)
        _check_device(ranks, device)
        warn_if_misaligned(A=A, b=b, weights=w)
        A, b = as_array("A", A), as_array("b", b)
        check_shapes(A, b)
        w = local_weights(w, A.shape[0], device)
        penalties = local_ridge(ridge, A.shape[1], device)
        local = ArrayRows(A, b, working_dtype(A, b), device, w, penalties)
        common = {
            "the call": "lstsq",
            "n, the number of columns": local.n,
            "the shape of a row of b": b.shape[1:],
            "the dtype": str(local.dtype),
            "the type of device": device.type,
            "rcond": options.rcond,
            "ridge": _described([] if penalties is None else penalties.tolist()),
            "the seed": None if seed is None else options.seed,
        }
    headers = ranks.meet(
        [local.d, options.seed, int(report is not None), int(w is not None)], common
    )
    heights, seeds, reports, weighted = (list(column) for column in zip(*headers, strict=True))
    # A report takes a pass, in which the ranks that want none must join.
    report = report or ((lambda _: None) if any(reports) else None)
    rows = GroupRows(local, ranks, heights, any(weighted))
    solved = solve(rows, options._replace(seed=seeds[0], report=report))
    send_reports(solved, report)
    return result_of(name, solved, rows.d, b.ndim == 1, device, needing_grad)


@eager
def merged(acc: Accumulator, group: Any = None) -> Accumulator:
    """A new accumulator with the rows of every rank's, the same on all. `acc` is left as it is."""
    is_accumulator = isinstance(acc, Accumulator)
    tally = acc._current() if is_accumulator else None
    ranks = Group(group, None if tally is None else tally.rows)
    layout = acc._layout if is_accumulator else Layout(0, 0, None, torch.float32)
    is_on_cuda = tally is not None and tally.rows.is_cuda
    ranks.require_same(
        {
            "whether acc is an Accumulator": int(is_accumulator),
            **record_of(layout),
            "whether it is on a GPU": int(is_on_cuda),
        }
    )
    if tally is None:
        raise TypeError(f"acc must be a torchsketch.Accumulator, not {type(acc).__name__}")
    _check_device(ranks, tally.rows.device)
    return acc._with_tally(total_over_ranks(ranks, layout, tally))
