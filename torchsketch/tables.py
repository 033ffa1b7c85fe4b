"""pandas frames and series: what their columns and labels mean for a fit."""

import inspect
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch

# The frames between the caller and a warning: ours, and those that keep the compiler out.
_BETWEEN = str(Path(__file__).parent), str(Path(torch.__file__).parent)


def is_table(value: object) -> bool:
    return hasattr(type(value), "iloc")


def warn(message: str) -> None:
    """Points at the caller's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_BETWEEN):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


class Table:
    """A frame whose columns differ in type, converted a block of rows at a time."""

    ndim = 2

    def __init__(self, frame: Any, dtype: np.dtype) -> None:
        self._frame, self.shape, self.dtype = frame, frame.shape, dtype

    def __getitem__(self, rows: slice) -> np.ndarray:
        return self._frame.iloc[rows].to_numpy(self.dtype)


def _check_column(where: str, column: Any) -> None:
    dtype = column.dtype
    if dtype.kind in "mM" or dtype.name.startswith("period"):
        raise TypeError(
            f"{where} holds dates or times; write them as numbers, such as "
            "(t - t.min()).dt.total_seconds()"
        )
    missing = column.array[np.asarray(column.isna())]
    if any(not isinstance(value, float | None) for value in missing[:1]):
        raise TypeError(f"{where} has missing values (pd.NA); use dropna() or fillna()")
    if dtype.kind in "biufc":
        return
    dummies = "to fit categories, use pandas.get_dummies"
    try:
        values = column.to_numpy(object)
        values.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{where} must hold numbers ({error}); {dummies}") from error
    if dtype.name == "category":
        warn(f"{where} is categorical, and its labels are fitted as numbers; {dummies}")
    elif any(isinstance(value, str | bytes) for value in values):
        warn(f"{where} is text, and its digits are fitted as numbers; {dummies}")


def _is_plain(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biufc"


def as_table(name: str, value: Any) -> Table | np.ndarray:
    """Checks the columns. What NumPy can view as it is comes back as an array."""
    if value.ndim == 1:
        if not _is_plain(value.dtype):
            _check_column(name, value)
        return np.asarray(value)
    dtypes = list(value.dtypes)
    for i, dtype in enumerate(dtypes):
        if not _is_plain(dtype):
            _check_column(f"column {value.columns[i]!r} of {name}", value.iloc[:, i])
    if all(_is_plain(dtype) and dtype == dtypes[0] for dtype in dtypes):
        return np.asarray(value)
    common = np.asarray(value.iloc[:1]).dtype
    if common.kind not in "fc":
        common = np.dtype(complex if any(dtype.kind == "c" for dtype in dtypes) else float)
    return Table(value, common)


def warn_if_misaligned(**operands: Any) -> None:
    """Rows are paired by position, where pandas itself would pair them by label."""
    labelled = [(name, value.index) for name, value in operands.items() if is_table(value)]
    for name, index in labelled[1:]:
        first, wanted = labelled[0]
        if len(index) == len(wanted) and not index.equals(wanted) and index.isin(wanted).all():
            warn(
                f"{first}.index and {name}.index have the same labels in different orders, "
                f"{wanted[:3].tolist()}... and {index[:3].tolist()}..., and rows are paired by "
                f"position; to pair them by label, pass {name}.loc[{first}.index]"
            )


def column_names(value: Any) -> list[Any] | None:
    """As text or integers, which any loader of pickles takes."""
    if not is_table(value) or value.ndim != 2:
        return None
    return [name if type(name) in (str, int) else str(name) for name in value.columns.tolist()]


def _reordered(value: Any, own: list[Any], names: list[Any]) -> Any:
    """None unless the frame has just these columns, once each."""
    places = {name: place for place, name in enumerate(own)}
    if not len(own) == len(places) == len(names) or places.keys() != set(names):
        return None
    return value.iloc[:, [places[name] for name in names]]


def in_order_of(names: list[Any] | None, value: Any) -> Any:
    """For a model that was fitted to these columns. Others go by position, with a warning."""
    own = column_names(value)
    if own is None or names is None or own == names or len(own) != len(names):
        return value
    reordered = _reordered(value, own, names)
    if reordered is None:
        warn(f"A has the columns {own}, which are paired by position with the fitted {names}")
    return value if reordered is None else reordered


def with_columns(name: str, value: Any, names: list[Any] | None) -> Any:
    """A frame with its columns in the order of `names`. Anything else is left as it is."""
    own = column_names(value)
    if own is None or names is None or own == names:
        return value
    reordered = _reordered(value, own, names)
    if reordered is None:
        raise ValueError(f"{name} has the columns {own}, but the first batch had {names}")
    return reordered
