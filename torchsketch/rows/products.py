"""The sums over one block of rows, by whichever kernel suits it."""

import torch
from torch import Tensor

from ..inputs import is_sparse
from ..ops import binaries, cuda
from ..ops.precision import no_autocast, product_dtype, wide_dtype
from . import sparse
from .base import Block, block_height

# With more right-hand sides, BLAS does better than a native kernel's vector products. In float32
# the native ones stay longer, because theirs are in float64.
_NATIVE_SIDES = {torch.float64: 4, torch.float32: 16}
# BLAS sums about this many rows in the working precision.
_RUN = 512


def product(A: Tensor, x: Tensor) -> Tensor:
    """A x in the dtype of x, for a dense or CSR matrix."""
    if is_sparse(A):
        return torch.sparse.mm(sparse.coo(sparse.scaled(A, x.dtype)), x)
    return A.to(x.dtype) @ x


def block_sums(
    block: Block, x: Tensor | None, P: Tensor | None, gram: bool, dtype: torch.dtype, use_b: bool
) -> tuple[Tensor | None, Tensor]:
    """(A P)^H W (A P) if `gram`, and [A^H W r; r^H W r] for r = b - A x, both in float64.

    Only the upper triangle of the first counts, and its products are made in `dtype`. P is upper
    triangular. x is zero if None, and b is zero unless `use_b`.
    """
    A, weights, b = block.A, block.weights, block.b if use_b else None
    n, m = A.shape[-1], (block.b if x is None else x).shape[-1]
    at_zero = x is None
    if x is None:
        make = torch.zeros if m else torch.empty
        x = make(*A.shape[:-2], n, m, dtype=wide_dtype(dtype), device=A.device)
    if is_sparse(A):
        return _sparse_sums(A, b, x, weights, P, gram)

    G = sums = None
    few = m <= _NATIVE_SIDES.get(A.dtype, -1)
    if A.is_cpu and A.ndim == 2 and not A.is_complex():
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
        sums = cuda.residual_sums(A, b, x, weights)
    wanted = gram and G is None
    if wanted or sums is None:
        sides = (None if at_zero else x, use_b) if sums is None else None
        with no_autocast(A.device):
            by_blas = _blas_sums(block, sides, P, wanted, dtype)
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
    if A.is_cpu and not A.is_complex():
        arrays = A.values(), A.crow_indices(), A.col_indices()
        G, sums = torch.ops.sketch._sparse_sums.default(*arrays, b, x, weights, gram)
        return G if gram else None, sums
    b = x.new_zeros(1, 1).expand(A.shape[0], x.shape[1]) if b is None else b
    whole = Block(0, A, b, weights).weighted(x.dtype)
    sums = x.new_zeros(len(x) + 1, x.shape[1])
    for _, A_i, b_i, _ in whole.split(block_height(x.shape[1], x.dtype, x.device, len(b))):
        r = b_i - product(A_i, x)
        sums += torch.cat([torch.sparse.mm(sparse.adjoint(A_i), r), _squares(r)])
    if not gram:
        return None, sums
    return torch.sparse.mm(sparse.adjoint(whole.A), sparse.coo(whole.A)).to_dense(), sums


def _squares(r: Tensor) -> Tensor:
    return (r.conj() * r).sum(-2, keepdim=True, dtype=wide_dtype(r.dtype))


def _blas_sums(
    block: Block,
    sides: tuple[Tensor | None, bool] | None,
    P: Tensor | None,
    gram: bool,
    dtype: torch.dtype,
) -> tuple[Tensor | None, Tensor | None]:
    A = block.A
    dtype = torch.promote_types(dtype, product_dtype(A))
    *batch, d, n = A.shape
    x, use_b = sides or (None, False)
    x, P = (None if t is None else t.to(dtype) for t in (x, P))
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
            term = torch.cat([_tall_product(A_i, r), _squares(r)], dim=-2)
            sums = term if sums is None else sums.add_(term)
        if gram:
            G = _add_gram(G, A_i if P is None else _triangular_product(A_i, P))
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
        term = _tall_product(Q, Q)
        return term if G is None else G.add_(term)
    G = Q.new_zeros(n, n, dtype=wide_dtype(Q.dtype)) if G is None else G
    for p in panels:
        if Q.is_cpu and Q.dtype == G.dtype:
            G[p, p.start :].addmm_(Q[:, p].mH, Q[:, p.start :])
        else:
            G[p, p.start :].add_(_tall_product(Q[:, p], Q[:, p.start :]))
    return G


def _tall_product(X: Tensor, Y: Tensor) -> Tensor:
    """X^H Y as a float64 sum of short products, whose error does not grow with the height."""
    d, wide = X.shape[-2], wide_dtype(X.dtype)
    n = max(X.shape[-1], Y.shape[-1])
    run = max(_RUN, 8 * n)
    if not X.is_cpu and X.dtype != wide:
        # Repeated values round alike, so that the error grows in step with the run, and slows
        # refinement. With few columns, shorter runs still write only 1/32 as much as they read.
        run = min(run, 32 * max(n, 2))
    if d < 2 * run:
        return (X.mH @ Y).to(wide)
    shape, whole = (d // run, run), d // run * run
    X_runs, Y_runs = (t[..., :whole, :].unflatten(-2, shape) for t in (X, Y))
    total = (X_runs.mH @ Y_runs).sum(-3, dtype=wide)
    return total if whole == d else total.add_(X[..., whole:, :].mH @ Y[..., whole:, :])
