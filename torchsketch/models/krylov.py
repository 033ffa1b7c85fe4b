"""The leading right singular vectors by block Golub-Kahan-Lanczos iteration.

Only the basis of the shorter side is kept, and made orthogonal to working precision. That is enough
for accurate singular values (Simon and Zha, 2000). The small matrix lives on the host, and bringing
it there is the one wait of an iteration.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..factors.factor import gaussian
from ..fit.matrices import orthogonalise, rows_without_sides
from ..ops.lapack import torch_qr, torch_svd, torch_svdvals
from ..ops.memory import free_memory
from ..ops.precision import wide_dtype
from ..rows.scaling import OutOfRange
from .operator import Operator

# Thin blocks need the fewest products in all, and with fewer columns a product is bound by memory.
_LEAST_BLOCK, _SPARE = 16, 8
# The basis grows by this share between two looks at it, since a look costs its cube.
_GROWTH = 1.15
# The error that is left is taken as this many times what the last changes foretell.
_SAFETY = 3
# A whole block of values within this many tolerances is flat, and may hide one above it.
_FLAT = 10
# A whole block of values within this share of their distance to the last may be a larger cluster.
_CLUSTER = 0.1
# Values count as right within this many eps of the largest.
ROUNDING = 16


def _orthonormal(Y: Tensor) -> tuple[Tensor, Tensor]:
    """On a CPU, Cholesky QR is several times as fast on a long block. It would stop a GPU."""
    if not Y.is_cpu or not Y.sum().isfinite():
        return torch_qr(Y)
    finish, R = orthogonalise(rows_without_sides(Y, Y.device), 0)
    return finish(None), R.to(Y.dtype)


def _extended(V: Tensor, W: Tensor, width: int, seed: int) -> Tensor:
    """`width` orthonormal columns beyond V that hold the rest of W. Faint noise fills in where
    there is none."""
    limits = torch.finfo(W.dtype)
    W = W / W.abs().max().clamp(min=limits.tiny)
    W = W - V @ (V.mH @ W)
    W = W + gaussian(W, W.shape[1], len(W), seed).mT * (limits.eps / ROUNDING)
    for _ in range(2):
        W = torch_qr(W - V @ (V.mH @ W)).Q[:, :width]
    return W


def _bases(A: Operator, width: int, seed: int) -> Iterator[tuple[Tensor, list[Tensor], int]]:
    """After each iteration: V, the blocks of the rows of U^H A V, and the columns of V that A has
    been applied to."""
    n, like = A.shape[1], torch.empty(0, dtype=A.dtype, device=A.device)
    V = torch_qr(gaussian(like, width, n, seed % 2**63).mT).Q
    blocks, U, done, adjoint = list[Tensor](), None, 0, A.adjoint()
    while done < n:
        Y, count = A @ V[:, done:], V.shape[1] - done
        if U is not None:
            Y -= U @ blocks[-1][:, -count:]
        U, R = _orthonormal(Y)
        done = V.shape[1]
        if done < n:
            if 3 * (done + width) * n * V.itemsize > free_memory(A.device) and done > 8 * width:
                return
            W = adjoint @ U
            fresh = _extended(V, W, min(width, n - done), (seed + done) % 2**63)
            V, R = torch.cat([V, fresh], 1), torch.cat([R, W.mH @ fresh], 1)
        blocks.append(R)
        yield V, blocks, done


def _projection(blocks: list[Tensor], columns: int) -> Tensor:
    B, at = blocks[0].new_zeros(sum(map(len, blocks)), columns), 0
    for block in blocks:
        B[at : at + len(block), at : at + block.shape[1]] = block
        at += len(block)
    B = B.cpu().to(wide_dtype(B.dtype))
    if not B.isfinite().all():
        raise OutOfRange
    return B


def _residuals(B: Tensor, rank: int, width: int) -> Tensor:
    """|A^H u - sigma v| for the leading pairs of the square part of B."""
    U = torch_svd(B[:, : len(B)])[0]
    return torch.linalg.vector_norm(B[-width:, len(B) :].mH @ U[-width:, :rank], dim=0)


def _allowed_residuals(
    sigma: Tensor, allowed: Tensor, tol: float, width: int, n: int
) -> Tensor | None:
    """None if a cluster above the last value may have more values than a block can find.

    The error of a value is about the square of its residual over the width of its block. But one
    that hides above a flat stretch shows in the residuals only by its share of the start.
    """
    rank = len(allowed)
    top, ends = sigma[:rank], sigma[width - 1 : rank + width - 1]
    windows, below = top - ends, ends - top[-1]
    if ((windows < _CLUSTER * below) & (below > allowed)).any():
        return None
    further = sigma[(torch.arange(rank) + 2 * width - 1).clamp(max=len(sigma) - 1)]
    flat = windows < (_FLAT * tol * top).maximum(_CLUSTER * (ends - further))
    return torch.where(flat, allowed * math.sqrt(width / n), allowed.sqrt() * windows.sqrt())


def _iterate(
    A: Operator, rank: int, tol: float, width: int, seed: int, eps: float
) -> Tensor | None:
    """None if a cluster may have more values than a block can find."""
    n, looked, before, last_change = A.shape[1], 0, None, math.inf
    for V, blocks, done in _bases(A, width, seed):
        if done < n and done < max(rank, _GROWTH * looked):
            continue
        B, looked = _projection(blocks, V.shape[1]), done
        sigma = torch_svdvals(B)
        top, floor = sigma[:rank], ROUNDING * eps * sigma[0] + torch.finfo(sigma.dtype).tiny
        allowed = (tol * top).maximum(floor)
        change = math.inf if before is None else float(((top - before) / allowed).max())
        rate, before, last_change = change / max(last_change, eps), top, change
        settled = change < 1 / _FLAT or (change <= 1 and _SAFETY * change * rate <= 1 - rate)
        if done < n and not (settled and len(sigma) >= rank + width):
            continue
        if done < n:
            if (limits := _allowed_residuals(sigma, allowed, tol, width, n)) is None:
                return None
            if (
                _residuals(B / sigma[0].clamp(min=floor), rank, width) * sigma[0]
                > limits.maximum(floor)
            ).any():
                continue
        return V @ torch_svd(B, False)[2][:rank].mH.to(V.dtype).to(V.device, non_blocking=True)
    raise torch.linalg.LinAlgError(
        f"the singular values did not reach tol = {tol:g} in the memory that is free; raise tol or "
        "lower the rank"
    )


def leading_vectors(A: Operator, rank: int, tol: float, seed: int, eps: float) -> Tensor:
    """n x rank, for an A with no fewer rows. Raises OutOfRange on NaN, Inf or overflow."""
    n = A.shape[1]
    found = _iterate(A, rank, tol, min(max(_LEAST_BLOCK, (rank + 3) // 4), n), seed, eps)
    found = found if found is not None else _iterate(A, rank, tol, min(rank + _SPARE, n), seed, eps)
    assert found is not None
    return found
