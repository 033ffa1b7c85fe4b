"""Sketches applied one after another."""

import itertools
import math
from typing import cast

from torch import Tensor, nn

from ..ops.checks import MAX_K
from ..ops.precision import acc_dtype
from .arguments import check_fits, integer, resolve_seed
from .base import Sketch
from .gaussian import GaussianSketch
from .sparse_sign import CountSketch
from .srht import SRHT


class MultiSketch(Sketch):
    """Applies sketches in the order given: a cheap one first, then one that goes smaller.

    `seed` is the first stage's. Half types stay in float32 between stages.
    """

    def __init__(self, *stages: Sketch, dim: int | None = None) -> None:
        super().__init__()
        self._set_dim(dim)
        if not stages:
            raise ValueError("a MultiSketch needs at least one sketch")
        for stage in stages:
            if not isinstance(stage, Sketch):
                raise TypeError(f"a stage must be a sketch, not {type(stage).__name__}")
        for first, second in itertools.pairwise(stages):
            if first.shape[0] != second.shape[1]:
                raise ValueError(
                    f"{first} gives {first.shape[0]} rows, but {second} takes {second.shape[1]}"
                )
        self.stages = nn.ModuleList(stages)

    @classmethod
    def count_gauss(
        cls, d: int, n: int, seed: int | None = 0, *, dim: int | None = None
    ) -> "MultiSketch":
        """The paper's, for n columns: a CountSketch to 2 n^2 rows, then a Gaussian to 2 n.

        For n below 8 the sizes stay at 128 and 16.
        """
        return cls._after_count(GaussianSketch, d, n, seed, dim)

    @classmethod
    def count_srht(
        cls, d: int, n: int, seed: int | None = 0, *, dim: int | None = None
    ) -> "MultiSketch":
        """As `count_gauss`, with an SRHT as the second stage."""
        return cls._after_count(SRHT, d, n, seed, dim)

    @classmethod
    def _after_count(
        cls, second: type[GaussianSketch | SRHT], d: int, n: int, seed: int | None, dim: int | None
    ) -> "MultiSketch":
        n, seed = max(integer("n", n, 1, math.isqrt(MAX_K // 2)), 8), resolve_seed(seed)
        return cls(CountSketch(d, 2 * n * n, seed), second(2 * n * n, 2 * n, seed), dim=dim)

    @property
    def shape(self) -> tuple[int, int]:
        chain = self._chain()
        return chain[-1].shape[0], chain[0].shape[1]

    @property
    def seed(self) -> int:
        return self._chain()[0].seed

    def extra_repr(self) -> str:
        return self._dim_repr().removeprefix(", ")

    def _chain(self) -> list[Sketch]:
        return [link for stage in self.stages for link in cast(Sketch, stage)._chain()]

    def _product(self, A: Tensor, offset: int) -> Tensor:
        first, *rest = self._chain()
        Y = first._product(A, offset)
        for stage in rest:
            Y = stage._product(Y, 0)
        return Y

    def _suits_rows(self) -> bool:
        return self._chain()[0]._suits_rows()

    def _product_of_rows(self, X: Tensor) -> Tensor:
        for stage in self._chain():
            X = stage._product_of_rows(X)
        return X.contiguous()

    def _adjoint_product(self, Y: Tensor, offset: int, rows: int) -> Tensor:
        first, *rest = self._chain()
        for stage in reversed(rest):
            Y = stage._adjoint_product(Y, 0, stage.shape[1])
        return first._adjoint_product(Y, offset, rows)

    def _dense(self, like: Tensor) -> Tensor:
        # From the last stage back, so that nothing has more than k columns.
        *earlier, last = self._chain()
        transposed = last._dense(like).T
        for stage in reversed(earlier):
            check_fits("a stage", stage.shape[1] * self.shape[0], like.dtype, like.device)
            transposed = stage._adjoint_product(transposed, 0, stage.shape[1])
        return transposed.T.contiguous()

    def _sparse_forward(self, A: Tensor, axis: int, offset: int) -> Tensor:
        first, *rest = self._chain()
        Y = first._sparse_forward(A.to(acc_dtype(A.dtype)), axis, offset)
        for stage in rest:
            Y = stage(Y, dim=axis)
        return Y.to(A.dtype)
