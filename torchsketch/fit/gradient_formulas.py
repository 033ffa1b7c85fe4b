"""The x that a solve returned, as a formula in plain torch that every mode can differentiate.

H is A^H W A + ridge. What the solve found enters as constants, which keep each matrix that is
inverted near the identity, so that a derivative loses no more digits than through Householder QR.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..factors.factor import triangular_inverse
from ..ops import torch_qr
from ..rows import unit_ratios
from .least_norm import Part, relative_units
from .problem import Problem
from .qr_and_svd import thin_qr

# Where a dropped singular value is more than rounding, each step makes one more order exact.
_EXACT_ORDERS = 4
# With more rows for each column, one QR costs less than the products with A that it saves.
_COMPRESSED_HEIGHT = 4


class Basis(NamedTuple):
    """The constants."""

    R: Tensor
    roots: Tensor | None = None  # of the units of the columns of A and b
    is_dual: bool = False  # A is wide, and nothing was dropped
    free: list[int] | None = None  # with a ridge, the columns that it leaves out
    parts: Sequence[Part] = ()
    has_gap: bool = True  # only rounding was dropped
    is_whitener: bool = False  # R stands for the whitener of least norm


class Data(NamedTuple):
    A: Tensor
    b: Tensor
    weights: Tensor | None
    ridge: Tensor | None

    def weighted(self, t: Tensor) -> Tensor:
        return t if self.weights is None else (self.weights.unsqueeze(-1) * t).to(t.dtype)

    def penalised(self, t: Tensor) -> Tensor | float:
        return 0.0 if self.ridge is None else (self.ridge.unsqueeze(-1) * t).to(t.dtype)

    def times_H(self, t: Tensor) -> Tensor:
        return self.A.mH @ self.weighted(self.A @ t) + self.penalised(t)

    def cleaned(self, dtype: torch.dtype, is_finite: bool = False) -> "Data":
        """A row of weight zero may hold anything."""
        is_finite = is_finite or self.weights is None
        A, b = (t if is_finite else t.where(t.isfinite(), 0) for t in self[:2])
        return self._replace(A=A.to(dtype), b=b.to(dtype))

    def compressed(self) -> "Data":
        """As few rows as will do, with the same products and first derivatives of those."""
        (*_, d, n), m = self.A.shape, self.b.shape[-1]
        if d <= _COMPRESSED_HEIGHT * (n + m) or self.A.shape[:-2] != self.b.shape[:-2]:
            return self
        M = torch.cat([self.A, self.b], -1)
        M = M if self.weights is None else M * self.weights.sqrt().unsqueeze(-1)
        T = thin_qr(Problem.of_matrix(M.detach()), 0)[0].mH @ M
        return Data(T[..., :n], T[..., n:], None, self.ridge)

    def in_units(self, of_A: Tensor, of_b: Tensor) -> "Data":
        """From the roots of the units, which themselves might overflow."""
        ridge = None if self.ridge is None else self.ridge / of_A / of_A / of_A / of_A
        of_A, of_b = of_A.unsqueeze(-2), of_b.unsqueeze(-2)
        return Data(self.A / of_A / of_A, self.b / of_b / of_b, self.weights, ridge)


def change(t: Tensor) -> Tensor:
    """Zero, with the derivatives of t."""
    return (t - t.detach()).where(t.isfinite(), 0)


def _inverse(K: Tensor, kept: Tensor | None = None) -> Tensor:
    return torch.linalg.inv_ex(K if kept is None else K + torch.diag_embed(~kept)).inverse


def _whitener(C: Tensor, penalties: Tensor) -> Tensor:
    """A constant P with P^H (C^H C + penalties) P = I."""
    C, roots = C.detach(), torch.diag_embed(penalties.detach().sqrt())
    batch = torch.broadcast_shapes(C.shape[:-2], roots.shape[:-2])
    stacked = torch.cat([t.expand(*batch, -1, -1) for t in (C, roots)], dim=-2)
    return triangular_inverse(torch_qr(stacked, mode="r").R)


def _projected(data: Data, test: Tensor, trial: Tensor, kept: Tensor | None = None) -> Tensor:
    """The x in the span of `trial` whose gradient is orthogonal to `test`."""
    Q = data.A @ test
    WQh = data.weighted(Q).mH
    K = WQh @ (Q if trial is test else data.A @ trial)
    K = K if data.ridge is None else K + test.mH @ data.penalised(trial)
    return trial @ (_inverse(K, kept) @ (WQh @ data.b))


def _kept_space(data: Data, part: Part, steps: int) -> Tensor:
    """The leading right singular vectors for unit columns, by Newton's method on H Z = Z M."""
    cut, squares = part.cut, data.weighted((data.A.conj() * data.A).real).sum(-2)
    squares = squares if data.ridge is None else squares + data.ridge
    squares = squares.where((squares > 0) & ~cut.as_given.unsqueeze(-1), 1)
    S = ((squares.detach() / squares).sqrt() / cut.divisors).unsqueeze(-1)
    kept = cut.kept.unsqueeze(-2)
    inverses = kept / cut.sigma.unsqueeze(-2).where(kept, 1)
    ratios = (cut.sigma.unsqueeze(-1) * inverses * ~kept.mT).square()
    V, dropped = cut.V * kept, cut.V * ~kept
    Z = Z0 = V * inverses
    for _ in range(steps):
        Y = S * data.times_H(S * Z)
        E = Y @ _inverse(Z0.mH @ Y, cut.kept) * inverses * inverses - Z
        E = E - V @ (V.mH @ E)
        Z = Z + change(E + dropped @ (dropped.mH @ E * (ratios / (1 - ratios))))
    return S * Z


