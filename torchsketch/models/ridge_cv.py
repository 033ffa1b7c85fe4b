"""Ridge regression, with the penalty chosen by cross-validation."""

import functools
import math
import numbers
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..fit.arguments import check_factor_fits, eager
from ..inputs import as_array, as_tensor, home_device, working_dtype
from ..ops.gradients import refusing, tracked
from ..ops.precision import no_autocast
from ..rows import ArrayRows, Block, RescaledRows, Rows, local_weights
from ..rows.streams import StreamRows
from ..tables import warn, warn_if_misaligned
from .affine import affine
from .dual import validated_by_dual
from .validation import Grid, Shifter, Validated, gathered, require_squares, validated

_NAME = "torchsketch.ridge_cv"
# The default penalties run from one that moves x by a millionth to one that leaves a hundredth of
# it, at two a decade. Below the last share of the largest square, they would act on rounding.
_BELOW, _ABOVE, _A_DECADE, _LEAST_SHARE = 1e-6, 1e2, 2, 1e-24


class RidgeCVResult(NamedTuple):
    solution: Tensor  # (n,) or (n, m), as b is a vector or not
    intercept: Tensor  # () or (m,)
    ridge: Tensor  # (), or (m,) if it is chosen for each target
    ridges: Tensor  # (penalties,)
    errors: Tensor  # (penalties,) or (penalties, m): the weighted mean of the squares, held out

    def predict(self, A: Any) -> Tensor:
        """A @ solution + intercept, for rows of shape (..., n)."""
        if self.solution.ndim == 1:
            return affine(A, self.solution.unsqueeze(1), None, self.intercept).squeeze(-1)
        return affine(A, self.solution, None, self.intercept)


@eager
def ridge_cv(
    A: Any,
    b: Any,
    ridges: Any = None,
    *,
    folds: Any = None,
    per_target: bool = False,
    intercept: bool = True,
    weights: Any = None,
) -> RidgeCVResult:
    """Minimises sum(weights * |A x + intercept - b|^2) + ridge |x|^2, for the one of `ridges` with
    the least held-out error. A, b and `weights` are as for `lstsq`, without batch dimensions.

    `folds=None` leaves out each row in turn. An integer gives that many contiguous folds, and a
    label for each row gives a fold for each label. `ridges=None` takes a logarithmic grid from the
    singular values of A. `per_target` chooses a penalty for each column of b. The intercept is not
    penalised, and is fitted anew in each fold. There is no gradient.
    """
    followed, device = tracked(_NAME, [A, b, ridges, weights]), home_device(A, b, weights)
    warn_if_misaligned(A=A, b=b, weights=weights)
    A, b = as_array("A", A), as_array("b", b)
    w = local_weights(weights, A.shape[0], device) if A.ndim == 2 else None
    rows = ArrayRows(A, b, working_dtype(A, b), device, w)
    present = rows.d if w is None else int(w.count_nonzero())
    if present < 2 or not rows.n:
        raise ValueError(
            f"ridge_cv needs 2 rows with a weight and a column, not {present} and {rows.n}"
        )
    check_factor_fits(rows, min(rows.d, rows.n))
    grid, labels, intercept = _grid(ridges, rows), _labels(folds, rows.d), bool(intercept)
    with no_autocast(rows.device):
        if rows.d > rows.n:
            found = _tall(rows, grid, labels, intercept)
        else:
            by_folds = functools.partial(
                _tall, labels=labels, intercept=intercept, dtype=rows.dtype
            )
            tries = (
                validated_by_dual(
                    rows, intercept, grid, by_gram, None if labels is None else by_folds
                )
                for by_gram in _ways(rows.dtype)
            )
            found = _first(rows, tries)
        return _result(
            _NAME, rows, found, ridges is None, per_target, b.ndim == 1, device, followed
        )


def ridge_cv_of_stream(
    name: str, rows: StreamRows, ridges: Any, folds: Any, per_target: bool, intercept: bool
) -> RidgeCVResult:
    followed, grid = tracked(name, [ridges]), _grid(ridges, rows)
    if isinstance(folds, bool) or not isinstance(folds, numbers.Integral):
        raise TypeError(f"the folds of a stream must be a number of them, not {folds!r}")
    if int(folds) < 2 or not rows.n:
        raise ValueError(f"ridge_cv needs at least 2 folds and a column, not {folds} and {rows.n}")
    shifter = Shifter(rows, bool(intercept))
    dealt = ((index % int(folds), block) for index, block in rows.numbered_blocks())
    with no_autocast(rows.device):
        parts, weight = gathered(shifter, dealt, False)
        if len(parts) < int(folds):
            raise ValueError(f"there are {folds} folds, but only {len(parts)} of them got a batch")
        require_squares(rows, parts, shifter.intercept)
        found = validated(shifter, parts, weight, grid, False)
        assert found is not None
        return _result(
            name,
            rows,
            found,
            ridges is None,
            per_target,
            rows.vector,
            rows.home,
            followed + rows.followed,
        )


def _ways(dtype: torch.dtype) -> tuple[bool, ...]:
    """Whether by a Gram matrix in float64, which has digits to spare only for float32 data."""
    return (True, False) if dtype.to_real() == torch.float32 else (False,)


