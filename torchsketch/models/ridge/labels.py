"""The fold of each row, from what a caller gives as `folds`."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from torch import Tensor

from ...tables import warn


def labels_of(folds: Any, d: int) -> np.ndarray | None:
    """The fold of each row, or None to leave out each row in turn."""
    if folds is None:
        return None
    given = folds.detach().cpu().numpy() if isinstance(folds, Tensor) else np.asarray(folds)
    if given.ndim == 0:
        if given.dtype.kind not in "iu":
            raise TypeError(
                f"folds must be None, an integer, or a label for each row, not {folds!r}"
            )
        return _contiguous_labels(int(given), d)
    if given.shape != (d,):
        raise ValueError(f"the labels in folds must have shape ({d},), not {given.shape}")
    is_text_by_numpy = given.dtype.kind in "US" and isinstance(folds, list | tuple)
    if given.dtype == object and any(_is_missing(label) for label in given):
        raise TypeError("a label in folds is missing; give every row a fold, or drop those rows")
    if (given != given).any():
        raise ValueError("a label in folds is NaN")
    if is_text_by_numpy or given.dtype == object:
        labels = _numbered(folds if is_text_by_numpy else given)
    else:
        labels = np.unique(given, return_inverse=True)[1]
    if labels.max(initial=0) < 1:
        raise ValueError("folds must have at least 2 different labels")
    return labels


def _is_missing(label: Any) -> bool:
    return label is None or type(label).__name__ == "NAType"


def _numbered(labels: Iterable[Any]) -> np.ndarray:
    """By Python's equality, under which 1 is not "1"."""
    numbers: dict[Any, int] = {}
    found = [numbers.setdefault(x if x == x else None, len(numbers)) for x in labels]
    if None in numbers:
        warn("some labels in folds are NaN, and those rows make one fold")
    return np.array(found)


def _contiguous_labels(count: int, d: int) -> np.ndarray:
    """The first folds are the larger, as in scikit-learn."""
    if not 2 <= count <= d:
        raise ValueError(f"folds must be from 2 to the number of rows, {d}, not {count}")
    folds = np.arange(count)
    return np.repeat(folds, d // count + (folds < d % count))
