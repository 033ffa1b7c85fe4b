"""A sketch that is a pure function of its sizes and seed."""

from ..ops.checks import MAX_K, MAX_ROWS
from .arguments import integer
from .base import Sketch
from .state import Seeded, key_of


class SeededSketch(Seeded, Sketch):
    def __init__(self, d: int, k: int, seed: int | None = 0, *, dim: int | None = None) -> None:
        super().__init__()
        self._set_dim(dim)
        self._d = integer("d", d, 0, MAX_ROWS)
        self._k = integer("k", k, 1, MAX_K)
        self._nnz = 0
        self._key = key_of(seed)

    @property
    def shape(self) -> tuple[int, int]:
        return self._k, self._d

    def extra_repr(self) -> str:
        return f"d={self._d}, k={self._k}, seed={self.seed}{self._dim_repr()}"