def _first(rows: Rows, tries: Iterator[Validated | None]) -> Validated:
    if found := next(filter(None, tries), None):
        return found
    RescaledRows(rows)  # which names NaN and Inf
    raise torch.linalg.LinAlgError("the squares of A or b are too large for float64; rescale them")


def _tall(
    rows: Rows,
    grid: Grid,
    labels: np.ndarray | None,
    intercept: bool,
    dtype: torch.dtype | None = None,
) -> Validated:
    shifter = Shifter(rows, intercept)
    tries = (
        validated(shifter, *gathered(shifter, _dealt(rows, labels), by_gram), grid, by_gram)
        for by_gram in _ways(dtype or rows.dtype)
    )
    return _first(rows, tries)


def _dealt(rows: Rows, labels: np.ndarray | None) -> Iterator[tuple[int, Block]]:
    for block in rows.small_blocks(dense=True):
        if labels is None:
            yield 0, block
            continue
        own = labels[block.offset : block.offset + len(block.b)]
        order, (names, counts) = own.argsort(kind="stable"), np.unique(own, return_counts=True)
        index = (
            slice(None) if (np.diff(own) >= 0).all() else torch.from_numpy(order).to(rows.device)
        )
        _, A, b, w = block
        A, b = (t[index].split(counts.tolist()) for t in (A, b))
        weights = [None] * len(names) if w is None else w[index].split(counts.tolist())
        for name, own_A, own_b, own_w in zip(names, A, b, weights, strict=True):
            yield int(name), Block(0, own_A, own_b, own_w)


def _labels(folds: Any, d: int) -> np.ndarray | None:
    """The fold of each row. Of contiguous ones, the first are the larger, as in scikit-learn."""
    if folds is None:
        return None
    given = folds.detach().cpu().numpy() if isinstance(folds, Tensor) else np.asarray(folds)
    if given.ndim == 0:
        if given.dtype.kind not in "iu":
            raise TypeError(
                f"folds must be None, an integer, or a label for each row, not {folds!r}"
            )
        if not 2 <= (count := int(given)) <= d:
            raise ValueError(f"folds must be from 2 to the number of rows, {d}, not {count}")
        return np.repeat(np.arange(count), d // count + (np.arange(count) < d % count))
    if given.shape != (d,):
        raise ValueError(f"the labels in folds must have shape ({d},), not {given.shape}")
    if (given != given).any():
        raise ValueError("a label in folds is NaN")
    names, labels = np.unique(given, return_inverse=True)
    if len(names) < 2:
        raise ValueError("folds must have at least 2 different labels")
    return labels


def _grid(ridges: Any, rows: Rows) -> Grid:
    if ridges is None:
        return _default_grid
    given = as_tensor("ridges", ridges).detach()
    if given.is_complex() or given.ndim > 1:
        raise ValueError(
            f"ridges must be a list of real numbers, not of shape {tuple(given.shape)}"
        )
    given = given.to(rows.device).double().reshape(-1).clone()
    if not len(given) or not ((given > 0) & given.isfinite()).all():
        raise ValueError(
            "ridges must hold at least one penalty, and each must be finite and above zero"
        )
    return lambda _: given


def _default_grid(squares: Tensor) -> Tensor:
    low, high = torch.stack(squares.aminmax()).tolist() if len(squares) else (1.0, 1.0)
    least = max(_BELOW * low, _LEAST_SHARE * high, 1e-300)
    first, last = (round(_A_DECADE * math.log10(end)) for end in (least, _ABOVE * max(high, least)))
    return 10 ** (torch.arange(first, last + 1, device=squares.device).double() / _A_DECADE)


def _result(
    name: str,
    rows: Rows,
    found: Validated,
    is_default: bool,
    per_target: bool,
    vector: bool,
    device: torch.device,
    followed: list[Tensor],
) -> RidgeCVResult:
    ridges, errors = found.ridges, found.errors
    chosen = ridges[(errors if per_target else errors.sum(1)).argmin(0)]
    ends = ridges.min(), ridges.max()
    for end, word in zip(ends, ("smaller", "larger"), strict=True):
        if not is_default and ends[0] < ends[1] and rows.m and (chosen == end).all():
            warn(f"the best penalty, {float(end):g}, is at the end of ridges; try {word} ones")
    x, offset = found.solve(chosen.expand(rows.m))
    if not (x.isfinite().all() and errors.isfinite().all()):
        raise torch.linalg.LinAlgError(
            f"the solution is too large for {rows.dtype}; rescale A or b"
        )
    x, offset = x.to(rows.dtype), offset.to(rows.dtype)
    if vector:
        x, offset, chosen, errors = x[:, 0], offset[0], chosen.reshape(()), errors[:, 0]
    kind = torch.float32 if device.type == "mps" else torch.float64
    fields = x, offset, *(t.to(kind) for t in (chosen, ridges, errors))
    return RidgeCVResult(
        *refusing(name, tuple(t.to(device, copy=True).resolve_conj() for t in fields), followed)
    )
