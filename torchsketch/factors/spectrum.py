"""The spectrum of a summary's scatter: A = U diag(sigma) V^H, without U."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..ops import accurate_svd
from .columns import norms
from .gram import Gram
from .moments import Scatter


class Spectrum(NamedTuple):
    squares: Tensor  # (k,): of the singular values, falling
    V: Tensor  # (n, k), orthonormal

    def select(self, chosen: Tensor | slice) -> "Spectrum":
        return Spectrum(self.squares[chosen], self.V[:, chosen])


def spectrum_of(scatter: Scatter) -> Spectrum:
    """In all directions, of a finite scatter."""
    if isinstance(scatter, Gram):
        rising, V = torch.linalg.eigh(scatter.G, UPLO="U")
        return Spectrum(rising.flip(0).clamp(min=0), V.flip(1))
    R = scatter.as_block().A[:-1]
    # With the columns in falling order, small singular values keep their own accuracy.
    order = norms(R).argsort(descending=True)
    _, sigma, Vh = accurate_svd(R[:, order])
    return Spectrum(sigma**2, Vh.mH[order.argsort()])
