"""The sums over one block of rows, by whichever kernel suits it."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..inputs import is_sparse
from ..ops import binaries, cuda
from ..ops.costs import most_residual_sides
from ..ops.precision import no_autocast, product_dtype, wide_dtype
from . import sparse
from .blocks import Block, block_height

# With more right-hand sides, BLAS does better than a native kernel's vector products. In float32
# the native ones stay longer, because theirs are in float64.
_NATIVE_SIDES = {torch.float64: 4, torch.float32: 16}
# BLAS sums about this many rows in the working precision.
_RUN = 512
# Repeated values round alike, so that the error grows in step with the run. Runs of this many rows
# for each column of the narrower factor still write only a small share of what they read.
_SHORT_RUN = 32


class Preconditioner(NamedTuple):
    matrix: Tensor  # in the dtype of the products
    is_upper: bool


def product(A: Tensor, x: Tensor) -> Tensor:
    """A x in the dtype of x, for a dense or CSR matrix."""
    if is_sparse(A):
        return sparse.product(A, x)
    return A.to(x.dtype) @ x


def block_sums(
    block: Block,
    x: Tensor | None,
    by: Preconditioner | None,
    gram: bool,
    dtype: torch.dtype,
    use_b: bool,
) -> tuple[Tensor | None, Tensor]:
    """(A P)^H W (A P) if `gram`, and [A^H W r; r^H W r] for r = b - A x, both in float64.

    Only the upper triangle of the first counts, and its products are made in `dtype`.
    x is zero if None, and b is zero unless `use_b`.
    """
    A, weights, b = block.A, block.weights, block.b if use_b else None
    n, m = A.shape[-1], (block.b if x is None else x).shape[-1]
    at_zero, P = x is None, None if by is None else by.matrix
    if x is None:
        make = torch.zeros if m else torch.empty
        x = make(*A.shape[:-2], n, m, dtype=wide_dtype(dtype), device=A.device)
    if is_sparse(A):
        return _sparse_sums(A, b, x, weights, P, gram)

    G = sums = None
    few = m <= _NATIVE_SIDES.get(A.dtype, -1)
    if binaries.on_native_cpu(A) and A.ndim == 2 and not A.is_complex():
        op, widen = torch.ops.sketch._normal_sums.default, dtype != A.dtype
        # Without fused multiply-adds in wide vectors, the native Gram matrix loses to BLAS.
        if gram and binaries.cpu_path() != "portable":
            joins = use_b and m <= (n if n < 128 else 2 * n)  # as further columns of A
            if few or (at_zero and P is None and joins and dtype == torch.float64):
                return op(A, b, x, weights, P, True, widen)
            G = op(A, None, x[:, :0], weights, P, True, widen)[0]
        elif few:
            sums = op(A, b, x, weights, None, False, False)[1]
    elif few and cuda.has_residual_kernel(A):
        only_way = dtype == torch.float64 or product_dtype(A) == torch.float64
        if only_way or m <= most_residual_sides(A.device):
            sums = cuda.residual_sums(A, b, x, weights)
    wanted = gram and G is None
    if wanted or sums is None:
        sides = (None if at_zero else x, use_b) if sums is None else None
        with no_autocast(A.device):
            by_blas = _blas_sums(block, sides, by, wanted, dtype)
        G, sums = by_blas[0] if wanted else G, by_blas[1] if sums is None else sums
    assert sums is not None
    return G, sums


def _sparse_sums(
    A: Tensor, b: Tensor | None, x: Tensor, weights: Tensor | None, P: Tensor | None, gram: bool
) -> tuple[Tensor | None, Tensor]:
    if gram and P is not None:
        P = P.to(x.dtype)
        G = P.mH @ _sparse_sums(A, None, P, weights, None, False)[1][:-1]
        return (G + G.mH) / -2, _sparse_sums(A, b, x, weights, None, False)[1]
    if binaries.on_native_cpu(A) and not A.is_complex():
        arrays = A.values(), A.crow_indices(), A.col_indices()
        G, sums = torch.ops.sketch._sparse_sums.default(*arrays, b, x, weights, gram)
        return G if gram else None, sums
    b = x.new_zeros(1, 1).expand(A.shape[0], x.shape[1]) if b is None else b
    whole = Block(0, A, b, weights).weighted(x.dtype)
    r = whole.b - sparse.product(whole.A, x)
    sums = torch.cat([sparse.adjoint_product(whole.A, r), _squares(r)])
    return sparse.gram(whole.A) if gram else None, sums


def _squares(r: Tensor) -> Tensor:
    return (r.conj() * r).sum(-2, keepdim=True, dtype=wide_dtype(r.dtype))


def _blas_sums(
    block: Block,
    sides: tuple[Tensor | None, bool] | None,
    by: Preconditioner | None,
    gram: bool,
    dtype: torch.dtype,
) -> tuple[Tensor | None, Tensor | None]:
    A = block.A
    dtype = torch.promote_types(dtype, product_dtype(A))
    *batch, d, n = A.shape
    x, use_b = sides or (None, False)
    x, P = (None if t is None else t.to(dtype) for t in (x, by.matrix if by else None))
    if not use_b:
        block = block._replace(b=block.b[..., :0])
    columns = (n + (block.b if x is None else x).shape[-1]) * torch.Size(batch).numel()
    height = max(
        block_height(columns, dtype, A.device, d), 2048 if A.is_cpu and n > 256 else 0, _RUN
    )
    copies = sides or P is not None or block.weights is not None or dtype != A.dtype
    if not A.is_cpu and not copies:
        height = d
    G = sums = None
    for part in block.split(height):
        _, A_i, b_i, _ = part.weighted(dtype)
        if sides:
            r = b_i if x is None else b_i - A_i @ x if use_b else A_i @ -x
            term = torch.cat([tall_product(A_i, r), _squares(r)], dim=-2)
            sums = term if sums is None else sums.add_(term)
        if gram:
            multiply = _triangular_product if by and by.is_upper else torch.matmul
            G = _add_gram(G, A_i if P is None else multiply(A_i, P))
    return G, sums


def _panels(Q: Tensor) -> list[slice]:
    """Columns by which to skip a triangle, where that pays."""
    n, width = Q.shape[-1], (128 if Q.shape[-1] <= 1024 else 256) if Q.is_cpu else 512
    if Q.ndim > 2 or n <= 2 * width:
        return [slice(0, n)]
    return [slice(at, min(at + width, n)) for at in range(0, n, width)]


def _triangular_product(A: Tensor, P: Tensor) -> Tensor:
    panels = _panels(A)
    if len(panels) == 1:
        return A @ P
    Q = A.new_empty(A.shape)
    for p in panels:
        Q[:, p].addmm_(A[:, : p.stop], P[: p.stop, p], beta=0)
    return Q


def _add_gram(G: Tensor | None, Q: Tensor) -> Tensor:
    panels, n = _panels(Q), Q.shape[-1]
    if len(panels) == 1:
        term = tall_product(Q, Q)
        return term if G is None else G.add_(term)
    G = Q.new_zeros(n, n, dtype=wide_dtype(Q.dtype)) if G is None else G
    for p in panels:
        if Q.is_cpu and Q.dtype == G.dtype:
            G[p, p.start :].addmm_(Q[:, p].mH, Q[:, p.start :])
        else:
            G[p, p.start :].add_(tall_product(Q[:, p], Q[:, p.start :]))
    return G


def tall_product(X: Tensor, Y: Tensor) -> Tensor:
    """X^H Y as a float64 sum of short products, whose error does not grow with the height."""
    d, wide = X.shape[-2], wide_dtype(X.dtype)
    narrow, n = sorted((X.shape[-1], Y.shape[-1]))
    run = max(_RUN, 8 * n)
    if narrow < n and (X.is_complex() or (X.is_cpu and not binaries.HAS_CPU)):
        run = min(run, _SHORT_RUN * max(narrow, 1))
    elif not binaries.on_native_cpu(X) and (X.is_cpu or X.dtype != wide):
        run = min(run, _SHORT_RUN * max(n, 2))
    if d < 2 * run:
        return (X.mH @ Y).to(wide)
    shape, whole = (d // run, run), d // run * run
    X_runs, Y_runs = (t[..., :whole, :].unflatten(-2, shape) for t in (X, Y))
    if X.ndim == 2 or X_runs.stride(0) == shape[0] * X_runs.stride(1):
        total = (X_runs.mH @ Y_runs).sum(-3, dtype=wide)
    else:  # torch would copy X to make one axis of members and runs, so the shorter is a loop
        axis = int(len(X) > shape[0])
        pairs = zip(X_runs.unbind(axis), Y_runs.unbind(axis), strict=True)
        total = torch.stack([x.mH @ y for x, y in pairs], axis).sum(-3, dtype=wide)
    return total if whole == d else total.add_(X[..., whole:, :].mH @ Y[..., whole:, :])
