"""A factor by Cholesky's method on the Gram matrix: one pass, for a well-conditioned A."""

import math

import torch
from torch import Tensor

from ..ops import is_single
from ..rows import Rows
from .condition import whitened_probes
from .factor import Factor

# Up to this many columns, |R^-1|_F^2 is a fair bound on the norm of the inverse of G.
_FEW_COLUMNS = 256
# |R^-1|_F^2 <= this: a step of refinement gains over one digit in float32, and over six in float64.
_SQUARED_LIMIT_32 = 1e5
_SQUARED_LIMIT_64 = 1e9
# The norm of the error in G, in roundings of an entry, beside that bound and beside the true norm.
_ROUNDINGS_BY_BOUND = 4
_ROUNDINGS_BY_NORM = 12
# Sparse sums of this many terms have the error of a dense entry, and longer ones more.
_SPARSE_TERMS = 64


def inverse_norm_limit(products: torch.dtype, n: int) -> float:
    """Up to this, a Gram matrix from such products needs only a few steps of refinement."""
    if is_single(products):
        return math.sqrt(_SQUARED_LIMIT_32 * max(n / _FEW_COLUMNS, 1))
    return math.sqrt(_SQUARED_LIMIT_64)


def gram_rounding(rows: Rows) -> float:
    """The error of an entry. Those of a sparse Gram matrix are plain sums of up to d terms."""
    if rows.is_sparse:
        return rows.rounding * max((rows.d or 0) / _SPARSE_TERMS, 1)
    return rows.rounding


def cholesky_factor(rows: Rows, G: Tensor, limit: float | None = None) -> Factor:
    """Of the upper triangle of G.

    It is unusable if Cholesky fails, or if the norm of the inverse is beyond `limit`.
    """
    R, failed = torch.linalg.cholesky_ex(G, upper=True)
    return judged_factor(rows, R, G.diagonal(0, -2, -1).real.sqrt(), failed, limit)


def judged_factor(
    rows: Rows, R: Tensor, column_norms: Tensor, failed: Tensor, limit: float | None = None
) -> Factor:
    """For an R with the errors of a Gram matrix of these rows."""
    whitened = whitened_probes(R, column_norms)
    inverse_norm = torch.linalg.matrix_norm(whitened)
    rounding = gram_rounding(rows)
    if rows.n <= _FEW_COLUMNS:
        error = _ROUNDINGS_BY_BOUND * rounding
        contraction = torch.addcmul(failed, inverse_norm, inverse_norm, value=error)
    else:  # |G^-1|_F is then much less than the trace of G^-1, which is that bound
        inverted = torch.linalg.solve_triangular(R, whitened, upper=True)
        norm_of_inverse = torch.linalg.matrix_norm(column_norms.unsqueeze(-1) * inverted)
        contraction = norm_of_inverse * (_ROUNDINGS_BY_NORM * rounding) + failed
    limit = limit or inverse_norm_limit(rows.products, rows.n)
    contraction.masked_fill_(inverse_norm > limit, torch.inf)
    return Factor(rows, R, column_norms, inverse_norm, contraction)


def gram_factor(rows: Rows) -> Factor:
    """One pass."""
    G, sums = rows.gram()
    return cholesky_factor(rows, G)._replace(sums=sums)
