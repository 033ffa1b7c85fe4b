"""A least-squares problem as a source of row blocks, and the passes over them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..inputs import is_sparse
from ..ops.precision import wide_dtype
from ..sketches import Sketch
from . import sparse
from .blocks import Block, block_height
from .products import Preconditioner, block_sums


class Sums(NamedTuple):
    """With r = b - A x and the weights W, in float64."""

    gradient: Tensor  # A^H W r
    squares: Tensor  # r^H W r, for each right-hand side


class Rows:
    """The problem min sum(weights |A x - b|^2) + sum(ridge |x|^2), for A d x n and b d x m.

    The solvers see nothing else of it. A block is only valid until the next is asked for.
    """

    ridge: Tensor | None = None  # (n,), in float64
    units: tuple[Tensor, Tensor] | None = None  # what the columns of A and b were divided by
    in_range = False  # the data is known to be finite, and safe to square
    is_sparse = False
    can_sample = False  # rows can be had, and columns looked at, without a pass
    most_passes: int | None = None  # where a pass is dear, or can be made only once
    is_shared = False  # among processes
    batch: tuple[int, ...] = ()  # of the blocks, with at most one dimension

    def __init__(self, n: int, m: int, dtype: torch.dtype, device: torch.device) -> None:
        self.n, self.m, self.device = n, m, device
        self.dtype = dtype  # of the caller's data, and of the solution
        self.products = dtype  # of sketches and Gram matrices
        self.wide, self.eps = wide_dtype(dtype), torch.finfo(dtype).eps

    @property
    def d(self) -> int | None:
        """The number of rows, which a stream knows only after a pass."""
        raise NotImplementedError

    @property
    def has_weights(self) -> bool:
        """Whether any block so far had weights, which can make a product underflow."""
        return False

    def blocks(self) -> Iterator[Block]:
        """One pass, in blocks as large as can be had without a copy."""
        raise NotImplementedError

    def in_memory(self) -> Block | None:
        """All rows as one dense block, if that takes no large copy."""
        return None

    def member(self, index: int) -> str:
        """How an error begins that is about this member of the batch."""
        return ""

    def sample(self, count: int) -> Block:
        """At least `count` evenly spaced rows, if `can_sample`."""
        raise NotImplementedError

    def are_zero(self, columns: np.ndarray) -> bool:
        """Whether these columns of [A b] are known, without a pass, to hold only zeros."""
        return False

    # Several processes may each hold some of the rows.

    def combine(self, *tensors: Tensor, maximum: bool = False) -> Sequence[Tensor]:
        """Their sums, or their maxima, over the processes."""
        return tensors

    def gather(self, T: Tensor, roots: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Every process's triangle, of at most n + 1 rows, and its units."""
        return [(T, roots)]

    def agree(self, *tensors: Tensor) -> Sequence[Tensor]:
        """The leading process's. LAPACK need not give the same bits on every machine."""
        return tensors

    @property
    def rounding(self) -> float:
        return torch.finfo(self.products).eps

    def zeros(self, *shape: int) -> Tensor:
        return torch.zeros(self.batch + shape, dtype=self.wide, device=self.device)

    def height(self) -> int:
        return block_height(self.n + self.m, self.products, self.device, self.d)

    def dense_blocks(self, height: int | None) -> Iterator[Block]:
        """One pass, in blocks of at most so many rows."""
        for block in self.blocks():
            if is_sparse(block.A):
                parts = block.split(height or self.height())
                yield from (part._replace(A=sparse.dense(part.A)) for part in parts)
            else:
                yield from block.split(height) if height else [block]

    def small_blocks(self, *, dense: bool = False) -> Iterator[Block]:
        """One pass, in blocks that are cheap to copy. Sparse ones are, unless made `dense`."""
        if dense:
            yield from self.dense_blocks(self.height())
            return
        for block in self.blocks():
            yield from [block] if is_sparse(block.A) else block.split(self.height())

    # The passes. None of them waits for a GPU inside its loop.

    def sketched(self, S: Sketch) -> tuple[Tensor, Tensor]:
        """S A and S b, weighted. Later stages run once."""
        first, *rest = S._chain()
        parts: list[Tensor] = []
        for block in self.blocks() if first._takes_sparse else self.small_blocks(dense=True):
            ready = is_sparse(block.A) or (block.weights is None and block.A.dtype == self.products)
            for part in [block] if ready else block.split(self.height()):
                offset, A, b, _ = part.weighted(self.products)
                terms = [first(A, offset=offset), first(b, offset=offset)]
                parts = [p.add_(t) for p, t in zip(parts, terms, strict=True)] if parts else terms
        if not parts:
            parts = [
                self.zeros(first.shape[0], size).to(self.products) for size in (self.n, self.m)
            ]
        for stage in rest:
            parts = [stage(part) for part in parts]
        return parts[0].to(self.wide), parts[1].to(self.wide)

    def penalised(self, x: Tensor, sums: Sums) -> Sums:
        """With the ridge's share: the gradient of the whole objective at x, and its value."""
        if self.ridge is None:
            return sums
        pull = self.ridge.unsqueeze(-1) * x
        return Sums(sums.gradient - pull, sums.squares + (pull * x.conj()).real.sum(-2))

    def _sums(
        self, x: Tensor | None, P: Preconditioner | None, gram: bool, use_b: bool
    ) -> tuple[Tensor | None, Sums]:
        G = total = None
        for block in self.blocks():
            G_i, term = block_sums(block, x, P, gram, self.products, use_b)
            total = term if total is None else total.add_(term)
            G = G_i if G is None or G_i is None else G.add_(G_i)
        if total is None:
            empty = self.zeros(0, self.n + self.m).to(self.products)
            block = Block(0, empty[:, : self.n], empty[:, self.n :])
            G, total = block_sums(block, x, P, gram, self.products, use_b)
        if G is None:
            (total,) = self.combine(total)
        else:
            G, total = self.combine(G, total)
        return G, Sums(total[..., :-1, :], total[..., -1, :].real)

    def residuals(self, x: Tensor, *, use_b: bool = True) -> Sums:
        """One pass. x must come from `passable`. Without `use_b`, b is zero."""
        return self._sums(x, None, False, use_b)[1]

    def gram(self, x: Tensor | None = None, P: Preconditioner | None = None) -> tuple[Tensor, Sums]:
        """One pass for the upper triangle of P^H (A^H W A + ridge) P, and the sums at x or zero."""
        G, sums = self._sums(x, P, True, True)
        assert G is not None
        if self.ridge is not None and P is None:
            G.diagonal(0, -2, -1).add_(self.ridge)
        elif self.ridge is not None and P is not None:
            G += P.matrix.mH.to(self.wide) @ (self.ridge.unsqueeze(-1) * P.matrix)
        return G, sums

    def passable(self, x: Tensor) -> Tensor:
        """x as a pass needs it: exact in the dtype of the products."""
        return x.to(self.products).to(self.wide)
