"""The three methods of PCA. None copies A to centre it."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...factors.mean import Mean
from ...factors.moments import Moments
from ...factors.spectrum import spectrum_of
from ...factors.summary import Form, summarise
from ...factors.tsqr import Triangle
from ...ops import is_single
from ...rows import ArrayRows, Rows, require_finite, widened
from .by_gram import leading_by_gram
from .methods import are_most_wanted, is_small, svd_from_vectors, svd_of_rows
from .operator import Operator
from .spread import spread_of
from .wanted import Wanted


class Axes(NamedTuple):
    """Of the centred and weighted rows."""

    squares: Tensor  # of the leading singular values
    Vh: Tensor
    mean: Mean
    total_squares: Tensor  # over all directions


def axes_of(rows: ArrayRows, wanted: Wanted, seed: int) -> Axes:
    found = None
    if not is_small(rows.d, rows.n):
        found = _by_gram(rows, wanted)
        if found is None and (rows.is_sparse or not are_most_wanted(rows.d, rows.n, wanted)):
            found = _by_iteration(rows, wanted, seed)
    return found or axes_of_moments(rows, exact_moments(rows, allows_gram=False), wanted)


def exact_moments(rows: Rows, *, allows_gram: bool) -> Moments:
    """One pass. A Gram matrix in float64 holds float32 data to its rounding."""
    form = Form.GRAM if allows_gram and is_single(rows.dtype) else Form.TRIANGLE
    return summarise(widened(rows), form, keeps_mean=True, may_round=True)


def axes_of_moments(rows: Rows, moments: Moments, wanted: Wanted) -> Axes:
    mean, scatter = moments
    assert mean is not None
    if isinstance(scatter, Triangle):
        require_finite(rows, scatter.scale.sqrt)
        if not scatter.as_block().A.isfinite().all():
            raise torch.linalg.LinAlgError(f"the result is too large for {rows.dtype}; rescale A")
    else:
        require_finite(rows, scatter.column_squares())
    total_squares = scatter.column_squares()[: rows.n].sum().clamp(min=0)
    spectrum = spectrum_of(scatter)
    leading = spectrum.select(slice(wanted.rank_among(spectrum.squares, total_squares, rows.eps)))
    return Axes(leading.squares, leading.V.mH, mean, total_squares)


def _by_gram(rows: ArrayRows, wanted: Wanted) -> Axes | None:
    found = leading_by_gram(rows, wanted, centres=True)
    if found is None:
        return None
    (squares, vectors), mean, total_squares = found
    assert mean is not None
    if rows.is_sparse and not is_single(rows.dtype):  # whose plain sums are a few digits short
        total_squares = spread_of(rows, centres=True).norm ** 2
    if rows.d >= rows.n:
        return Axes(squares, vectors.mH, mean, total_squares)
    _, S, Vh = svd_from_vectors(Operator(rows, mean, rows.weights), vectors)
    return Axes(S.double() ** 2, Vh, mean, total_squares)


def _by_iteration(rows: ArrayRows, wanted: Wanted, seed: int) -> Axes | None:
    mean, norm = spread_of(rows, centres=True)
    assert mean is not None
    found = svd_of_rows(
        rows, lambda own: Operator(own, mean, rows.weights), wanted, float(norm), seed
    )
    return None if found is None else Axes(found.S.double() ** 2, found.Vh, mean, norm**2)
