"""An explicit Q, by Cholesky QR of A R0^-1."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..ops import binaries
from ..ops.factorise import substituted
from ..ops.precision import no_autocast, product_dtype
from ..rows.arrays import ArrayRows
from ..rows.base import Rows, to_host
from ..rows.passes import gram_sums
from ..sketches.arguments import check_fits
from .factor import USABLE
from .gram import cholesky
from .preconditioned import good_growth

# With more columns, R leaves the level-2 cache and BLAS divides by it sooner.
_NATIVE_COLUMNS = 512
# The growth, over sqrt(n), that the default sketch leaves.
_SKETCH_GROWTH = 1.5


def _own_rows(Q: Tensor) -> ArrayRows:
    return ArrayRows(Q, Q.new_empty(len(Q), 0), Q.dtype, Q.device)


def _is_native(Q: Tensor) -> bool:
    suits = binaries.on_native_cpu(Q) and not Q.is_complex() and Q.shape[1] <= _NATIVE_COLUMNS
    return suits and binaries.cpu_path() != "portable"


def _divide(rows: Rows | None, R: Tensor, Q: Tensor) -> None:
    """Q = A R^-1 by substitution, which keeps A - Q R at rounding. Without rows, A is Q itself."""
    native = _is_native(Q)
    if native and rows is None:
        return torch.ops.sketch._divide(Q, None, R)
    rows = rows or _own_rows(Q)
    whole = native and not rows.is_sparse
    for offset, A, _, _ in rows.blocks() if whole else rows.small_blocks(dense=True):
        part, A = Q.narrow(0, offset, len(A)), A.to(Q.dtype)
        if native:
            torch.ops.sketch._divide(part, A, R)
        else:
            dtype = product_dtype(Q)  # the solve is made of products, which TF32 would reach
            part.copy_(substituted(R.to(dtype), A.to(dtype), left=False))


class Orthogonalised(NamedTuple):
    """A = (Q0 R1^-1) R, where Q0 is well conditioned. Finishing Q overwrites Q0."""

    rows: Rows
    Q0: Tensor
    R1: Tensor
    R: Tensor  # in float64, with a positive diagonal

    def finished(self, U: Tensor | None = None) -> Tensor:
        """Q, or Q U for a square U, in the same one pass."""
        Q = self.Q0
        if U is None:
            _divide(None, self.R1.to(Q.dtype), Q)
            return Q
        M = torch.linalg.solve_triangular(self.R1, U, upper=True)
        if _is_native(Q):
            torch.ops.sketch._multiply(Q, None, M.to(Q.dtype))
            return Q
        M = M.to(product_dtype(Q))
        with no_autocast(Q.device):
            for part in Q.split(_own_rows(Q).height()):
                part.copy_(part.to(M.dtype) @ M)
        return Q

    def given_R(self) -> Tensor:
        return given_R(self.rows, self.R).to(self.rows.dtype)


def given_R(rows: Rows, R: Tensor) -> Tensor:
    """R in the caller's units, and still in float64."""
    if rows.units is None:
        return R
    R = R * rows.units[0]
    if not to_host(R.to(rows.dtype).isfinite().all())[0]:
        raise torch.linalg.LinAlgError(f"R is too large for {rows.dtype}; rescale A")
    return R


def with_positive_diagonal(R: Tensor) -> Tensor:
    signs = R.diagonal(0, -2, -1).sgn()
    return R * signs.where(signs != 0, 1).conj().unsqueeze(-1)


def orthogonalised(rows: Rows, R0: Tensor, *, strict: bool = False) -> Orthogonalised | None:
    """None if R0 is too poor a preconditioner, or singular.

    Q loses orthogonality with the square of the growth. `strict` allows only what the default
    sketch leaves, and not the more that the rounding noise in a deficient A may bring.
    """
    limit = _SKETCH_GROWTH * rows.n**0.5 if strict else good_growth(rows.n)
    d = rows.d or 0
    check_fits("Q", d * rows.n, rows.dtype, rows.device)
    Q = torch.empty(d, rows.n, dtype=rows.dtype, device=rows.device)
    own, R = _own_rows(Q), with_positive_diagonal(R0)
    for _ in range(2):  # after a poor sketch, the R of the first round is the R0 of a second
        R0 = R.to(rows.dtype)
        _divide(rows, R0, Q)
        second = cholesky(own, gram_sums(own)[0], torch.inf)
        R = second.R @ R0.to(rows.wide)
        growth, contraction = to_host(second.growth, second.contraction)
        if growth <= limit and contraction <= USABLE:
            return Orthogonalised(rows, Q, second.R, R)
        if not contraction < 1:
            break
    return None
