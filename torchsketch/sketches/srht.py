"""The subsampled randomised Hadamard transform."""

import torch
from torch import Tensor

from ..ops import entries
from .seeded import SeededSketch

# A shorter row leaves the kernel for the last axis too little to do in vectors.
_LEAST_ROW_LENGTH = 64


class SRHT(SeededSketch):
    """S = P H D / sqrt(k): random signs, the Hadamard transform, and k distinct rows of that.

    H has the order of the next power of two from d, which k may not exceed. A is read once, and
    neither padded nor copied. Results repeat bit for bit. `seed=None` draws a seed from torch's
    generator.
    """

    _kind = "SRHT"

    def __init__(self, d: int, k: int, seed: int | None = 0, *, dim: int | None = None) -> None:
        super().__init__(d, k, seed, dim=dim)
        if self._k > 1 << self._bits:
            raise ValueError(
                f"the SRHT samples without replacement, so for d = {d}, k must be at most "
                f"{1 << self._bits}, not {k}"
            )

    @property
    def _bits(self) -> int:
        return max(self._d - 1, 0).bit_length()

    def _product(self, A: Tensor, offset: int) -> Tensor:
        return torch.ops.sketch._srht.default(A, self._k, self._bits, self._key, offset)

    def _suits_rows(self) -> bool:
        return self._d >= _LEAST_ROW_LENGTH

    def _product_of_rows(self, X: Tensor) -> Tensor:
        return torch.ops.sketch._srht_of_rows.default(X, self._k, self._bits, self._key)

    def _adjoint_product(self, Y: Tensor, offset: int, rows: int) -> Tensor:
        return torch.ops.sketch._srht_adjoint(Y, rows, self._bits, self._key, offset)

    def _dense(self, like: Tensor) -> Tensor:
        P = entries.srht_samples(self._k, self._bits, self._key, like.device)
        D = entries.srht_signs(0, self._d, self._k, self._key, like.device)
        columns = entries.span(0, self._d, like.device)
        parts = P.unsqueeze(1).split(max(2**20 // max(self._d, 1), 1))  # bounds the int64 copies
        S = torch.cat([entries.hadamard_entries(rows, columns) * D for rows in parts])
        return S.to(like.dtype).mul_(self._k**-0.5)
