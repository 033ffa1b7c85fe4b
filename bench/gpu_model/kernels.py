"""What our kernels cost, by the kernel timer.

Its figures are kept in kernel_times.json, under a hash of the sources that they are of. So the
model needs nvcc only for a new shape, or after a kernel has changed.
"""

import functools
import hashlib
import json
import math
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from ..gpu_timer import build
from .cards import KERNEL_START_SECONDS, MICROSECOND, Card
from .record import Op, Operand
from .torch_ops import Cost, Matrices, bytes_of

STORE = Path(__file__).with_name("kernel_times.json")
_OF_THE_TIMER = ("latency", "sms", "kib")
# Up to so many rows, the timer runs the fold on the whole card. Its joins take no longer beyond.
_FOLD_LATENCY_ROWS = 2**15
# A sketch's tiles have thousands of rows, and the slope over a few of them is off by a fifth.
_SKETCH_KIB = 16384
# Those of the gather, with its sort.
_MOST_LAUNCHES_OF_A_SLAB = 8
# With more patches, the price of each is that at so many columns, or twice as many in float64.
_MOST_TIMED_PATCHES = 10
_TIMED_GRAM_COLUMNS = 256
# The kernels that slice take each tile of columns alone.
_TIMED_SLICE_COLUMNS = 64


@functools.cache
def source_hash(case: str) -> str:
    folders = [build.CSRC, build.TOOL / "src"]
    texts = [build.texts_of(source, folders) for source in build.sources_of(build.CASES[case])]
    return hashlib.sha256(json.dumps(texts).encode()).hexdigest()[:16]


def _run_timer(command: str) -> dict[str, float]:
    print(f"timing {command}", file=sys.stderr)
    output = build.call(sys.executable, "-m", "bench.gpu_timer", *command.split())
    figure = re.search(r"(?m)^([\d.]+) reads of A|([\d.]+) in the kernels", output)
    assert figure is not None, output
    unit = "reads" if figure[1] else "microseconds"
    return {unit: float(figure[1] or figure[2]), "launches": output.count("<<<")}


def _timed(card: Card, case: str, **options: object) -> dict[str, Any]:
    words = (f"{'--' * (name in _OF_THE_TIMER)}{name}={value}" for name, value in options.items())
    command = " ".join([f"--gpu={card.key}", case, *words])
    stored = json.loads(STORE.read_text())
    if stored.get(command, {}).get("sources") != source_hash(case):
        stored[command] = {**_run_timer(command), "sources": source_hash(case)}
        lines = (f"{json.dumps(key)}: {json.dumps(stored[key])}" for key in sorted(stored))
        STORE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    return stored[command]


def _by_slope(op: Op, card: Card, A: Operand, case: str, **options: object) -> Cost:
    layout = {"layout": "columns"} if A.is_column_major else {}
    found = _timed(card, case, dtype=_dtype(A), **options, **layout)
    seconds = found["reads"] * A.nbytes / card.achievable_bytes + KERNEL_START_SECONDS
    return Cost(seconds, found["launches"], bytes_of(op))


def _dtype(t: Operand) -> str:
    return str(t.dtype).removeprefix("torch.")


def _sparse_sign(op: Op, card: Card) -> Cost:
    A = op.inputs[0]
    k, nnz = op.scalars[:2]
    n = math.prod(A.shape[1:])
    cost = _by_slope(
        op, card, A, "countsketch", n=n, k=k, nnz=nnz, full_rows=A.shape[0], kib=_SKETCH_KIB
    )
    if cost.launches <= _MOST_LAUNCHES_OF_A_SLAB:
        return cost
    # A slab has so many entries for each multiprocessor, and takes two launches. The timer gave
    # each of its own twice `kib`, which for a narrow A is far more rows than the call has.
    share = A.nbytes / card.multiprocessors / (2 * _SKETCH_KIB * 1024)
    return cost._replace(launches=1 + 2 * math.ceil(share * (cost.launches - 1) / 2))


def _srht(op: Op, card: Card) -> Cost:
    A = op.inputs[0]
    return _by_slope(op, card, A, "srht", n=math.prod(A.shape[1:]), k=op.scalars[0])


def _fwht(op: Op, card: Card) -> Cost:
    """Along the last axis."""
    x = op.inputs[0]
    return _by_slope(op, card, x, "fwht", n=x.shape[-1])


def _gaussian_tile(op: Op, card: Card) -> Cost:
    tile = op.outputs[0]
    return _by_slope(op, card, tile, "gaussian", k=tile.shape[0])


def _residual_sums(op: Op, card: Card) -> Cost:
    A = op.inputs[0]
    return _by_slope(op, card, A, "residual", n=A.shape[-1], m=op.outputs[0].shape[-1])


def _fold(op: Op, card: Card) -> Cost:
    """The timer's case has one right-hand side, so any others count as columns of A."""
    A, b = op.inputs[:2]
    members, d, n = Matrices.of(A)
    n += b.shape[-1] - 1
    if members > 1:
        gram = {"gram": 1} if op.scalars and op.scalars[-1] else {}
        return _by_slope(op, card, A, "fold", n=n, member_rows=d, **gram)
    first_rows = min(d, _FOLD_LATENCY_ROWS)
    first = _timed(card, "fold", dtype=_dtype(A), n=n, latency=first_rows)
    seconds = first["microseconds"] * MICROSECOND
    if d > first_rows:
        seconds += _by_slope(op, card, A, "fold", n=n).seconds * (1 - first_rows / d)
    return Cost(seconds, first["launches"], bytes_of(op))


