"""The leading right singular vectors by block Golub-Kahan-Lanczos iteration.

Only the basis of the shorter side is kept, and made orthogonal to working precision. That is enough
for accurate singular values (Simon and Zha, 2000). The small matrix lives on the host, and bringing
it there is the one wait of an iteration.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..factors.factor import gaussian, norms, triangular_inverse
from ..fit.problem import Problem
from ..fit.qr_and_svd import orthogonalise
from ..ops.lapack import torch_qr, torch_svd, torch_svdvals
from ..ops.memory import free_memory
from ..ops.precision import wide_dtype
from ..rows import OutOfRange
from .operator import Operator, thin_product

# Thin blocks need the fewest products in all, and with fewer columns a product is bound by memory.
_LEAST_BLOCK, _SPARE = 16, 8
# The basis grows by this share between two looks at it, since a look costs its cube, and from
# this size twice by it.
_GROWTH, _DEAR_LOOK = 1.08, 400
# The error that is left is taken as this many times what the last changes foretell, unless those
# are below this share of the tolerance.
_SAFETY, _STILL = 2, 0.1
# The small matrix may be squared, which is faster, while the tolerance of each square is at least
# this share of the largest.
_SQUARED_RANGE = 1e-12
# A whole block of values within this many tolerances is flat, and may hide one above it.
_FLAT = 10
# A whole block of values within this share of their distance to the last may be a larger cluster.
_CLUSTER = 0.1
# A projection that amplifies rounding by no more than this need not be repeated.
_HARMLESS = 3
# Values count as right within this many eps of the largest.
ROUNDING = 16


def _orthonormal(Y: Tensor) -> tuple[Tensor, Tensor]:
    """On a CPU, Cholesky QR is several times as fast on a long block. It would stop a GPU."""
    if not Y.is_cpu or not Y.sum().isfinite():
        return torch_qr(Y)
    finish, R = orthogonalise(Problem.of_matrix(Y), 0)
    return finish(None), R.to(Y.dtype)


def _extended(Vh: Tensor, W: Tensor, width: int, seed: int) -> Tensor:
    """`width` orthonormal columns beyond V that hold the rest of W. Faint noise fills in where
    there is none."""
    limits = torch.finfo(W.dtype)
    W = W / W.abs().max().clamp(min=limits.tiny)
    W = W + gaussian(W, W.shape[1], len(W), seed).mT * (limits.eps / ROUNDING)
    for _ in range(3):  # the third is for a W that lay in the span of V
        given, (W, R) = W, torch_qr(W - thin_product(Vh.mH, thin_product(Vh, W)))
        W = W[:, :width]
        if W.is_cpu and len(R) == given.shape[1] == width:
            growth = torch.linalg.vector_norm(triangular_inverse(R)) * torch.linalg.vector_norm(
                given
            )
            if growth <= _HARMLESS * width:
                break
    return W


def _bases(A: Operator, width: int, seed: int) -> Iterator[tuple[Tensor, list[Tensor], int]]:
    """After each iteration: V^H, the blocks of the rows of U^H A V, and the columns of V that A has
    been applied to. It ends early if the memory does."""
    n, room = A.shape[1], torch.empty(0, A.shape[1], dtype=A.dtype, device=A.device)
    fresh = torch_qr(gaussian(room, width, n, seed % 2**63).mT).Q
    Vh = room = fresh.mH.resolve_conj().contiguous()
    blocks, U, done, adjoint = list[Tensor](), None, 0, A.adjoint()
    while done < n:
        Y = A @ fresh
        if U is not None:
            Y.addmm_(U, blocks[-1][:, -fresh.shape[1] :], alpha=-1)
        (U, R), done = _orthonormal(Y), len(Vh)
        if done < n:
            size = min(done + width, n)
            if size > len(room):
                if 2 * size * n * room.itemsize > free_memory(A.device):
                    return
                room = torch.cat([Vh, Vh.new_empty(min(2 * size, n) - done, n)])
            W = adjoint @ U
            rest = W - fresh @ R.mH  # the largest part of what is to be projected out
            fresh = _extended(Vh, rest, size - done, (seed + done) % 2**63)
            room[done:size] = fresh.mH
            Vh, R = room[:size], torch.cat([R, W.mH @ fresh], 1)
        blocks.append(R)
        yield Vh, blocks, done


def _projection(blocks: list[Tensor], columns: int) -> Tensor:
    B, at = blocks[0].new_zeros(sum(map(len, blocks)), columns), 0
    for block in blocks:
        B[at : at + len(block), at : at + block.shape[1]] = block
        at += len(block)
    B = B.cpu().to(wide_dtype(B.dtype))
    if not B.isfinite().all():
        raise OutOfRange
    return B


def _left_pairs(B: Tensor, squared: bool) -> tuple[Tensor, Tensor]:
    if not squared:
        return torch_svd(B, False)[:2]
    squares, U = torch.linalg.eigh(B @ B.mH)
    return U.flip(1), squares.flip(0).clamp(min=0).sqrt()


def _allowed_residuals(
    sigma: Tensor, allowed: Tensor, tol: float, width: int, n: int
) -> Tensor | None:
    """None if a cluster above the last value may have more values than a block can find.

    The error of a value is about the square of its residual over the width of its block. But one
    that hides above a flat stretch shows in the residuals only by its share of the start, and by
    what a Chebyshev polynomial has made of that.
    """
    rank = len(allowed)
    top, ends = sigma[:rank], sigma[width - 1 : rank + width - 1]
    windows, below = top - ends, ends - top[-1]
    if ((windows < _CLUSTER * below) & (below > allowed)).any():
        return None
    further = sigma[(torch.arange(rank) + 2 * width - 1).clamp(max=len(sigma) - 1)]
    flat = windows < (_FLAT * tol * top).maximum(_CLUSTER * (ends - further))
    steps = (len(sigma) - rank) / width
    share = math.sqrt(width / n) * math.cosh(min(2 * steps * math.sqrt(2 * tol), math.log(n)))
    usual = (allowed * windows).sqrt()
    return torch.where(flat, allowed * share, usual) if share < 1 else usual.maximum(allowed)


def _iterate(
    A: Operator, rank: int, tol: float, width: int, seed: int, eps: float
) -> Tensor | None:
    """None if a wider block is needed."""
    n, looked, before, squared, last_change = A.shape[1], 0, None, False, math.inf
    for Vh, blocks, done in _bases(A, width, seed):
        if done < n and done < max(rank, looked * _GROWTH ** (1 + (looked > _DEAR_LOOK))):
            continue
        B, looked = _projection(blocks, len(Vh)), done
        unit = B.abs().max().clamp(min=torch.finfo(B.dtype).tiny)
        B /= unit
        sigma = (
            torch.linalg.eigvalsh(B @ B.mH).flip(0).clamp(min=0).sqrt()
            if squared
            else torch_svdvals(B)
        )
        top, floor = sigma[:rank], ROUNDING * eps * sigma[0]
        allowed, squared = (
            (tol * top).maximum(floor),
            bool(tol * top[-1] ** 2 > _SQUARED_RANGE * top[0] ** 2),
        )
        moved = math.inf if before is None else (top - before / unit) / allowed
        change = float(torch.as_tensor(moved).nan_to_num(0, math.inf).max())
        rate, before, last_change = change / max(last_change, eps), top * unit, change
        settled = change < _STILL or (change <= _SAFETY and _SAFETY * change * rate <= 1 - rate)
        if done < n:
            if not settled or len(sigma) < rank + width:
                continue
            if (limits := _allowed_residuals(sigma, allowed, tol, width, n)) is None:
                return None
            last = _left_pairs(B[:, :done], squared)[0][-width:, :rank]
            if (norms(B[-width:, done:].mH @ last) > limits.maximum(floor)).any():
                continue
        turn = torch_qr(B.mH @ _left_pairs(B, squared)[0][:, :rank]).Q
        return (turn.mH.to(Vh.dtype).to(Vh.device, non_blocking=True) @ Vh).mH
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
