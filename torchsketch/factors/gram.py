"""R as the Cholesky factor of the Gram matrix: one pass, for a well-conditioned A."""

import torch
from torch import Tensor

from ..rows.base import Rows
from ..rows.passes import Sums, gram_sums
from .factor import Factor, Start, growth_of


def growth_limit(dtype: torch.dtype) -> float:
    """Up to this growth, a Gram matrix in `dtype` needs one or two steps of refinement."""
    return 1e5**0.5 if dtype.to_real() == torch.float32 else 1e9**0.5


def gram_rounding(rows: Rows) -> float:
    """The error of an entry. Those of a sparse Gram matrix are plain sums of up to d terms."""
    return rows.rounding * (max((rows.d or 0) / 64, 1) if rows.is_sparse else 1)


def cholesky(rows: Rows, G: Tensor, limit: float | None = None) -> Factor:
    """Of the upper triangle of G. It is unusable if Cholesky fails, or the growth is too large."""
    R, failed = torch.linalg.cholesky_ex(G, upper=True)
    scale = G.diagonal(0, -2, -1).real.sqrt()
    growth = growth_of(R, scale)
    contraction = torch.addcmul(failed, growth, growth, value=4 * gram_rounding(rows))
    contraction.masked_fill_(growth > (limit or growth_limit(rows.products)), torch.inf)
    return Factor(R, scale, growth, contraction)


def by_gram(rows: Rows, summed: tuple[Tensor, Sums] | None = None) -> Start:
    G, sums = summed or gram_sums(rows)
    return Start("normal equations", rows, cholesky(rows, G), None, sums)
