"""The formula for x where directions were dropped. Its derivatives are those at constant rank."""

from torch import Tensor

from ...ops import torch_qr
from ..rank.minimum_norm import Part
from .data import Basis, Data, derivative_only, inverse, projected_solution

# Where a dropped singular value is more than rounding, each step makes one more order exact.
_EXACT_ORDERS = 4
# Where it is rounding, the row space is exact to the first order, and each step adds two more.
_POWER_STEPS = 2


def deficient_solution(
    data: Data, basis: Basis, units: Tensor | float, power_steps: int = _POWER_STEPS
) -> Tensor:
    """`units` take the rows of x to the caller's units, up to one factor."""
    # A ridge of zeros had no say in the cut, though it has a gradient.
    as_cut = data if basis.free is not None else data._replace(ridge=None)
    steps = 1 if basis.has_gap else _EXACT_ORDERS
    terms = []
    for part, has_gap in zip(basis.parts, basis.gaps, strict=True):
        test = trial = _kept_space(as_cut, part, steps)
        if part.is_shortest:
            trial = _row_space(as_cut, part, test, units)
            # Where only rounding was dropped, no scaling of the columns has a say: x is pinv(A) b.
            leading = trial
            for _ in range(power_steps):
                leading = _row_space(as_cut, part, leading, units)
            test, trial = (leading.where(has_gap[..., None, None], t) for t in (test, trial))
        x = projected_solution(data, test, trial, part.cut.kept)
        terms.append(x.where(part.chosen.unsqueeze(-2), 0))
    return sum(terms[1:], terms[0])


def _column_scaling(data: Data, part: Part) -> Tensor:
    """1 / divisors, with the derivatives of 1 / column norms where those were the divisors."""
    cut = part.cut
    squares = data.weighted((data.A.conj() * data.A).real).sum(-2)
    if data.ridge is not None:
        squares = squares + data.ridge
    squares = squares.where((squares > 0) & ~cut.by_rcond.unsqueeze(-1), 1)
    return ((squares.detach() / squares).sqrt() / cut.divisors).unsqueeze(-1)


def _kept_space(data: Data, part: Part, steps: int) -> Tensor:
    """The leading right singular vectors for unit columns, by Newton's method on H Z = Z M."""
    cut = part.cut
    D = _column_scaling(data, part)
    kept = cut.kept.unsqueeze(-2)
    inverse_sigma = kept / cut.sigma.unsqueeze(-2).where(kept, 1)
    # (dropped value / kept value)^2, for each pair.
    ratios = (cut.sigma.unsqueeze(-1) * inverse_sigma * ~kept.mT).square()
    V_kept = cut.V * kept
    V_dropped = cut.V * ~kept
    start = V_kept * inverse_sigma
    Z = start
    for _ in range(steps):
        H_Z = D * data.times_H(D * Z)
        error = H_Z @ inverse(start.mH @ H_Z, cut.kept) * inverse_sigma * inverse_sigma - Z
        error = error - V_kept @ (V_kept.mH @ error)
        from_dropped = V_dropped @ (V_dropped.mH @ error * (ratios / (1 - ratios)))
        Z = Z + derivative_only(error + from_dropped)
    return D * Z


def _row_space(data: Data, part: Part, test: Tensor, units: Tensor | float) -> Tensor:
    """The span of H `test`, which holds the x of least norm in the caller's units."""
    is_used = part.chosen.any(-1)[..., None, None]
    W = part.W.where(is_used, part.cut.W)
    H_test = data.times_H(test)
    as_given = W / units
    Q = torch_qr(as_given).Q * part.cut.kept.unsqueeze(-2)
    rotation = derivative_only(units * H_test)
    rotation = rotation - Q @ (Q.mH @ rotation)
    rotation = rotation @ inverse(W.mH @ H_test, part.cut.kept)
    return W + units * (rotation @ (as_given.mH @ as_given))
