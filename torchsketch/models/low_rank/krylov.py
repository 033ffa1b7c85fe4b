"""The leading right singular vectors by block Golub-Kahan-Lanczos iteration.

Only the basis of the shorter side is kept, and made orthogonal to working precision. That is enough
for accurate singular values (Simon and Zha, 2000). `convergence.py` says when to stop.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...decompositions.qr import deferred_qr
from ...factors.condition import gaussian, triangular_inverse
from ...ops import free_memory, torch_qr, wide_dtype
from ...rows import OutOfRange, Problem
from .convergence import ROUNDING, Convergence, Verdict
from .operator import LinearMap, thin_product
from .wanted import Wanted

# Thin blocks need the fewest products in all, and with fewer columns a product is bound by memory.
_LEAST_WIDTH = 16
# A first block has one column for so many wanted values.
_VALUES_A_COLUMN = 4
# That for an energy, whose rank is not known yet.
_WIDTH_FOR_ENERGY = 32
# A second, which has to hold any cluster, has a column for each value and so many more.
_SPARE_COLUMNS = 8
# A look at the basis costs its cube. So it grows by this factor between two looks,
_GROWTH_BETWEEN_LOOKS = 1.08
# and from this size by that factor twice.
_DEAR_LOOK = 400
# A projection that amplifies rounding by no more than this for each column need not be repeated.
_HARMLESS = 3
# Unless A takes a vector of the block below this share of the largest: the rounding that is left
# would then pass for a singular value.
_LEAST_HARMLESS_SHARE = 1e-3
# The third is for a block that lay in the span of the basis.
_MOST_PROJECTIONS = 3


class _Basis(NamedTuple):
    Vh: Tensor
    blocks: list[Tensor]  # of the rows of the block bidiagonal U^H A V
    applied: int  # the columns of V that A has been applied to


def first_width(rank: int) -> int:
    return max(_LEAST_WIDTH, -(-rank // _VALUES_A_COLUMN))


def leading_vectors(A: LinearMap, wanted: Wanted, norm: float, seed: int) -> Tensor | None:
    """n x rank, for an A with no fewer rows. Raises OutOfRange on NaN, Inf or overflow.

    An energy needs Frobenius's `norm` of A, and gives None if it takes most of the values.
    """
    n = A.shape[1]
    width = first_width(wanted.rank) if wanted.rank else _WIDTH_FOR_ENERGY
    convergence = Convergence(wanted, norm, min(width, n), n, A.eps)
    verdict, found = _iterate(A, convergence, seed)
    while verdict is Verdict.NEEDS_WIDER_BLOCK:
        width = max(convergence.rank + _SPARE_COLUMNS, width + 1)
        convergence = Convergence(wanted, norm, min(width, n), n, A.eps)
        verdict, found = _iterate(A, convergence, seed)
    return found


def _iterate(A: LinearMap, convergence: Convergence, seed: int) -> tuple[Verdict, Tensor | None]:
    n = A.shape[1]
    next_look = float(convergence.rank)
    for basis in _bases(A, convergence.width, seed):
        if basis.applied < min(n, next_look):
            continue
        growth = _GROWTH_BETWEEN_LOOKS ** (2 if basis.applied > _DEAR_LOOK else 1)
        next_look = basis.applied * growth
        B = _projection(basis)
        verdict = convergence.judge(B, basis.applied)
        if verdict is Verdict.CONVERGED:
            rotation = convergence.right_vectors(B).mH.to(basis.Vh.dtype)
            return verdict, (rotation.to(A.device, non_blocking=True) @ basis.Vh).mH
        if verdict is not Verdict.GO_ON:
            return verdict, None
    raise torch.linalg.LinAlgError(
        f"the singular values did not reach tol = {convergence.tol:g} in the memory that is free; "
        "raise tol or lower the rank"
    )


def _bases(A: LinearMap, width: int, seed: int) -> Iterator[_Basis]:
    """After each iteration. It ends early if the memory does."""
    n = A.shape[1]
    adjoint = A.adjoint()
    like = torch.empty(0, n, dtype=A.dtype, device=A.device)
    V_new = torch_qr(gaussian(like, width, n, seed % 2**63).mT).Q
    Vh = storage = V_new.mH.resolve_conj().contiguous()
    blocks: list[Tensor] = []
    U = None
    applied = 0
    while applied < n:
        Y = A @ V_new
        if U is not None:
            Y.addmm_(U, blocks[-1][:, -V_new.shape[1] :], alpha=-1)
        U, R = _orthonormalised(Y)
        applied = len(Vh)
        if applied < n:
            size = min(applied + width, n)
            if size > len(storage):
                if 2 * size * n * storage.itemsize > free_memory(A.device):
                    return
                storage = torch.cat([Vh, Vh.new_empty(min(2 * size, n) - applied, n)])
            W = adjoint @ U
            rest = W - V_new @ R.mH  # the largest part of what is to be projected out
            may_skip = R.is_cpu and _is_far_from_rounding(R, blocks[0] if blocks else R)
            V_new = _extension(Vh, rest, size - applied, (seed + applied) % 2**63, may_skip)
            storage[applied:size] = V_new.mH
            Vh = storage[:size]
            R = torch.cat([R, W.mH @ V_new], 1)
        blocks.append(R)
        yield _Basis(Vh, blocks, applied)


def _orthonormalised(Y: Tensor) -> tuple[Tensor, Tensor]:
    """On a CPU, Cholesky QR is several times as fast on a long block. It would stop a GPU."""
    if not Y.is_cpu or not Y.sum().isfinite():
        return torch_qr(Y)
    Q, R = deferred_qr(Problem.of_matrix(Y), seed=0)
    return Q.times(), R.to(Y.dtype)


def _is_far_from_rounding(R: Tensor, first_block: Tensor) -> bool:
    return bool(R.diagonal().abs().min() >= _LEAST_HARMLESS_SHARE * first_block.abs().max())


def _extension(Vh: Tensor, W: Tensor, width: int, seed: int, may_skip: bool) -> Tensor:
    """`width` orthonormal columns beyond V that hold the rest of W.

    Faint noise fills in where there is no rest. With `may_skip`, one projection may be enough.
    """
    limits = torch.finfo(W.dtype)
    W = W / W.abs().max().clamp(min=limits.tiny)
    W = W + gaussian(W, W.shape[1], len(W), seed).mT * (limits.eps / ROUNDING)
    for _ in range(_MOST_PROJECTIONS):
        given = W
        Q, R = torch_qr(given - thin_product(Vh.mH, thin_product(Vh, given)))
        W = Q[:, :width]
        if may_skip and len(R) == given.shape[1] == width:
            inverse_norm = torch.linalg.vector_norm(triangular_inverse(R))
            if inverse_norm * torch.linalg.vector_norm(given) <= _HARMLESS * width:
                break
    return W


def _projection(basis: _Basis) -> Tensor:
    """U^H A V on the host. Bringing it there is the one wait of an iteration."""
    B = basis.Vh.new_zeros(sum(map(len, basis.blocks)), len(basis.Vh))
    corner = 0
    for block in basis.blocks:
        B[corner : corner + len(block), corner : corner + block.shape[1]] = block
        corner += len(block)
    B = B.cpu().to(wide_dtype(B.dtype))
    if not B.isfinite().all():
        raise OutOfRange
    return B
