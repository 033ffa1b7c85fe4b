"""Exact leave-one-out errors, r / (1 - h), for every penalty from one spectrum."""

import torch
from torch import Tensor

from ..ops.precision import product_dtype
from ..rows import Block
from .summaries import Spectrum

# Above this leverage, 1 - h has to be summed from terms that do not cancel.
_HIGH = 0.9
# Products in float32 will do while no penalised square is below this share of the largest.
_FLOAT32_RANGE = 1e-5
# Numbers that the residuals of some penalties may hold at once, beyond those of the block.
_HELD = 2**21
# Roundings, for each root of a direction, in the distance of a leverage from one.
_NOISE = 16


def _squared(t: Tensor) -> Tensor:
    return (t * t.conj()).real


def errors_by_complement(
    U: Tensor,
    rest: Tensor,
    spare: Tensor,
    squares: Tensor,
    beta: Tensor,
    ridges: Tensor,
    rounding: Tensor | float,
) -> Tensor:
    """For rows of an orthonormal U, and beta = U^H b. Without a penalty they have the residuals
    `rest`, and `spare` is 1 - h. Both are exactly zero for a row that alone carries a direction."""
    alone = spare <= _NOISE * rounding * max(U.shape[1], 1) ** 0.5
    rest, spare, weights = rest * ~alone.unsqueeze(1), spare * ~alone, _squared(U)
    errors = []
    for ridge in ridges:
        shares = ridge / (squares + ridge)
        r = rest + U @ (shares.unsqueeze(1) * beta)
        errors.append(_squared(r / (spare + weights @ shares).unsqueeze(1)).sum(0))
    return torch.stack(errors)


class LeaveOneOut:
    """Sums the weighted squared errors of blocks of shifted rows, without their column of ones."""

    def __init__(
        self, spectrum: Spectrum, ridges: Tensor, weight: float, like: Tensor, by_gram: bool
    ) -> None:
        self._spectrum, self._ridges, self._weight = spectrum, ridges, weight
        squares = spectrum.squares if len(spectrum.squares) else ridges[:1]
        low, high = squares.aminmax()
        narrow = low + ridges.min() >= _FLOAT32_RANGE * high and 1e-20 < low <= high < 1e20
        self._dtype = product_dtype(like) if narrow else spectrum.V.dtype
        self._rounding = 2.0**-52 * (high / low) ** (1 if by_gram else 0.5)
        self._V = spectrum.V.to(self._dtype)
        self._inverses = (1 / (spectrum.squares + ridges.unsqueeze(1))).to(self._dtype.to_real())
        self._pulls = spectrum.pulls.to(self._dtype)
        self.total = ridges.new_zeros(len(ridges), spectrum.pulls.shape[1])

    def _centred(self, block: Block, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
        """Weighted, and with the leverage that the intercept gives each row."""
        (_, A, b, w), means = block, self._spectrum.means
        A, b = A.to(dtype), b.to(dtype)
        own = A.real.new_full((len(A),), (means is not None) / self._weight)
        if means is not None:
            A, b = A - means[0].to(dtype), b - means[1].to(dtype)
        _, A, b, _ = Block(0, A, b, w).weighted(dtype)
        return A, b, own if w is None else (own * w).to(own.dtype)

    def add(self, block: Block) -> None:
        A, b, own = self._centred(block, self._dtype)
        Y, m = A @ self._V, b.shape[1]
        leverages = torch.addmm(own.unsqueeze(1), _squared(Y), self._inverses.T)
        high = leverages.amax(1) > _HIGH
        shares = ((1 - leverages) ** -2).masked_fill_(high.unsqueeze(1), 0)
        step = max(_HELD // (max(Y.shape) * max(m, 1)), 1)
        for at in range(0, len(self._ridges), step):
            some = slice(at, at + step)
            X = self._inverses[some].T.unsqueeze(2) * self._pulls.unsqueeze(1)
            r = (Y @ X.flatten(1)).view(len(Y), *X.shape[1:]).sub_(b.unsqueeze(1))
            terms = _squared(r) if r.is_complex() else r.square_()
            self.total[some] += terms.mul_(shares[:, some, None]).sum(0)
        if high.any():
            self._add_high(Block(0, *(None if t is None else t[high] for t in block[1:])))  # type: ignore[arg-type]

    def _add_high(self, block: Block) -> None:
        squares, V, pulls, *_ = self._spectrum
        A, b, own = self._centred(block, V.dtype)
        U, beta = A @ V / squares.sqrt(), pulls / squares.sqrt().unsqueeze(1)
        spare = 1 - own - _squared(U).sum(1)
        self.total += errors_by_complement(
            U, b - U @ beta, spare, squares, beta, self._ridges, self._rounding
        )