def _row_space(data: Data, part: Part, test: Tensor, units: Tensor | float) -> Tensor:
    """The span of H `test`, which holds the x of least norm in the caller's `units`."""
    W = part.W.where(part.chosen.any(-1)[..., None, None], part.cut.W)
    Y, given = data.times_H(test), W / units
    Q = torch_qr(given).Q * part.cut.kept.unsqueeze(-2)
    turn = change(units * Y)
    turn = (turn - Q @ (Q.mH @ turn)) @ _inverse(W.mH @ Y, part.cut.kept)
    return W + units * (turn @ (given.mH @ given))


def _in_parts(data: Data, basis: Basis, units: Tensor | float) -> Tensor:
    cutting, terms = data if basis.free is not None else data._replace(ridge=None), []
    for part in basis.parts:
        trial = test = _kept_space(cutting, part, 1 if basis.has_gap else _EXACT_ORDERS)
        if part.is_shortest:
            trial = _row_space(cutting, part, test, units)
        x = _projected(data, test, trial, part.cut.kept)
        terms.append(x.where(part.chosen.unsqueeze(-2), 0))
    return sum(terms[1:], terms[0])


def _by_dual(data: Data, unpenalised: list[int] | None) -> Tensor:
    """For a wide A, x = A^H y with (ridge + W A A^H) y = W b, in which nothing has to cancel."""
    A, b, weights, ridge = data
    free = None if unpenalised is None else torch.tensor(unpenalised, device=A.device).long()
    weights = A.real.new_ones(A.shape[-2]) if weights is None else weights
    roots = weights.detach().where(weights > 0, 1).sqrt().unsqueeze(-1)
    C, present = roots * A, weights.unsqueeze(-1) / roots / roots
    shares: Tensor | float = 1.0  # of each column, in units that make the penalties alike
    if ridge is None or free is None or ridge.shape[-1] == 1:
        least = weights.new_zeros(1) if ridge is None else ridge.mean(-1, keepdim=True)
    else:
        least = ridge.detach().index_fill(-1, free, torch.inf).amin(-1, keepdim=True)
        shares = (least / ridge.index_fill(-1, free, 1)).sqrt().index_fill(-1, free, 0)[..., None]
    Bh = C.mH * shares
    P = _whitener(Bh * present.mT, least * torch.ones_like(weights))
    V, test = Bh @ P, P.mH * present.mT
    K = _inverse((least.unsqueeze(-1) * P).mH @ P + test @ Bh.mH @ V)
    y = K @ (test @ (roots * b))
    if ridge is None or free is None or not len(free):
        return shares * (V @ y)
    # The columns without a penalty are fitted first, in the metric of the dual.
    F, own = C.index_select(-1, free), ridge.index_select(-1, free) / least
    T = _whitener(test @ F, own)
    left, right = (F @ T).mH @ P, K @ (test @ F @ T)
    t = _inverse(left @ right + T.mH @ (own.unsqueeze(-1) * T)) @ (left @ y)
    return (shares * (V @ (y - right @ t))).index_add(-2, free, T @ t)


def formula(data: Data, basis: Basis, *, once: bool = False) -> tuple[Tensor, Tensor]:
    """x and the squares of its residuals. `once` asks for first derivatives, not by weights."""
    A, b, _, _ = data = data.cleaned(basis.R.dtype)
    roots = () if basis.roots is None else basis.roots.tensor_split([A.shape[-1]], -1)
    if not A.numel() or not b.numel():
        x = A.mH @ b
    elif basis.is_dual:
        x = _by_dual(data, basis.free)
    else:
        scaled = data.in_units(*roots) if roots else data
        if once and basis.parts:
            scaled, basis = scaled.compressed(), basis._replace(has_gap=True)
        if basis.parts:
            x = _in_parts(scaled, basis, relative_units(roots[0])[..., None] if roots else 1.0)
        else:
            x = _projected(scaled, W := triangular_inverse(basis.R), W)
        x = x * (ratios := unit_ratios(*roots)) * ratios if roots else x
    r = b - A @ x
    return x, (r.conj() * data.weighted(r)).real.sum(-2)
