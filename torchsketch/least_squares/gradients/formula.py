"""The x that a solve returned, as a formula in plain torch that every mode can differentiate.

What the solve found enters as constants, which keep each matrix that is inverted near the identity.
So a derivative loses no more digits than through Householder QR.
"""

import torch
from torch import Tensor

from ...decompositions.qr import thin_qr
from ...factors.condition import triangular_inverse
from ...rows import Problem
from .data import Bars, Basis, Data, Gradients, Wanted, projected_solution
from .deficient import deficient_solution
from .dual import dual_solution

# d > this (n + m): one QR costs less than the products with A that it saves.
_COMPRESSED_HEIGHT = 4


def formula(data: Data, basis: Basis, *, first_order: bool = False) -> tuple[Tensor, Tensor]:
    """x and the squares of its residuals.

    `first_order` promises that only first derivatives are taken, and none by the weights.
    """
    data = data.cleaned(basis.R.dtype)
    if not data.A.numel() or not data.b.numel():
        x = data.A.mH @ data.b
    elif basis.is_dual:
        x = dual_solution(data, basis.free)
    elif basis.scale is None:
        x = _primal_solution(data, basis, 1.0, first_order)
    else:
        units = basis.scale.of_A(data.A.shape[-1]).relative().unsqueeze(-1)
        scaled_x = _primal_solution(data.scaled(basis.scale), basis, units, first_order)
        x = basis.scale.undo_on_solution(scaled_x)
    r = data.b - data.A @ x
    return x, (r.conj() * data.weighted(r)).real.sum(-2)


def _primal_solution(data: Data, basis: Basis, units: Tensor | float, first_order: bool) -> Tensor:
    if not basis.parts:
        W = triangular_inverse(basis.R)
        return projected_solution(data, W, W)
    if first_order:
        return deficient_solution(
            _compressed(data), basis._replace(has_gap=True), units, power_steps=0
        )
    return deficient_solution(data, basis, units)


def _compressed(data: Data) -> Data:
    """As few rows as will do, with the same products and first derivatives of those."""
    A, b, weights, ridge = data
    d, n = A.shape[-2:]
    if d <= _COMPRESSED_HEIGHT * (n + b.shape[-1]) or A.shape[:-2] != b.shape[:-2]:
        return data
    M = torch.cat([A, b], -1)
    if weights is not None:
        M = M * weights.sqrt().unsqueeze(-1)
    Q, _ = thin_qr(Problem.of_matrix(M.detach()), seed=0)
    T = Q.mH @ M
    return Data(T[..., :n], T[..., n:], None, ridge)


def gradients_by_formula(data: Data, basis: Basis, wanted: Wanted, bars: Bars) -> Gradients:
    """For a backward. They have a graph if one is being made."""
    makes_graph = torch.is_grad_enabled()
    _, _, wants_weights, _ = wanted
    with torch.enable_grad():  # the views keep apart inputs that depend on each other
        views = [
            t.view_as(t) if t is not None and want else t
            for t, want in zip(data, wanted, strict=True)
        ]
        found = formula(Data._make(views), basis, first_order=not makes_graph and not wants_weights)
        used = [(t, bar) for t, bar in zip(found, bars, strict=True) if bar is not None]
        outputs = [t for t, _ in used]
        output_bars = [bar.to(t.dtype) for t, bar in used]
    leaves = [t for t, want in zip(views, wanted, strict=True) if t is not None and want]
    gradients = iter(
        torch.autograd.grad(
            outputs, leaves, output_bars, create_graph=makes_graph, allow_unused=True
        )
    )
    return tuple(next(gradients) if want else None for want in wanted)