def _batched_qr(op: Op, card: Card) -> Cost:
    A = op.inputs[0]
    _, d, n = Matrices.of(A)
    return _by_slope(op, card, A, "batched_qr", n=n, member_rows=d)


def _gram_sums(op: Op, card: Card, by_bytes: bool, is_shifted: bool) -> Cost:
    """A block takes a patch of the triangle over a part of the rows, and all take about as long.

    So the timer runs a few patches side by side, each on a multiprocessor of its own, and the plan
    says how many waves of them the whole card takes.
    """
    A, b = op.inputs[:2]
    members, d, n = Matrices.of(A)
    m = b.shape[-1]
    patches = gram_patches(n + is_shifted, m, by_bytes)
    if patches > _MOST_TIMED_PATCHES:
        n, m = _TIMED_GRAM_COLUMNS * (1 if by_bytes else 2), 1
    timed_patches = gram_patches(n + is_shifted, m, by_bytes)
    options: dict[str, object] = {"n": n, "m": m, "dtype": _dtype(A), "sms": timed_patches}
    if by_bytes:
        options["engine"] = "bytes"
    if is_shifted:
        options["shift"] = 1
    if A.is_column_major:
        options["layout"] = "columns"
    reads = _timed(card, "gram", **options)["reads"]
    row_seconds = reads * n * A.dtype.itemsize / card.achievable_bytes
    of_one_block = row_seconds * card.multiprocessors / timed_patches
    parts = gram_parts(card.multiprocessors, patches * members, d, A.shape[-1] + b.shape[-1])
    waves = math.ceil(patches * members * parts / card.multiprocessors)
    of_parts = 2 * parts * op.outputs[0].nbytes  # written, and then added up
    seconds = waves * d / parts * of_one_block + of_parts / card.achievable_bytes
    return Cost(seconds + KERNEL_START_SECONDS, 2, bytes_of(op) + of_parts)


def gram_patches(left: int, m: int, by_bytes: bool) -> int:
    """As in csrc/cuda/gram_plans.h."""
    tile = 16 if by_bytes else 32
    tiles = math.ceil((left + m) / tile)
    return sum(
        1 + (math.ceil(max(tiles - first - 5, 0) / 4) if first * tile < left else 0)
        for first in range(0, max(tiles - 1, 1), 4)
    )


def gram_parts(slots: int, tasks: int, d: int, columns: int) -> int:
    """As there, and in `parts_to_fill`."""
    most = d // (8 * columns)
    parts = math.ceil(slots / tasks)
    while parts < most and parts * tasks < 0.95 * math.ceil(parts * tasks / slots) * slots:
        parts += 1
    return max(min(parts, most), 1)


def _gram(op: Op, card: Card) -> Cost:
    is_shifted = op.outputs[0].shape[-2] > op.inputs[0].shape[-1] + 1
    return _gram_sums(op, card, op.scalars[-1], is_shifted)


def _gram_solve(op: Op, card: Card) -> Cost:
    by_bytes = next(value for value in op.scalars if isinstance(value, bool))
    sums = _gram_sums(op, card, by_bytes, is_shifted=False)
    members, n, m = Matrices.of(op.outputs[2])
    member = _timed(card, "cholesky", n=n, m=m, latency=1)["microseconds"] * MICROSECOND
    seconds = sums.seconds + math.ceil(members / card.multiprocessors) * member
    return sums._replace(seconds=seconds, launches=sums.launches + 1)


def _slices_stage(op: Op, card: Card, stage: str, rows: int) -> Cost:
    A, b = op.inputs[:2]
    is_shifted = any(t.dtype == torch.float64 and len(t.shape) == 1 for t in op.inputs[2:])
    options = {"stage": stage, "n": _TIMED_SLICE_COLUMNS, "m": 0, "dtype": _dtype(A)}
    reads = _timed(card, "gram_slices", **options, **({"shift": 1} if is_shifted else {}))["reads"]
    read = (A.nbytes + b.nbytes) * rows / A.shape[0]
    seconds = reads * read / card.achievable_bytes + KERNEL_START_SECONDS
    return Cost(seconds, 2, read + op.outputs[0].nbytes)


def _gram_survey(op: Op, card: Card) -> Cost:
    return _slices_stage(op, card, "survey", op.inputs[0].shape[0])


def _gram_slice(op: Op, card: Card) -> Cost:
    return _slices_stage(op, card, "slice", op.outputs[0].shape[1])


def _gram_join(op: Op, card: Card) -> Cost:
    """It is not timed. It reads nine int32 for each float64 that it reads and writes."""
    moved = op.inputs[0].nbytes * (1 + 16 / 36)
    return Cost(moved / card.achievable_bytes, 1, moved)


def _gram_again(op: Op, card: Card) -> Cost:
    """Its blocks end at once, as they do on the data of these calls."""
    return Cost(KERNEL_START_SECONDS, 2)


OURS: dict[str, Callable[[Op, Card], Cost]] = {
    "_sparse_sign": _sparse_sign,
    "_srht": _srht,
    "fwht": _fwht,
    "_gaussian_tile": _gaussian_tile,
    "_residual_sums_cuda": _residual_sums,
    "_gram_cuda": _gram,
    "_gram_solve_cuda": _gram_solve,
    "_gram_survey_cuda": _gram_survey,
    "_gram_slice_cuda": _gram_slice,
    "_gram_join_cuda": _gram_join,
    "_gram_again_cuda": _gram_again,
    "_batched_qr_cuda": _batched_qr,
    "_fold_cuda": _fold,
    "_fold_solve_cuda": _fold,
    "_fold_refine_cuda": _fold,
}
