"""An explicit Q, by Cholesky QR of A R0^-1."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..factors.cholesky import cholesky_factor
from ..factors.factor import Factor
from ..ops import full_precision, has_vector_kernels, product_dtype, solve_triangular
from ..rows import ArrayRows, Rows
from ..sketches import check_fits

# With more columns, R leaves the level-2 cache and BLAS divides by it sooner.
_NATIVE_COLUMNS = 512
# After a poor sketch, the R of the first round is the R0 of a second.
_ROUNDS = 2


class DeferredQ(NamedTuple):
    """Q = Q0 R1^-1, whose last pass waits to see if a rotation can ride along."""

    Q0: Tensor
    R1: Tensor | None  # None if Q0 is Q already

    def times(self, U: Tensor | None = None) -> Tensor:
        """Q, or Q U for a square U. It may overwrite Q0, and so can be called once."""
        Q0, R1 = self
        if R1 is None:
            return Q0 if U is None else (Q0.to(U.dtype) @ U).to(Q0.dtype)
        if U is None:
            return divide(rows_of(Q0), R1, out=Q0)
        _multiply_in_place(Q0, solve_triangular(R1, U))
        return Q0


def rows_of(Q: Tensor) -> ArrayRows:
    return ArrayRows(Q, Q.new_empty(len(Q), 0), Q.dtype, Q.device)


def empty_q(rows: Rows) -> Tensor:
    d = rows.d or 0
    check_fits("Q", d * rows.n, rows.dtype, rows.device)
    return torch.empty(d, rows.n, dtype=rows.dtype, device=rows.device)


def with_positive_diagonal(R: Tensor) -> Tensor:
    signs = R.diagonal(0, -2, -1).sgn()
    return R * signs.where(signs != 0, 1).conj().unsqueeze(-1)


def divide(rows: Rows, R: Tensor, *, out: Tensor) -> Tensor:
    """out = A R^-1 by substitution, which keeps A - Q R at rounding. A may be `out` itself."""
    R = R.to(out.dtype)
    is_native = _is_native(out)
    products = product_dtype(out)  # the solve is made of products, which TF32 would reach
    for block in rows.blocks() if is_native and not rows.is_sparse else rows.dense_blocks():
        part = out.narrow(0, block.offset, block.height)
        if is_native:
            torch.ops.sketch._divide(part, None if block.A is out else block.A, R)
        else:
            with full_precision(out.device):
                part.copy_(solve_triangular(R.to(products), block.A.to(products), left=False))
    return out


def gram_of(Q0: Tensor) -> Tensor:
    """The upper triangle of Q0^H Q0, in float64."""
    G, _ = rows_of(Q0).gram()
    return G


def cholesky_of_gram(Q0: Tensor, G: Tensor) -> Factor:
    """Q loses orthogonality with the square of the norm of the inverse of this R1."""
    return cholesky_factor(rows_of(Q0), G, limit=math.inf)


def cholesky_qr(
    rows: Rows, R0: Tensor, limit: float, Q0: Tensor
) -> tuple[DeferredQ, Tensor] | None:
    """Q in the memory of Q0, and R in float64.

    None unless R0 brings the norm of the inverse of R1 within `limit`.
    """
    R = with_positive_diagonal(R0)
    for _ in range(_ROUNDS):
        R0 = R.to(rows.dtype)
        divide(rows, R0, out=Q0)
        R1 = cholesky_of_gram(Q0, gram_of(Q0))
        R = R1.R @ R0.to(rows.wide)
        quality = R1.quality()
        if quality.is_usable and quality.inverse_norm <= limit:
            return DeferredQ(Q0, R1.R), R
        if not quality.contraction < 1:
            break
    return None


def _is_native(Q: Tensor) -> bool:
    return has_vector_kernels(Q) and Q.shape[1] <= _NATIVE_COLUMNS


def _multiply_in_place(Q: Tensor, M: Tensor) -> None:
    if _is_native(Q):
        torch.ops.sketch._multiply(Q, None, M.to(Q.dtype))
        return
    M = M.to(product_dtype(Q))
    with full_precision(Q.device):
        for part in Q.split(rows_of(Q).height()):
            part.copy_(part.to(M.dtype) @ M)
