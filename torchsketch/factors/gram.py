"""R as the Cholesky factor of the Gram matrix: one pass, for a well-conditioned A."""

import torch
from torch import Tensor

from ..rows import Rows
from .factor import Factor, whitened_probes

# Up to this many columns, the square of the growth is a fair bound on the norm of the inverse.
_FEW_COLUMNS = 256
# With these squares of the growth, a step of refinement gains over one digit, and over six.
_FLOAT32_LIMIT, _FLOAT64_LIMIT = 1e5, 1e9
# The norm of the error in G, in roundings of an entry, beside that bound and beside the true norm.
_ROUNDINGS, _TRUE_ROUNDINGS = 4, 12
# Sparse sums of this many terms have the error of a dense entry, and longer ones more.
_SPARSE_TERMS = 64


def growth_limit(dtype: torch.dtype, n: int) -> float:
    """Up to this growth, a Gram matrix in `dtype` needs only a few steps of refinement."""
    narrow = dtype.to_real() == torch.float32
    return (_FLOAT32_LIMIT * max(n / _FEW_COLUMNS, 1) if narrow else _FLOAT64_LIMIT) ** 0.5


def gram_rounding(rows: Rows) -> float:
    """The error of an entry. Those of a sparse Gram matrix are plain sums of up to d terms."""
    return rows.rounding * (max((rows.d or 0) / _SPARSE_TERMS, 1) if rows.is_sparse else 1)


def cholesky(rows: Rows, G: Tensor, limit: float | None = None) -> Factor:
    """Of the upper triangle of G. It is unusable if Cholesky fails, or the growth is too large."""
    R, failed = torch.linalg.cholesky_ex(G, upper=True)
    scale = G.diagonal(0, -2, -1).real.sqrt()
    whitened, rounding = whitened_probes(R, scale), gram_rounding(rows)
    growth = torch.linalg.matrix_norm(whitened)
    if rows.n <= _FEW_COLUMNS:
        contraction = torch.addcmul(failed, growth, growth, value=_ROUNDINGS * rounding)
    else:  # the Frobenius norm of the inverse is then much less than its trace, growth^2
        inverted = scale.unsqueeze(-1) * torch.linalg.solve_triangular(R, whitened, upper=True)
        contraction = torch.linalg.matrix_norm(inverted) * (_TRUE_ROUNDINGS * rounding) + failed
    contraction.masked_fill_(growth > (limit or growth_limit(rows.products, rows.n)), torch.inf)
    return Factor(rows, R, scale, growth, contraction)


def by_gram(rows: Rows) -> Factor:
    G, sums = rows.gram()
    return cholesky(rows, G)._replace(sums=sums)
