"""The leading singular vectors from the Gram matrix of the shorter side, where that pays."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...factors.mean import Mean, centred, total_weight
from ...factors.spectrum import Spectrum, spectrum_of
from ...factors.summary import Form, summarise
from ...ops import gram_beats_iteration, is_single
from ...rows import Rows, widened
from ..columns import Columns
from .krylov import first_width
from .wanted import Wanted

# An iteration multiplies A or its adjoint by about _COLUMNS_A_VALUE rank + _MORE_COLUMNS columns.
_COLUMNS_A_VALUE = 8
_MORE_COLUMNS = 200
# A flat spectrum takes several times as many. The time of a Gram matrix does not depend on the
# data, so it is preferred up to this factor.
_GRAM_ALLOWANCE = 2.5
# The eigenvectors of a Gram matrix cost as much as forming it from this many rows for each column.
_ROWS_OF_EIGH = 16
# With at most so many values for each that is wanted, an iteration would build most of a basis.
_VALUES_FOR_EACH = 6
# The eigenvalues of a Gram matrix are within this many eps of the largest.
_GRAM_ROUNDING = 8
# A sample foretells whether float32 will do. It has so many rows beyond the rank, and is taken if
# that is at most the given share of the rows.
_SPARE_ROWS = 128
_MOST_SAMPLED = 1 / 8


class Leading(NamedTuple):
    spectrum: Spectrum  # its vectors are the right ones of a tall A, and the left of a wide one
    mean: Mean | None
    total_squares: Tensor


def leading_by_gram(rows: Rows, wanted: Wanted, *, centres: bool) -> Leading | None:
    """None if the iteration is faster, or a Gram matrix is too coarse."""
    rank = wanted.likely_rank(min(rows.d or 0, rows.n))
    if not _suits_gram(rows, rank):
        return None
    if _may_suit_float32(rows, wanted, rank, centres):
        found = _leading(rows, wanted, centres)
        if found is not None:
            return found
    return _leading(widened(rows), wanted, centres)


def _is_dense_on_cuda(rows: Rows) -> bool:
    return rows.device.type == "cuda" and not rows.is_sparse


def _suits_gram(rows: Rows, rank: int) -> bool:
    """On a CPU, both costs are counted as columns that A is multiplied by."""
    task = rows.task()
    is_wide = (task.d or 0) < task.n
    if is_wide and not rows.source.can_sample:
        return False
    n, d = sorted((task.d or 0, task.n))
    if n <= _VALUES_FOR_EACH * rank:
        return True
    of_iteration = _COLUMNS_A_VALUE * rank + _MORE_COLUMNS
    if _is_dense_on_cuda(rows):
        passes = of_iteration / first_width(rank)
        return gram_beats_iteration(d, n, passes, rows.dtype, rows.device)
    # The Gram matrix of a sparse A costs next to nothing, and so do its products.
    of_eigh = _ROWS_OF_EIGH * n if rows.is_sparse else _ROWS_OF_EIGH * n * n / d
    of_gram = (of_eigh if rows.is_sparse else n + of_eigh) / 2
    return of_gram <= (1 if rows.is_sparse else _GRAM_ALLOWANCE) * of_iteration


def _may_suit_float32(rows: Rows, wanted: Wanted, rank: int, centres: bool) -> bool:
    """A GPU's tensor cores give float64's digits as soon, and so do the sums of a sparse A."""
    noise = _GRAM_ROUNDING * rows.eps
    if (
        not is_single(rows.dtype)
        or rows.is_sparse
        or rows.device.type != "cpu"
        or noise > wanted.tol
    ):
        return False
    count = rank + _SPARE_ROWS
    if not rows.source.can_sample or count > _MOST_SAMPLED * (rows.d or 0):
        return True
    sample = rows.sample(count)
    if centres:
        sample = sample._replace(A=centred(sample.A, sample.weights, rows.wide)[1])
    A = sample.weighted(rows.wide).A
    G = A @ A.mH if len(A) < rows.n else A.mH @ A
    if not G.isfinite().all():
        return False
    squares = torch.linalg.eigvalsh(G).flip(0)
    last = min(wanted.rank_among(squares, squares.sum(), rows.eps), len(squares)) - 1
    return bool(noise * squares[0] <= wanted.tol * squares[last])


def _leading(rows: Rows, wanted: Wanted, centres: bool) -> Leading | None:
    """None if the Gram matrix is not finite, or too coarse for the tolerance."""
    d = rows.d or 1
    uncentred_squares: Tensor | float = 0.0  # that the products held, beyond those of the result
    if d >= rows.n:
        mean, scatter = summarise(rows, Form.GRAM, keeps_mean=centres, may_round=True)
        if mean is not None:
            uncentred_squares = mean.weight * mean.offset.abs().square().sum()
    else:
        block = rows.whole()
        columns = Columns(block, rows.products, centres=centres)
        scatter = summarise(columns, Form.GRAM).scatter
        mean = (
            Mean.at(total_weight(block.b, block.weights), columns.means, rows.dtype)
            if centres
            else None
        )

    total_squares = scatter.column_squares().sum().clamp(min=0)
    if not total_squares.isfinite():
        return None
    spectrum = spectrum_of(scatter)
    leading = spectrum.select(slice(wanted.rank_among(spectrum.squares, total_squares, rows.eps)))

    largest = leading.squares[0]
    limits = torch.finfo(rows.products)
    underflow = limits.tiny * max(d, rows.n) / limits.eps
    noise = _GRAM_ROUNDING * limits.eps * (largest + uncentred_squares) + underflow
    if rows.is_sparse:  # whose sums are plain
        noise = noise * math.sqrt(d)
    if noise <= max(wanted.tol * leading.squares[-1], rows.eps**2 * largest):
        return Leading(leading, mean, total_squares)
    return None
