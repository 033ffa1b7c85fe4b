"""The methods of cross-validation to try, in order. A method that is too coarse declines."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np
import torch

from ...factors.gram import Gram
from ...factors.gram_guard import ResidualGuard
from ...factors.moments import Moments
from ...factors.summary import Form, Summary
from ...ops import is_single
from ...rows import ArrayRows, Block, Rows, joined, raise_if_not_finite, require_finite, widened
from ...sketches import check_fits
from .by_cholesky import ByCholesky, methods_for
from .dual import ByFactors, BySpectrum
from .folds import as_far_as_resolved, folds_of_rows, folds_of_stack, folds_of_summaries, summarised
from .grid import Penalties
from .leave_one_out import LeaveOneOut
from .primal import KFold
from .validator import Validator

MakeValidator = Callable[[], Validator]

# Up to so many rows for each column, the others of a fold may be too few to determine x. The dual
# form keeps its digits there, and costs little more.
_DUAL_ROWS_A_COLUMN = 2
# A stream holds about so many matrices of order n for each fold.
_HELD_A_FOLD = 3


def methods_for_rows(
    rows: ArrayRows, labels: np.ndarray | None, intercept: bool
) -> Iterator[MakeValidator]:
    weights = rows.weights
    is_present = np.ones(rows.d, bool) if weights is None else (weights > 0).cpu().numpy()
    present = int(is_present.sum())
    if present < 2 or not rows.n:
        raise ValueError(
            f"ridge_cv needs 2 rows with a weight and a column, not {present} and {rows.n}"
        )
    largest_fold = 0 if labels is None else int(np.bincount(labels[is_present]).max())
    if largest_fold == present:
        raise ValueError("the rows with a weight are all in one fold")

    # A Gram matrix in float64 has digits to spare for float32 data, and keeps a sparse A sparse.
    tries_gram = is_single(rows.dtype) or rows.is_sparse
    forms = (Form.GRAM, Form.TRIANGLE) if tries_gram else (Form.TRIANGLE,)
    if present - largest_fold <= rows.n and present <= _most_dual_rows(rows.n):
        yield from (partial(BySpectrum, rows, labels, intercept, form) for form in forms)
        yield partial(ByFactors, rows, labels, intercept)
    elif labels is None:
        weight = float(present if weights is None else weights.sum())
        yield from (partial(LeaveOneOut, rows, form, intercept, weight) for form in forms)
    else:
        yield from (
            partial(ByCholesky, rows, labels, intercept, m) for m in methods_for(rows, labels)
        )
        for form in forms:
            yield partial(_k_fold, rows, labels, form, intercept)
    raise_if_not_finite(rows)


def _k_fold(rows: Rows, labels: np.ndarray, form: Form, intercept: bool) -> Validator:
    return KFold(rows, folds_of_rows(rows, labels, form, intercept))


def _most_dual_rows(n: int) -> int:
    return _DUAL_ROWS_A_COLUMN * (n + 1)


def methods_for_stream(
    rows: Rows,
    pieces: Iterator[tuple[int, Block]],
    count: int,
    intercept: bool,
    given: Penalties | None,
) -> Iterator[MakeValidator]:
    """Reads the pieces, each with its fold. So few rows that they are held count as an array."""
    first_pieces, is_all = _first_pieces(pieces, _most_dual_rows(rows.n))
    if is_all:
        _require_folds(count, len({fold for fold, _ in first_pieces}))
        check_fits(
            "the rows", sum(p.height for _, p in first_pieces) * rows.n, rows.wide, rows.device
        )
        A, b, weights, _ = joined([piece.dense() for _, piece in first_pieces])
        held = ArrayRows(A, b, rows.dtype, rows.device, weights)
        labels = np.concatenate([np.full(piece.height, fold) for fold, piece in first_pieces])
        yield from methods_for_rows(held, labels, intercept)
        return

    entries = _HELD_A_FOLD * count * rows.n * (rows.n + rows.m)
    check_fits(f"a factor of order {rows.n} for each fold", entries, rows.wide, rows.device)
    least_ridge = rows.zeros(rows.n).real + (0 if given is None else given.values.min())
    form = Form.GRAM if is_single(rows.dtype) else Form.TRIANGLE
    guards: list[ResidualGuard] = []

    def new_summary() -> Summary:
        guard = ResidualGuard(least_ridge, guards)
        return Summary(widened(rows), form, keeps_mean=intercept, guard=guard)

    summaries, weight = summarised(itertools.chain(first_pieces, pieces), new_summary)
    _require_folds(count, len(summaries))
    if not weight > 0:
        raise ValueError("there is no row with a weight above zero")
    folds = folds_of_summaries(summaries, weight)
    _require_finite_in_stream(rows, folds.whole)
    yield partial(KFold, rows, folds)

    # The guards have kept the Gram matrices well above their rounding, if not by the usual margin.
    for summary in summaries:
        summary.change_to_triangle()
    yield partial(KFold, rows, folds_of_summaries(summaries, weight))


def methods_for_stack(rows: Rows, stack: Moments, intercept: bool) -> Iterator[MakeValidator]:
    """From the centred moments of each fold, which are all that is left of the rows."""
    assert stack.mean is not None
    weight = float(stack.mean.weight.sum())
    folds = folds_of_stack(stack if intercept else Moments(None, stack.uncentred()), weight)
    yield partial(KFold, rows, folds)
    if isinstance(stack.scatter, Gram):
        yield partial(KFold, rows, as_far_as_resolved(folds))


def _first_pieces(
    pieces: Iterable[tuple[int, Block]], most_rows: int
) -> tuple[list[tuple[int, Block]], bool]:
    """Until they have more rows than that, and whether they are all."""
    held: list[tuple[int, Block]] = []
    for fold, piece in pieces:
        most_rows -= piece.height
        if most_rows < 0:  # this one is used before the stream can overwrite it
            return [*held, (fold, piece)], False
        if piece.height:
            held.append((fold, piece.clone()))
    return held, True


def _require_folds(count: int, found: int) -> None:
    if found < count:
        raise ValueError(f"there are {count} folds, but only {found} of them got a batch")


def _require_finite_in_stream(rows: Rows, whole: Moments) -> None:
    """For rows that cannot be read again. NaN spreads to the columns after its own."""
    try:
        require_finite(rows, whole.scatter.column_squares())
    except torch.linalg.LinAlgError as error:
        error.args = (f"{error}. Squares that overflow count as Inf",)
        raise
