"""What every method of cross-validation offers, and the search for the best penalty."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...factors.moments import Scatter
from ...ops import is_single
from .grid import Extremes, Penalties, default_steps, further_steps, penalties_at

# The default grid grows at most so often. By then a penalty is as small as rounding.
_MOST_GROWTHS = 3


class Declined(Exception):
    """This method is too coarse for the data or the penalties, or the squares are not finite."""


class Fitted(NamedTuple):
    x: Tensor  # as it is returned
    intercept: Tensor  # that suits it


class Validator:
    """Its constructor, `extremes` and `errors` may raise Declined."""

    def extremes(self) -> Extremes:
        raise NotImplementedError

    def errors(self, penalties: Penalties) -> Tensor:
        """For rising penalties: the weighted mean of the held-out squares, as (penalties, m)."""
        raise NotImplementedError

    def solve(self, chosen: Penalties) -> Fitted:
        """On all rows, with a penalty for each target."""
        raise NotImplementedError


class Curve(NamedTuple):
    penalties: Penalties
    errors: Tensor  # (penalties, m)


def tolerance_for(dtype: torch.dtype) -> float:
    """The share of an error that one step of a method may add by rounding."""
    return 1e-6 if is_single(dtype) else 1e-10


def require_finite_squares(scatter: Scatter) -> None:
    if not math.isfinite(scatter.column_squares().sum()):
        raise Declined


def curve_at(validator: Validator, given: Penalties) -> Curve:
    """In the order in which they are given."""
    order = given.values.argsort()
    errors = validator.errors(given.select(order))
    return Curve(given, torch.empty_like(errors).index_copy_(0, order, errors))


def default_curve(validator: Validator, per_target: bool, device: torch.device) -> Curve:
    """The grid grows until it holds the optimum, or the error has stopped falling."""

    def errors_at(steps: range) -> list[Tensor]:
        return [validator.errors(penalties_at(steps, device)).cpu()] if steps else []

    steps = default_steps(validator.extremes())
    (errors,) = errors_at(steps)
    for _ in range(_MOST_GROWTHS):
        below, above = further_steps(steps, errors if per_target else errors.sum(1, keepdim=True))
        if not below and not above:
            break
        errors = torch.cat([*errors_at(below), errors, *errors_at(above)])
        steps = range(below.start, above.stop)
    return Curve(penalties_at(steps, device), errors.to(device))
