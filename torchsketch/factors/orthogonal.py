"""An explicit Q, by Cholesky QR of A R0^-1."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from ..ops import cpu_path, no_autocast, on_native_cpu, product_dtype, substituted
from ..rows import ArrayRows, Rows
from ..sketches import check_fits
from .factor import USABLE
from .gram import cholesky
from .pilot import good_growth

# Gives Q, or Q U for a square U, in one pass. It may be called once.
Finish = Callable[[Tensor | None], Tensor]

# With more columns, R leaves the level-2 cache and BLAS divides by it sooner.
_NATIVE_COLUMNS = 512
# The growth, over sqrt(n), that the default sketch leaves.
_SKETCH_GROWTH = 1.5


def _own_rows(Q: Tensor) -> ArrayRows:
    return ArrayRows(Q, Q.new_empty(len(Q), 0), Q.dtype, Q.device)


def _is_native(Q: Tensor) -> bool:
    suits = on_native_cpu(Q) and not Q.is_complex() and Q.shape[1] <= _NATIVE_COLUMNS
    return suits and cpu_path() != "portable"


def _divide(rows: Rows, R: Tensor, Q: Tensor) -> None:
    """Q = A R^-1 by substitution, which keeps A - Q R at rounding. A may be Q itself."""
    native = _is_native(Q)
    blocks = rows.blocks() if native and not rows.is_sparse else rows.small_blocks(dense=True)
    for offset, A, _, _ in blocks:
        part, A = Q.narrow(0, offset, len(A)), A.to(Q.dtype)
        if native:
            torch.ops.sketch._divide(part, None if A is Q else A, R)
        else:
            dtype = product_dtype(Q)  # the solve is made of products, which TF32 would reach
            part.copy_(substituted(R.to(dtype), A.to(dtype), left=False))


def _finish(Q: Tensor, R1: Tensor, U: Tensor | None) -> Tensor:
    """Overwrites Q with Q R1^-1 U."""
    if U is None:
        _divide(_own_rows(Q), R1.to(Q.dtype), Q)
    elif _is_native(Q):
        torch.ops.sketch._multiply(Q, None, substituted(R1, U).to(Q.dtype))
    else:
        M = substituted(R1, U).to(product_dtype(Q))
        with no_autocast(Q.device):
            for part in Q.split(_own_rows(Q).height()):
                part.copy_(part.to(M.dtype) @ M)
    return Q


def with_positive_diagonal(R: Tensor) -> Tensor:
    signs = R.diagonal(0, -2, -1).sgn()
    return R * signs.where(signs != 0, 1).conj().unsqueeze(-1)


def orthogonalised(rows: Rows, R0: Tensor, *, strict: bool = False) -> tuple[Finish, Tensor] | None:
    """Also R, in float64 and the caller's units. None if R0 is too poor a preconditioner.

    Q loses orthogonality with the square of the growth. `strict` allows only what the default
    sketch leaves, and not the more that the rounding noise in a deficient A may bring.
    """
    limit = _SKETCH_GROWTH * rows.n**0.5 if strict else good_growth(rows.n)
    check_fits("Q", (d := rows.d or 0) * rows.n, rows.dtype, rows.device)
    Q = torch.empty(d, rows.n, dtype=rows.dtype, device=rows.device)
    own, R = _own_rows(Q), with_positive_diagonal(R0)
    for _ in range(2):  # after a poor sketch, the R of the first round is the R0 of a second
        _divide(rows, R0 := R.to(rows.dtype), Q)
        second = cholesky(own, own.gram()[0], torch.inf)
        R = second.R @ R0.to(rows.wide)
        contraction, growth = second.verdict()
        if growth <= limit and contraction <= USABLE:
            if rows.units is not None and not (R := R * rows.units[0]).to(Q.dtype).isfinite().all():
                raise torch.linalg.LinAlgError(f"R is too large for {rows.dtype}; rescale A")
            return functools.partial(_finish, Q, second.R), R
        if not contraction < 1:
            break
    return None
