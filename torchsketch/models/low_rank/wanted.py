"""How many singular values are wanted, and how accurately."""

import numbers
from typing import Any, NamedTuple

from torch import Tensor

from ...sketches.arguments import integer

# A sum of squares counts as reached within so many eps.
_ROUNDING = 16
# The choice of a method takes a share of the energy to need one value in so many.
_VALUES_FOR_EACH_GUESSED = 8


class Wanted(NamedTuple):
    """A rank, or else the fewest values that hold a share of all squares."""

    rank: int | None
    energy: float | None
    tol: float

    @classmethod
    def checked(cls, rank: Any, energy: Any, tol: Any, most: int) -> "Wanted":
        if (rank is None) == (energy is None):
            raise TypeError("give either a rank or an energy, such as rank=10 or energy=0.9")
        if not 0 <= _real("tol", tol) < 1:
            raise ValueError(f"tol must be at least 0 and below 1, not {tol}")
        if rank is not None:
            return cls(integer("rank", rank, 1, most), None, float(tol))
        if not 0 < _real("energy", energy) <= 1:
            raise ValueError(f"energy must be above 0 and at most 1, not {energy}")
        if most < 1:
            raise ValueError("A has no singular values")
        return cls(None, float(energy), float(tol))

    def likely_rank(self, most: int) -> int:
        return self.rank or max(most // _VALUES_FOR_EACH_GUESSED, 1)

    def rank_among(self, squares: Tensor, total: Tensor | float, eps: float) -> int:
        """For falling squares, or the most that a member of a batch needs.

        It is one more than there are, if they do not hold the energy.
        """
        if self.energy is None:
            return self.rank or 0
        is_short = squares.cumsum(-1) < min(self.energy, 1 - _ROUNDING * eps) * total
        return int(is_short.sum(-1).max()) + 1 if is_short.numel() else 1


def _real(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {value!r}")
    return float(value)
