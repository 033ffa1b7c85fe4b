"""What a summary holds: the mean of some rows, and their scatter about it."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from ..inputs import is_sparse
from ..ops import Method, gram_sums, has_vector_kernels, wide_dtype
from ..rows import Block, sparse, tensor_gram
from .gram import Gram
from .mean import Mean, centred, estimate_shift, total_weight
from .tsqr import Triangle, merge_triangles, triangle_of, unreduced

# The two forms of the second moments of [A b].
Scatter = Triangle | Gram
# Moments, or a part of them, with a first axis of members.
Stack = TypeVar("Stack")

# The CPU's kernel has room for the Gram matrix of all of [A b]. So it takes m <= 2 n + this.
_SPARE_RIGHT_HAND_SIDES = 64
# A mean is mild while the squares about zero are at most so many times those about it.
MILD_MEAN = 100


class Moments(NamedTuple):
    """Of the weighted rows of [A b], in float64. Tensors may have batch dimensions."""

    mean: Mean | None  # None where it is not wanted. The scatter is then about zero
    scatter: Scatter

    @property
    def members(self) -> int:
        """How many a batch has."""
        return len(self.scatter[0])

    def about(self, point: Mean | None) -> Scatter:
        """The scatter about another point, or about zero."""
        if self.mean is None:
            return self.scatter
        distance = self.mean.value if point is None else self.mean.minus(point)
        return combined([self.scatter], [self.mean.weight.sqrt().unsqueeze(-1) * distance])

    def uncentred(self) -> Scatter:
        return self.about(None)

    def column_squares(self) -> Tensor:
        """About zero."""
        squares = self.scatter.column_squares()
        if self.mean is None:
            return squares
        return squares + self.mean.weight.unsqueeze(-1) * self.mean.value.abs().square()

    def squared_residuals(self, x: Tensor) -> Tensor:
        """|A x - b|^2, from the centred sums, so that a large mean does not cancel in them."""
        squares = self.scatter.squared_residuals(x)
        if self.mean is None:
            return squares
        mean_residual = intercept_for(self.mean, x)
        return squares + self.mean.weight.unsqueeze(-1) * mean_residual.abs().square()

    def without_b(self) -> "Moments":
        mean = None if self.mean is None else self.mean.columns(slice(self.scatter.n))
        return Moments(mean, self.scatter.without_b())

    def as_triangle(self) -> "Moments":
        if isinstance(self.scatter, Triangle):
            return self
        return Moments(self.mean, self.scatter.triangle())


def members_of(stack: Stack, index: Tensor | slice | int | None) -> Stack:
    return pytree.tree_map_only(Tensor, lambda t: t[index], stack)


def joined_members(stacks: Sequence[Stack]) -> Stack:
    def join(*parts: Any) -> Any:
        return torch.cat(parts) if isinstance(parts[0], Tensor) else parts[0]

    return stacks[0] if len(stacks) == 1 else pytree.tree_map(join, *stacks)


def without_rows(like: Moments) -> Moments:
    mean, scatter = pytree.tree_map_only(Tensor, torch.zeros_like, like)
    if isinstance(scatter, Triangle):
        scatter.scale.sqrt.fill_(1)
    return Moments(mean, scatter)


def intercept_for(mean: Mean, x: Tensor) -> Tensor:
    """The mean of b - A x, from that of [A b]."""
    n = x.shape[-2]

    def of_part(part: Tensor) -> Tensor:
        return part[..., n:] - (part[..., None, :n] @ x).squeeze(-2)

    return of_part(mean.shift) + of_part(mean.offset)


def merge_moments(parts: Sequence[Moments]) -> Moments:
    """Those of all their rows. The parts have one form, and are left as they are."""
    if len(parts) == 1:
        return parts[0]
    mean = parts[0].mean
    rows_between = []
    for part in parts[1:]:
        if mean is not None and part.mean is not None:
            mean, row = mean.merged(part.mean)
            rows_between.append(row)
    return Moments(mean, combined([part.scatter for part in parts], rows_between))


def merged_members(stack: Moments) -> Moments:
    """Those of all members of a batch. Each level of the tree is one merge."""
    while stack.members > 1:
        stack = merge_moments(halves_of(stack))
    return members_of(stack, 0)


def halves_of(stack: Moments) -> list[Moments]:
    """An odd count is made up by a member without rows."""
    if stack.members % 2:
        stack = joined_members([stack, without_rows(members_of(stack, slice(1)))])
    half = stack.members // 2
    return [members_of(stack, slice(half)), members_of(stack, slice(half, None))]


def combined(parts: Sequence[Scatter], rows: Sequence[Tensor]) -> Scatter:
    """The scatter of all parts, and of some further rows."""
    grams = [part for part in parts if isinstance(part, Gram)]
    if grams:
        total = Gram.sum(grams)
        for row in rows:
            total.add_row_(row)
        return total
    triangles = [part for part in parts if isinstance(part, Triangle)]
    if rows:
        triangles.append(unreduced(_as_block(torch.stack(list(rows), -2), triangles[0].n)))
    return merge_triangles(triangles)


def _as_block(M: Tensor, n: int, weights: Tensor | None = None) -> Block:
    return Block(M[..., :n], M[..., n:], weights)


def _centred_block(block: Block, dtype: torch.dtype) -> tuple[Mean, Block]:
    M = torch.cat([block.A, block.b], -1) if block.b.shape[-1] else block.A
    mean, M = centred(M, block.weights, dtype)
    return mean, _as_block(M, block.A.shape[-1], block.weights)


def triangle_moments(block: Block, keeps_mean: bool) -> Moments:
    """Of a dense block."""
    if not keeps_mean:
        return Moments(None, triangle_of(block))
    mean, block = _centred_block(block, wide_dtype(block.A.dtype))
    return Moments(mean, triangle_of(block))


def gram_moments(block: Block, keeps_mean: bool, products: torch.dtype, may_round: bool) -> Moments:
    if not keeps_mean:
        return Moments(None, Gram.of(block, products, may_round))
    if is_sparse(block.A):
        return _of_sparse_block(block)
    if shifts_in_kernel(block):
        return (
            _by_shifting_kernel(block, products)
            if block.A.is_cpu
            else _by_tensor_cores(block, may_round)
        )
    mean, block = _centred_block(block, products)
    return Moments(mean, Gram.of(block, products, may_round))


def shifts_in_kernel(block: Block) -> bool:
    """Whether a kernel can shift these rows as it multiplies them, without a copy."""
    A = block.A
    if A.is_cuda:
        return not A.is_complex() and tensor_gram.takes(block)
    if is_sparse(A) or A.ndim != 2 or not A.numel() or not has_vector_kernels(A):
        return False
    return block.b.shape[-1] <= 2 * A.shape[-1] + _SPARE_RIGHT_HAND_SIDES


def _by_shifting_kernel(block: Block, products: torch.dtype) -> Moments:
    A, b, weights, _ = block
    shift = torch.cat([estimate_shift(A, weights), estimate_shift(b, weights)])
    widen = products != A.dtype
    G, with_ones_and_b, sums_of_b = torch.ops.sketch._shifted_gram(A, b, weights, shift, widen)
    gram = Gram(G, with_ones_and_b[:-1, 1:], with_ones_and_b[-1, 1:])
    sums = torch.cat([with_ones_and_b[:-1, 0], sums_of_b])
    return from_shifted_sums(gram, sums, shift.to(G.dtype), total_weight(A, weights))


def _by_tensor_cores(block: Block, may_round: bool) -> Moments:
    A, b, weights, _ = block
    n = A.shape[-1]
    shift = estimate_shift(A, weights).double()
    if b.shape[-1]:
        shift = torch.cat([shift, estimate_shift(b, weights)], -1)
    method = tensor_gram.fastest_method(block) if may_round else Method.DOUBLES
    all_sums = gram_sums(A, b, weights, shift, method)
    gram = Gram(all_sums[..., :n, :n], all_sums[..., :n, n + 1 :], all_sums[..., n + 1, n + 1 :])
    sums = torch.cat([all_sums[..., :n, n], all_sums[..., n, n + 1 :]], -1)
    # The weights have to be those that the sums were made with, as the kernel rounded them.
    return from_shifted_sums(gram, sums, shift, weight=all_sums[..., n, n])


def _of_sparse_block(block: Block) -> Moments:
    """A shift makes a column dense, so only those are shifted whose mean would cancel."""
    A, b, weights, _ = block
    wide = wide_dtype(A.dtype)
    mean_of_b, centred_b = centred(b, weights, wide)
    ones_and_b = torch.cat([centred_b.new_ones(len(b), 1), centred_b], 1)

    def about(shift: Tensor, shifted: Tensor) -> Moments:
        G, with_ones_and_b, squares = Gram.of(Block(shifted, ones_and_b, weights), wide)
        gram = Gram(G, with_ones_and_b[:, 1:], squares[1:])
        sums = torch.cat([with_ones_and_b[:, 0].conj(), torch.zeros_like(mean_of_b.shift)])
        mean, _ = from_shifted_sums(gram, sums, torch.cat([shift, mean_of_b.shift]), weight)
        assert mean is not None
        mean.offset[len(shift) :] = mean_of_b.offset
        return Moments(mean, gram)

    weight = mean_of_b.weight
    A = sparse.scaled(A, wide)
    moments = about(centred_b.new_zeros(A.shape[1]), A)
    is_large = has_large_mean(moments)
    if not is_large.any():
        return moments
    columns = is_large.nonzero().squeeze(1)
    shift = centred_b.new_zeros(A.shape[1])
    shift[columns] = estimate_shift(sparse.dense_columns(A, columns), weights)
    return about(shift, sparse.shifted(A, columns, shift[columns]))


def has_large_mean(moments: Moments) -> Tensor:
    """For each column of A: whether its squares about zero would cancel."""
    n = moments.scatter.n
    return moments.column_squares()[:n] > MILD_MEAN * moments.scatter.column_squares()[:n]


def from_shifted_sums(gram: Gram, sums: Tensor, shift: Tensor, weight: Tensor) -> Moments:
    """From the Gram matrix and the weighted sums of rows from which `shift` was taken."""
    each = weight.unsqueeze(-1)
    offset = sums / each.where(each > 0, 1)
    gram.add_row_(each.sqrt() * offset, sign=-1)
    return Moments(Mean(weight, shift, offset), gram)
