"""The passes over the rows. None of them waits for a GPU inside its loop."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..ops import binaries
from ..ops.precision import no_autocast, product_dtype, wide_dtype
from ..sketches import Sketch
from .rows import Rows, block_height

# With more right-hand sides, BLAS does better than the native kernel's vector products.
_NATIVE_RHS = 4
# The native kernel keeps a Gram matrix for each thread, which should stay near the cache.
_NATIVE_COLUMNS = 512
# BLAS sums at most this many rows in the working precision.
_RUN = 512


def sketch_rows(rows: Rows, S: Sketch) -> tuple[Tensor, Tensor]:
    """S A and S b. Later stages run once, and before the processes combine their parts."""
    first, *rest = S._chain()
    parts: list[Tensor] = []
    for offset, A, b in rows.blocks(sparse=first._takes_sparse):
        terms = [first(A, offset=offset), first(b, offset=offset)]
        parts = [p.add_(t) for p, t in zip(parts, terms, strict=True)] if parts else terms
    if not parts:
        parts = [rows.zeros(first.shape[0], size).to(rows.dtype) for size in (rows.n, rows.m)]
    for stage in rest:
        parts = [stage(part) for part in parts]
    return rows.combine(parts[0]).to(rows.wide), rows.combine(parts[1]).to(rows.wide)


class Sums(NamedTuple):
    """With r = b - A x and Q = A P, in float64."""

    gram: Tensor  # Q^H Q, or empty
    gradient: Tensor  # A^H r
    squares: Tensor  # |r|^2 for each right-hand side


def normal_sums(rows: Rows, x: Tensor, P: Tensor | None = None, *, gram: bool = False) -> Sums:
    """One pass. x must be exact in the working dtype, and P, if given, of that dtype."""
    order = rows.n if gram else 0
    totals = Sums(rows.zeros(order, order), torch.zeros_like(x), rows.zeros(rows.m).real.clone())
    for _, A, b in rows.blocks():
        _add_block(totals, A, b, x, P)
    return Sums(*map(rows.combine, totals))


def _add_block(totals: Sums, A: Tensor, b: Tensor, x: Tensor, P: Tensor | None) -> None:
    gram, sides = totals.gram.numel() > 0, b.shape[1] > 0
    # Without fused multiply-adds in wide vectors, the native kernel loses to BLAS.
    native = A.is_cpu and not A.is_complex() and binaries.cpu_path() != "portable"
    if native and A.shape[1] <= _NATIVE_COLUMNS:
        m = b.shape[1] if b.shape[1] <= _NATIVE_RHS else 0
        if gram or m:
            G, gradient, squares = torch.ops.sketch._normal_sums(A, b[:, :m], x[:, :m], P, gram)
            totals.gram.add_(G)
            totals.gradient[:, :m].add_(gradient)
            totals.squares[:m].add_(squares)
        gram, sides = False, m < b.shape[1]
    if not gram and not sides:
        return
    dtype = product_dtype(A)
    x, P = x.to(dtype), None if P is None else P.to(dtype)
    height = block_height(A.shape[1] + b.shape[1], dtype, A.device, len(A))
    with no_autocast(A.device):
        for A_i, b_i in zip(A.split(height), b.split(height), strict=True):
            A_i = A_i.to(dtype)
            if sides:
                r = b_i - A_i @ x
                totals.gradient.add_(_tall_product(A_i, r))
                totals.squares.add_((r.conj() * r).real.sum(0, dtype=torch.float64))
            if gram:
                Q = A_i if P is None else A_i @ P
                totals.gram.add_(_tall_product(Q, Q))


def _tall_product(X: Tensor, Y: Tensor) -> Tensor:
    """X^H Y as a float64 sum of short products, whose error does not grow with the height."""
    run = max(_RUN, 8 * min(X.shape[1], Y.shape[1]))
    heights = [len(X) // run * run, len(X) % run]
    (X_runs, X_rest), (Y_runs, Y_rest) = X.split(heights), Y.split(heights)
    shape = (len(X) // run, run)
    products = X_runs.unflatten(0, shape).mH @ Y_runs.unflatten(0, shape)
    return products.sum(0, dtype=wide_dtype(X.dtype)) + X_rest.mH @ Y_rest


def largest_entries(t: Tensor) -> Tensor:
    """The largest real or imaginary part in each column. Inf stands for NaN too."""
    if t.numel() == 0:
        return t.new_zeros(t.shape[1], dtype=torch.float64)
    if t.is_complex():
        return torch.maximum(largest_entries(t.real), largest_entries(t.imag))
    return t.abs().amax(0).double().nan_to_num(nan=torch.inf, posinf=torch.inf)


def column_maxima(rows: Rows) -> tuple[Tensor, Tensor]:
    """`largest_entries` of A and of b."""
    largest = rows.zeros(rows.n + rows.m).real.clone()
    for _, A, b in rows.blocks(small=True):
        largest = largest.maximum(torch.cat([largest_entries(A), largest_entries(b)]))
    of_A, of_b = rows.combine(largest, maximum=True).split([rows.n, rows.m])
    return of_A, of_b
