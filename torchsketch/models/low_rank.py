"""What `truncated_svd` and `pca` share: their checks, and the choice of a method by shape."""

import math
import numbers
from typing import Any

import torch
from torch import Tensor

from ..ops.lapack import torch_qr
from ..ops.precision import no_autocast
from ..rows import OutOfRange, RescaledRows, Rows
from ..sketches.arguments import integer
from ..solvers.svd import svd
from .krylov import leading_vectors
from .operator import Operator

# Torch's SVD is the faster up to this many multiply-adds.
_SMALL_WORK = 3e7
# An iteration multiplies A or its adjoint by about so many columns a value, and so many more.
_COLUMNS_FOR_EACH, _MORE_COLUMNS = 8, 200
# The eigenvectors of a Gram matrix cost as much as forming it from this many rows for each column.
_ROWS_OF_EIGH = 16
# Its eigenvalues are within this many eps of the largest.
_GRAM_ROUNDING = 8


def checked_rank(rank: Any, most: int) -> int:
    return integer("rank", rank, 1, most)


def checked_tolerance(tol: Any) -> float:
    if not isinstance(tol, numbers.Real):
        raise TypeError(f"tol must be a real number, not {tol!r}")
    if not 0 <= float(tol) < 1:
        raise ValueError(f"tol must be at least 0 and below 1, not {tol}")
    return float(tol)


def is_small(d: int, n: int) -> bool:
    return d * n * min(d, n) <= _SMALL_WORK


def suits_gram(rows: Rows, rank: int) -> bool:
    d, n = rows.d or 0, rows.n
    products = (0 if rows.is_sparse else n) + _ROWS_OF_EIGH * n * n / (n if rows.is_sparse else d)
    return d >= n and products / 2 <= _COLUMNS_FOR_EACH * rank + _MORE_COLUMNS


def eigenpairs(G: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """The largest of the upper triangle, in falling order."""
    values, V = torch.linalg.eigh(G, UPLO="U")
    return values[-rank:].flip(0).clamp(min=0), V[:, -rank:].flip(1)


def by_gram(
    rows: Rows, G: Tensor, rank: int, tol: float, removed: Tensor | float = 0.0
) -> tuple[Tensor, Tensor] | None:
    """Squares and vectors, or None if G is too coarse for them. Its norm was `removed` larger."""
    limits = torch.finfo(rows.wide if rows.is_sparse else rows.products)
    if not G.sum().isfinite():
        return None
    values, V = eigenpairs(G, rank)
    noise = (
        _GRAM_ROUNDING * limits.eps * (values[0] + removed)
        + limits.tiny * (rows.d or 1) / limits.eps
    )
    if rows.is_sparse:  # whose sums are plain
        noise = noise * math.sqrt(rows.d or 1)
    return (values, V) if noise <= max(tol * values[-1], rows.eps**2 * values[0]) else None


def projected(A: Operator, V: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The SVD of A V V^H."""
    V = torch_qr(V.to(A.rows.wide)).Q  # to the last digit, whatever the products were made in
    with no_autocast(A.device):
        Y = A @ V.to(A.dtype)
    if not Y.abs().max().isfinite():
        raise OutOfRange
    U, S, turn = svd(Y)
    return U, S, turn.to(V.dtype) @ V.mH


def by_iteration(A: Operator, rank: int, tol: float, seed: int) -> tuple[Tensor, Tensor, Tensor]:
    if A.shape[0] < A.shape[1]:
        V, S, Uh = by_iteration(A.adjoint(), rank, tol, seed)
        return Uh.mH, S, V.mH
    try:
        with no_autocast(A.device):
            return projected(A, leading_vectors(A, rank, tol, seed, A.rows.eps))
    except OutOfRange:
        raise too_large(A.rows) from None


def too_large(rows: Rows) -> torch.linalg.LinAlgError:
    """Unless A is not finite, for which it raises at once."""
    RescaledRows(rows)
    return torch.linalg.LinAlgError(f"the result is too large for {rows.dtype}; rescale A")
