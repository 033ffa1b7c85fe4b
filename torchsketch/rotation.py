"""A random rotation that can be undone: seeded signs, and then the Walsh-Hadamard transform."""

from typing import Any

import torch
from torch import Tensor

from . import paley
from .hadamard import Signs, is_power_of_two, signed_transform
from .inputs import as_tensor
from .ops import entries
from .ops.checks import MAX_K
from .sketches.arguments import check_dtype, integer
from .sketches.state import Seeded, key_of

# The periods of signs that the kernels take, as in csrc/common/params.h.
_LEAST_PERIOD = 8
_MOST_PERIOD = 2**22


class RandomHadamard(Seeded):
    """An orthogonal map of the last axis, of length n: random signs, and then `fwht` over its root.

    With `block`, each stretch of so many entries is transformed by itself, and has its own signs.
    Like a sketch it holds no tensor, and is the same on every device and in every later release.
    `seed=None` draws a seed from torch's generator.
    """

    _kind = "RandomHadamard"

    def __init__(self, n: int, *, block: int | None = None, seed: int | None = 0) -> None:
        super().__init__()
        self._d = integer("n", n, 1, MAX_K)
        self._k = self._d if block is None else integer("block", block, 1, self._d)
        if self._d % self._k:
            raise ValueError(f"block must divide n = {n}, and {block} does not")
        if not is_power_of_two(self._k):
            paley.order_for(self._k)
        self._nnz = 0
        self._key = key_of(seed)

    def extra_repr(self) -> str:
        return f"n={self._d}, block={self._k}, seed={self.seed}"

    def forward(self, x: Any) -> Tensor:
        return self._rotated(as_tensor("x", x), is_inverse=False)

    def inverse(self, y: Any) -> Tensor:
        """Undoes a call. It is the transpose too."""
        return self._rotated(as_tensor("y", y), is_inverse=True)

    def _rotated(self, x: Tensor, is_inverse: bool) -> Tensor:
        n, block = self._d, self._k
        check_dtype(x.dtype)
        if x.ndim == 0 or x.shape[-1] != n:
            raise ValueError(
                f"the last axis must have n = {n} entries, and the shape is {tuple(x.shape)}"
            )
        if x.is_complex():
            return torch.complex(
                self._rotated(x.real, is_inverse), self._rotated(x.imag, is_inverse)
            )

        def transform(t: Tensor, signs: Signs) -> Tensor:
            blocks = t if block == n else t.unflatten(-1, (n // block, block))
            y = signed_transform(
                blocks, blocks.ndim - 1, block**-0.5, signs, is_transposed=is_inverse
            )
            return y if block == n else y.flatten(-2)

        if n % _LEAST_PERIOD == 0 and n <= _MOST_PERIOD:
            return transform(x, Signs(n, self._key, come_last=is_inverse))
        signs = entries.rotation_signs(n, self._key, x.device)
        return transform(x, Signs()) * signs if is_inverse else transform(x * signs, Signs())
