"""The penalties that are tried."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...inputs import as_tensor

# The default penalties run from this times the least square, which moves x by a millionth,
_BELOW = 1e-6
# to this times the largest, which leaves a hundredth of it.
_ABOVE = 1e2
_A_DECADE = 2
# They grow by so many at an end where the error is least, and has fallen by this share in one step.
_GROWTH = 12
_STILL_FALLING = 1e-4
_MOST_STEP = 308 * _A_DECADE  # of float64


class Penalties(NamedTuple):
    """In float64. For tiny data a penalty may underflow, so the methods go by its root."""

    values: Tensor
    roots: Tensor

    def select(self, chosen: Tensor | slice) -> "Penalties":
        return Penalties(self.values[chosen], self.roots[chosen])


class Extremes(NamedTuple):
    """Bounds on the singular values of A that count."""

    least: float = 1.0
    largest: float = 1.0


def given_penalties(ridges: Any, device: torch.device) -> Penalties | None:
    if ridges is None:
        return None
    given = as_tensor("ridges", ridges).detach()
    if given.is_complex() or given.ndim > 1:
        raise ValueError(
            f"ridges must be a list of real numbers, not of shape {tuple(given.shape)}"
        )
    given = given.cpu().double().reshape(-1)
    if not len(given) or not ((given > 0) & given.isfinite()).all():
        raise ValueError(
            "ridges must hold at least one penalty, and each must be finite and above zero"
        )
    return Penalties(*torch.stack([given, given.sqrt()]).to(device))


def default_steps(extremes: Extremes) -> range:
    """Step j is the penalty 10^(j / 2)."""
    first = round(_A_DECADE * (2 * math.log10(extremes.least) + math.log10(_BELOW)))
    last = round(_A_DECADE * (2 * math.log10(extremes.largest) + math.log10(_ABOVE)))
    return range(first, min(last, _MOST_STEP) + 1)


def penalties_at(steps: range, device: torch.device) -> Penalties:
    exponents = torch.tensor(steps, dtype=torch.float64) / _A_DECADE
    return Penalties(*torch.stack([10**exponents, 10 ** (exponents / 2)]).to(device))


def further_steps(steps: range, curves: Tensor) -> tuple[range, range]:
    """Below and above, for errors of shape (steps, curves) on the host."""

    def growth_at(end: int, neighbour: int) -> int:
        is_least = curves[end] <= curves.amin(0)
        is_falling = curves[end] < (1 - _STILL_FALLING) * curves[neighbour]
        return _GROWTH if (is_least & is_falling).any() else 0

    below = range(steps.start - growth_at(0, 1), steps.start)
    return below, range(steps.stop, min(steps.stop + growth_at(-1, -2), _MOST_STEP + 1))
