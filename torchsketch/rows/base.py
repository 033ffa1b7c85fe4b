"""A least-squares problem as a source of row blocks, and the passes over them."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ..inputs import is_sparse
from ..ops import wide_dtype
from ..plan import Ridge, Source, Task
from ..sketches import Sketch
from .blocks import Block, block_height
from .products import block_gram, block_sums
from .sums import RightFactor, Sums


class Rows:
    """The problem min sum(weights |A x - b|^2) + sum(ridge |x|^2), for A d x n and b d x m.

    The solvers see nothing else of it. A block is only valid until the next is asked for.
    """

    ridge: Tensor | None = None  # (..., n) in float64. One number is expanded, and not copied
    batch: tuple[int, ...] = ()  # of the blocks, with at most one dimension
    in_range = False  # the data is known to be finite, and safe to square

    def __init__(
        self, n: int, m: int, dtype: torch.dtype, device: torch.device, source: Source
    ) -> None:
        self.n = n
        self.m = m
        self.device = device
        self.source = source
        self.dtype = dtype  # of the caller's data, and of the solution
        self.products = dtype  # of sketches and Gram matrices
        self.wide = wide_dtype(dtype)  # of sums and of the small algebra
        self.eps = torch.finfo(dtype).eps

    # What each source defines.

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

    def stored_blocks(self) -> Iterator[Block]:
        """The same, but half types stay as they are where the Gram kernel can read them."""
        return self.blocks()

    def whole(self) -> Block:
        """One pass as one block, for rows that are in arrays."""
        raise NotImplementedError

    def sample(self, count: int) -> Block:
        """At least `count` evenly spaced rows, if the source `can_sample`."""
        raise NotImplementedError

    def are_zero(self, columns: np.ndarray) -> bool:
        """Whether these columns of [A b] are known, without a pass, to hold only zeros."""
        return False

    def member_name(self, index: int) -> str:
        """How an error begins that is about this member of the batch."""
        return ""

    # Several processes may each hold some of the rows.

    def sum_over_ranks(self, *tensors: Tensor) -> Sequence[Tensor]:
        return tensors

    def gather_over_ranks(self, matrix: Tensor) -> Sequence[Tensor]:
        """Each process's matrix. They have one shape."""
        return [matrix]

    def agree(self, *tensors: Tensor) -> Sequence[Tensor]:
        """The leading process's. LAPACK need not give the same bits on every machine."""
        return tensors

    # What follows from those.

    @property
    def is_sparse(self) -> bool:
        return self.source is Source.SPARSE

    @property
    def rounding(self) -> float:
        """The eps of the products."""
        return torch.finfo(self.products).eps

    def task(self, rcond: float | None = None) -> Task:
        """What a plan needs to know."""
        ridge = Ridge.NONE
        if self.ridge is not None:
            ridge = Ridge.UNIFORM if self.ridge.stride(-1) == 0 else Ridge.PER_COLUMN
        return Task(
            self.d,
            self.n,
            self.m,
            self.dtype,
            self.device,
            self.source,
            members=self.batch[0] if self.batch else None,
            ridge=ridge,
            rcond=rcond,
            has_weights=self.has_weights,
        )

    def zeros(self, *shape: int) -> Tensor:
        """For each member, in float64."""
        return torch.zeros(self.batch + shape, dtype=self.wide, device=self.device)

    def empty_block(self) -> Block:
        return Block(self.zeros(0, self.n).to(self.dtype), self.zeros(0, self.m).to(self.dtype))

    def height(self) -> int:
        """Of a block that is cheap to copy."""
        return block_height(self.n + self.m, self.products, self.device, self.d)

    def small_blocks(self) -> Iterator[Block]:
        """One pass, in blocks that are cheap to copy. A sparse one is, at any height."""
        for block in self.blocks():
            if is_sparse(block.A):
                yield block
            else:
                yield from block.split(self.height())

    def dense_blocks(self, height: int | None = None) -> Iterator[Block]:
        """One pass, in dense blocks of at most so many rows."""
        for block in self.blocks():
            for part in block.split(height or self.height()):
                yield part.dense()

    def passable(self, x: Tensor) -> Tensor:
        """x as a pass needs it: exact in the dtype of the products."""
        return x.to(self.products).to(self.wide)

    def penalised(self, x: Tensor, sums: Sums) -> Sums:
        """With the ridge's share: the gradient of the whole objective at x, and its value."""
        if self.ridge is None:
            return sums
        pull = self.ridge.unsqueeze(-1) * x
        penalty = (pull * x.conj()).real.sum(-2)
        return Sums(sums.gradient - pull, sums.squares + penalty)

    # The passes. None of them waits for a GPU inside its loop.

    def sketched(self, S: Sketch) -> tuple[Tensor, Tensor]:
        """S A and S b, weighted, in float64. The later stages of a multisketch run once."""
        first, *later = S._chain()
        Y = z = None
        for block in self._blocks_to_sketch(first):
            Y_part = first(block.A, dim=-2, offset=block.offset)
            z_part = first(block.b, dim=-2, offset=block.offset)
            Y = Y_part if Y is None else Y.add_(Y_part)
            z = z_part if z is None else z.add_(z_part)
        if Y is None or z is None:
            Y = self.zeros(first.shape[0], self.n)
            z = self.zeros(first.shape[0], self.m)
        if later:  # side by side, so that their entries are drawn once
            both = torch.cat([Y, z], 1)
            for stage in later:
                both = stage @ both
            Y, z = both.split([self.n, self.m], 1)
        return Y.to(self.wide), z.to(self.wide)

    def _blocks_to_sketch(self, S: Sketch) -> Iterator[Block]:
        for block in self.blocks() if S._takes_sparse else self.dense_blocks():
            needs_copy = block.weights is not None or block.A.dtype != self.products
            parts = block.split(self.height()) if needs_copy and not is_sparse(block.A) else [block]
            for part in parts:
                yield part.weighted(self.products)

    def residuals(self, x: Tensor, *, use_b: bool = True) -> Sums:
        """One pass. x must come from `passable`. Without `use_b`, b counts as zero."""
        total = None
        for block in self._blocks_or_empty():
            sums = block_sums(block, x, self.products, use_b=use_b)
            total = sums if total is None else total.add_(sums)
        assert total is not None
        return Sums(*self.sum_over_ranks(*total))

    def gram(self, x: Tensor | None = None, P: RightFactor | None = None) -> tuple[Tensor, Sums]:
        """One pass for the upper triangle of P^H (A^H W A + ridge) P, and the sums at x or zero.

        It is for rows in one process. A summary takes streams and process groups.
        """
        blocks = self._blocks_or_empty()
        G, total = block_gram(next(blocks), self.products, x, P)
        for block in blocks:
            G_part, sums = block_gram(block, self.products, x, P)
            G.add_(G_part)
            total.add_(sums)
        if self.ridge is not None and P is None:
            G.diagonal(0, -2, -1).add_(self.ridge)
        elif self.ridge is not None and P is not None:
            G += P.matrix.mH.to(self.wide) @ (self.ridge.unsqueeze(-1) * P.matrix)
        return G, total

    def _blocks_or_empty(self) -> Iterator[Block]:
        is_empty = True
        for block in self.blocks():
            is_empty = False
            yield block
        if is_empty:
            yield self.empty_block()


class SummarisedRows(Rows):
    """Rows that have been read and let go. A batch of them is an accumulator's groups."""

    def __init__(
        self, n: int, m: int, dtype: torch.dtype, device: torch.device, *, has_groups: bool = False
    ) -> None:
        super().__init__(n, m, dtype, device, Source.GENERATOR)
        self._has_groups = has_groups

    @property
    def d(self) -> None:
        return None

    def member_name(self, index: int) -> str:
        return f"in group {index}, " if self._has_groups else ""
