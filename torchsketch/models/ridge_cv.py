"""Ridge regression, with the penalty chosen by cross-validation."""

import contextlib
import numbers
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..factors.memory import check_factor_fits
from ..inputs import as_array, home_device, working_dtype
from ..ops import eager, full_precision, inputs_needing_grad, raise_on_backward
from ..rows import ArrayRows, Rows, local_weights, naming_columns
from ..rows.streams import StreamRows
from ..tables import column_names, warn, warn_if_misaligned
from .affine import affine
from .fitted import FittedToColumns
from .ridge.grid import Penalties, given_penalties
from .ridge.labels import labels_of
from .ridge.methods import MakeValidator, methods_for_rows, methods_for_stream
from .ridge.validator import Curve, Declined, Validator, curve_at, default_curve

# Smaller errors have lost digits to underflow.
_LEAST_ERROR = 1e-290
_NAME = "torchsketch.ridge_cv"


class _Fields(NamedTuple):
    solution: Tensor  # (n,) or (n, m), as b is a vector or not
    intercept: Tensor  # () or (m,)
    ridge: Tensor  # (), or (m,) if it is chosen for each target
    ridges: Tensor  # (penalties,)
    errors: Tensor  # (penalties,) or (penalties, m): the weighted mean of the squares, held out


class RidgeCVResult(FittedToColumns, _Fields):
    """A named tuple of `solution`, `intercept`, `ridge`, `ridges` and `errors`."""

    def predict(self, A: Any) -> Tensor:
        """A @ solution + intercept, for rows of shape (..., n)."""
        A = self._in_fitted_order(A)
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
    singular values of A, which grows until it holds the optimum. `per_target` chooses a penalty for
    each column of b. The intercept is not penalised, and is fitted anew in each fold. There is no
    gradient.
    """
    needing_grad = inputs_needing_grad(_NAME, [A, b, ridges, weights])
    device = home_device(A, b, weights)
    warn_if_misaligned(A=A, b=b, weights=weights)
    names = column_names(A)
    with naming_columns(A=names, b=column_names(b)):
        A = as_array("A", A)
        b = as_array("b", b)
        weights = local_weights(weights, A.shape[0], device) if A.ndim == 2 else None
        rows = ArrayRows(A, b, working_dtype(A, b), device, weights)
        check_factor_fits(rows, min(rows.d, rows.n))
        given = given_penalties(ridges, rows.device)
        methods = methods_for_rows(rows, labels_of(folds, rows.d), bool(intercept))
        result = best_fit(rows, methods, given, per_target)
    return delivered(_NAME, result, b.ndim == 1, device, needing_grad).with_columns(names)


def ridge_cv_of_stream(
    name: str, rows: StreamRows, ridges: Any, folds: Any, per_target: bool, intercept: bool
) -> RidgeCVResult:
    needing_grad = inputs_needing_grad(name, [ridges])
    given = given_penalties(ridges, rows.device)
    if isinstance(folds, bool) or not isinstance(folds, numbers.Integral):
        raise TypeError(f"the folds of a stream must be a number of them, not {folds!r}")
    count = int(folds)
    if count < 2 or not rows.n:
        raise ValueError(f"ridge_cv needs at least 2 folds and a column, not {count} and {rows.n}")
    pieces = ((index % count, piece) for index, piece in rows.numbered_blocks())
    with rows.naming_columns():
        methods = methods_for_stream(rows, pieces, count, bool(intercept), given)
        result = best_fit(rows, methods, given, per_target)
    result = delivered(name, result, rows.b_is_vector, rows.home, needing_grad + rows.needing_grad)
    return result.with_columns(rows.names_of_A)


def best_fit(
    rows: Rows, methods: Iterable[MakeValidator], given: Penalties | None, per_target: bool
) -> RidgeCVResult:
    with full_precision(rows.device):
        validator, (penalties, errors) = _validated(rows, methods, given, per_target)
        best = (errors if per_target else errors.sum(1, keepdim=True)).argmin(0)
        chosen = penalties.select(best)
        x, intercept = validator.solve(Penalties._make(t.expand(rows.m) for t in chosen))
    _check_range(rows, x, errors)
    if given is not None and rows.m:
        _warn_at_ends(given.values.cpu(), chosen.values.cpu())
    ridge = chosen.values if per_target else chosen.values[0]
    return RidgeCVResult(x, intercept.to(rows.dtype), ridge, penalties.values, errors)


def _validated(
    rows: Rows, methods: Iterable[MakeValidator], given: Penalties | None, per_target: bool
) -> tuple[Validator, Curve]:
    for method in methods:
        with contextlib.suppress(Declined):
            validator = method()
            if given is None:
                return validator, default_curve(validator, per_target, rows.device)
            return validator, curve_at(validator, given)
    raise torch.linalg.LinAlgError("the squares of A or b are too large for float64; rescale them")


def _check_range(rows: Rows, x: Tensor, errors: Tensor) -> None:
    x, errors = x.cpu(), errors.cpu()
    if not (x.isfinite().all() and errors.isfinite().all()):
        raise torch.linalg.LinAlgError(
            f"the solution is too large for {rows.dtype}; rescale A or b"
        )
    if ((errors.amax(0) < _LEAST_ERROR) & x.any(0)).any():
        raise torch.linalg.LinAlgError("the squares of b are too small for float64; rescale it")


def _warn_at_ends(ridges: Tensor, chosen: Tensor) -> None:
    least, most = ridges.aminmax()
    for end, word in ((least, "smaller"), (most, "larger")):
        count = int((chosen == end).sum())
        if count and least < most:
            targets = f" for {count} of {len(chosen)} targets" if len(chosen) > 1 else ""
            advice = f"try {word} ones"
            warn(f"the best penalty, {float(end):g}, is at the end of ridges{targets}; {advice}")


def delivered(
    name: str,
    result: RidgeCVResult,
    b_is_vector: bool,
    device: torch.device,
    needing_grad: list[Tensor],
) -> RidgeCVResult:
    """In the shapes that suit b, and on the caller's device."""
    x, intercept, chosen, ridges, errors = result
    if b_is_vector:
        x = x[:, 0]
        intercept = intercept[0]
        chosen = chosen.reshape(())
        errors = errors[:, 0]
    if device.type == "mps":  # which lacks float64
        chosen, ridges, errors = chosen.float(), ridges.float(), errors.float()
    fields = (x, intercept, chosen, ridges, errors)
    copies = tuple(t.to(device, copy=True).resolve_conj().contiguous() for t in fields)
    return RidgeCVResult(*raise_on_backward(name, copies, needing_grad))
