"""The sums over a dense block by torch's own products, kept accurate by short runs of rows."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..ops import binaries, full_precision, on_native_cpu, product_dtype, wide_dtype
from .blocks import Block, block_height
from .sums import RightFactor, Sums

# BLAS sums about this many rows in the working precision, or so many for each column.
_RUN = 512
_RUN_A_COLUMN = 8
# Repeated values round alike, so that the error grows in step with the run. Runs of this many rows
# for each column of the narrower factor still write only a small share of what they read.
_SHORT_RUN_A_COLUMN = 32
# With more columns than the first, a CPU's BLAS needs the second number of rows to reach its speed.
_MANY_COLUMNS = 256
_HEIGHT_OF_MANY = 2048
# The width of the panels by which a product skips a triangle.
_CPU_PANEL = 128
_CPU_PANEL_OF_MANY = 256  # beyond 1024 columns
_GPU_PANEL = 512


def sums(block: Block, x: Tensor | None, dtype: torch.dtype, use_b: bool) -> Sums:
    """At x, or at zero if that is None."""
    dtype = _exact_dtype(block, dtype)
    point = None if x is None else x.to(dtype)
    m = (block.b if x is None else x).shape[-1]
    if not use_b:
        block = block._replace(b=block.b[..., :0])
    total = None
    with full_precision(block.A.device):
        for part in _weighted_parts(block, dtype, m):
            found = _sums_of(part, point, use_b)
            total = found if total is None else total.add_(found)
    assert total is not None
    return total


def gram(block: Block, dtype: torch.dtype, P: RightFactor | None) -> Tensor:
    """The upper triangle of (A P)^H W (A P)."""
    dtype = _exact_dtype(block, dtype)
    block = block._replace(b=block.b[..., :0])
    needs_copy = P is not None or block.weights is not None or dtype != block.A.dtype
    parts = _weighted_parts(block, dtype, 0) if needs_copy or block.A.is_cpu else [block]
    P = _in_dtype(P, dtype)
    G = None
    with full_precision(block.A.device):
        for part in parts:
            G = _add_gram(G, times_factor(part.A, P))
    assert G is not None
    return G


def gram_and_sums(
    block: Block, dtype: torch.dtype, x: Tensor | None, P: RightFactor | None
) -> tuple[Tensor, Sums]:
    """Both, from one copy of each part."""
    dtype = _exact_dtype(block, dtype)
    point = None if x is None else x.to(dtype)
    P = _in_dtype(P, dtype)
    G = total = None
    with full_precision(block.A.device):
        for part in _weighted_parts(block, dtype, block.b.shape[-1]):
            found = _sums_of(part, point, use_b=True)
            total = found if total is None else total.add_(found)
            G = _add_gram(G, times_factor(part.A, P))
    assert G is not None and total is not None
    return G, total


def column_squares(r: Tensor) -> Tensor:
    return (r.conj() * r).real.sum(-2, dtype=torch.float64)


def _exact_dtype(block: Block, dtype: torch.dtype) -> torch.dtype:
    """At least `dtype`, and out of the reach of TF32."""
    return torch.promote_types(dtype, product_dtype(block.A))


def _in_dtype(P: RightFactor | None, dtype: torch.dtype) -> RightFactor | None:
    return None if P is None else P._replace(matrix=P.matrix.to(dtype))


def _weighted_parts(block: Block, dtype: torch.dtype, m: int) -> Iterator[Block]:
    *batch, d, n = block.A.shape
    height = max(block_height((n + m) * math.prod(batch), dtype, block.A.device, d), _RUN)
    if block.A.is_cpu and n > _MANY_COLUMNS:
        height = max(height, _HEIGHT_OF_MANY)
    return (part.weighted(dtype) for part in block.split(height))


def _sums_of(part: Block, x: Tensor | None, use_b: bool) -> Sums:
    if x is None:
        r = part.b
    elif use_b:
        r = part.b - part.A @ x
    else:
        r = part.A @ -x
    return Sums(tall_product(part.A, r), column_squares(r))


def _panels(Q: Tensor) -> list[slice]:
    """Columns by which to skip a triangle, where that pays."""
    n = Q.shape[-1]
    width = _GPU_PANEL
    if Q.is_cpu:
        width = _CPU_PANEL if n <= 1024 else _CPU_PANEL_OF_MANY
    if Q.ndim > 2 or n <= 2 * width:
        return [slice(0, n)]
    return [slice(first, min(first + width, n)) for first in range(0, n, width)]


def times_factor(A: Tensor, P: RightFactor | None) -> Tensor:
    """A P, without the zeros of a large triangle."""
    if P is None:
        return A
    panels = _panels(A)
    if not P.is_upper or len(panels) == 1:
        return A @ P.matrix
    Q = A.new_empty(A.shape)
    for panel in panels:
        Q[:, panel].addmm_(A[:, : panel.stop], P.matrix[: panel.stop, panel], beta=0)
    return Q


def _add_gram(G: Tensor | None, Q: Tensor) -> Tensor:
    panels = _panels(Q)
    if len(panels) == 1:
        term = tall_product(Q, Q)
        return term if G is None else G.add_(term)
    if G is None:
        G = Q.new_zeros(Q.shape[1], Q.shape[1], dtype=wide_dtype(Q.dtype))
    for panel in panels:
        left = Q[:, panel]
        right = Q[:, panel.start :]
        if Q.is_cpu and Q.dtype == G.dtype:
            G[panel, panel.start :].addmm_(left.mH, right)
        else:
            G[panel, panel.start :].add_(tall_product(left, right))
    return G


def _run_length(X: Tensor, Y: Tensor) -> int:
    """Short runs where no native kernel will make the sums that need all their digits."""
    narrow, n = sorted((X.shape[-1], Y.shape[-1]))
    run = max(_RUN, _RUN_A_COLUMN * n)
    lacks_kernel = X.is_complex() or (X.is_cpu and not binaries.HAS_CPU)
    if narrow < n and lacks_kernel:
        return min(run, _SHORT_RUN_A_COLUMN * max(narrow, 1))
    if not on_native_cpu(X) and (X.is_cpu or X.dtype != wide_dtype(X.dtype)):
        return min(run, _SHORT_RUN_A_COLUMN * max(n, 2))
    return run


def tall_product(X: Tensor, Y: Tensor) -> Tensor:
    """X^H Y as a float64 sum of short products, whose error does not grow with the height."""
    d = X.shape[-2]
    wide = wide_dtype(X.dtype)
    run = _run_length(X, Y)
    if d < 2 * run:
        return (X.mH @ Y).to(wide)
    count = d // run
    covered = count * run
    X_runs = X[..., :covered, :].unflatten(-2, (count, run))
    Y_runs = Y[..., :covered, :].unflatten(-2, (count, run))
    if X.ndim == 2 or X_runs.stride(0) == count * X_runs.stride(1):
        terms = X_runs.mH @ Y_runs
    else:  # torch would copy X to make one axis of members and runs, so the shorter is a loop
        axis = 1 if len(X) > count else 0
        pairs = zip(X_runs.unbind(axis), Y_runs.unbind(axis), strict=True)
        terms = torch.stack([x.mH @ y for x, y in pairs], axis)
    total = terms.sum(-3, dtype=wide)
    if covered < d:
        total.add_(X[..., covered:, :].mH @ Y[..., covered:, :])
    return total
