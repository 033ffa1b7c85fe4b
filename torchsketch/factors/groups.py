"""The moments of each group of some rows, as one batch, however unequal the groups are.

The rows are sorted into chunks of one height, each of a single group and filled up with rows of
weight zero. The chunks are summarised as a batch, and then merged by group. No shape depends on
the labels, so a GPU is not waited for. A CPU has a kernel for the Gram matrices of narrow rows, and
takes large groups one at a time.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..ops import has_vector_kernels, wide_dtype
from ..rows import Block
from .gram import Gram
from .mean import Mean
from .moments import (
    Moments,
    from_shifted_sums,
    gram_moments,
    joined_members,
    members_of,
    triangle_moments,
)
from .summary import Form
from .tsqr import Triangle, triangle_of

# So many triangles of a group are merged at a time.
_MERGED_AT_ONCE = 8
# Of A and b together, as in csrc/cpu/runtime/api.h.
_MOST_KERNEL_COLUMNS = 47
# A group that is summarised alone costs some dozens of ops, which so many entries are worth.
_LEAST_ENTRIES_ALONE = 2**14


class _Chunks(NamedTuple):
    rows: Block  # (chunks, height, ...)
    groups: Tensor  # (chunks,), in rising order


def grouped_moments(
    block: Block, groups: Tensor, count: int, form: Form, *, keeps_mean: bool, may_round: bool
) -> Moments:
    """For dense rows, each with a group from 0 to count - 1. An empty group has zeros."""
    if form is Form.GRAM and block.A.is_cpu:
        columns = block.A.shape[1] + block.b.shape[1]
        is_float32 = block.A.dtype == block.b.dtype == torch.float32
        if (
            keeps_mean
            and is_float32
            and columns <= _MOST_KERNEL_COLUMNS
            and has_vector_kernels(block.A)
        ):
            return _by_kernel(block, groups, count)
        if block.height * columns >= count * _LEAST_ENTRIES_ALONE:
            return _one_at_a_time(block, groups, count, keeps_mean)
    return _by_chunks(block, groups, count, form, keeps_mean, may_round)


def _by_kernel(block: Block, groups: Tensor, count: int) -> Moments:
    n = block.A.shape[1]
    shift, sums = torch.ops.sketch._grouped_gram(block.A, block.b, block.weights, groups, count)
    gram = Gram(sums[:, :n, :n], sums[:, :n, n:-1], sums.diagonal(0, 1, 2)[:, n:-1])
    return from_shifted_sums(gram, sums[:, :-1, -1], shift, weight=sums[:, -1, -1])


def _one_at_a_time(block: Block, groups: Tensor, count: int, keeps_mean: bool) -> Moments:
    sizes = torch.bincount(groups, minlength=count).tolist()
    members = []
    for rows in groups.argsort(stable=True).split(sizes):
        weights = None if block.weights is None else block.weights[rows]
        own = Block(block.A.index_select(0, rows), block.b.index_select(0, rows), weights)
        moments = gram_moments(own, keeps_mean, wide_dtype(block.A.dtype), may_round=False)
        members.append(members_of(moments, None))
    return joined_members(members)


def _by_chunks(
    block: Block, groups: Tensor, count: int, form: Form, keeps_mean: bool, may_round: bool
) -> Moments:
    n = block.A.shape[1]
    height = -(-block.height // count)
    if form is Form.GRAM:
        chunks = _chunked(block, groups, count, height)
        moments = gram_moments(chunks.rows, keeps_mean, wide_dtype(block.A.dtype), may_round)
    else:
        chunks = _chunked(block, groups, count, max(height, 2 * (n + 1)))
        moments = triangle_moments(chunks.rows, keeps_mean)

    mean = None if moments.mean is None else _group_means(moments.mean, chunks.groups, count)
    scatter = moments.about(members_of(mean, chunks.groups))
    if isinstance(scatter, Gram):
        return Moments(mean, Gram._make(_group_sums(t, chunks.groups, count) for t in scatter))
    most_chunks = -(-block.height // chunks.rows.height)
    return Moments(mean, _group_triangles(scatter, chunks.groups, count, most_chunks))


def _group_sums(t: Tensor, groups: Tensor, count: int) -> Tensor:
    return t.new_zeros(count, *t.shape[1:]).index_add_(0, groups, t)


def _chunked(block: Block, groups: Tensor, count: int, height: int) -> _Chunks:
    d = block.height
    sizes = _group_sums(torch.ones_like(groups), groups, count)
    own_chunks = -(-sizes // height)
    total = int(own_chunks.sum()) if groups.is_cpu else d // height + min(count, d)

    sorted_groups, order = groups.sort(stable=True)
    first_rows = sizes.cumsum(0) - sizes
    first_slots = (own_chunks.cumsum(0) - own_chunks) * height
    slots = torch.arange(d, device=groups.device) + (first_slots - first_rows)[sorted_groups]

    sources = order.new_zeros(total * height).index_copy_(0, slots, order).view(total, height)
    weights = sources.new_zeros(total * height, dtype=torch.float64)
    if block.weights is None:
        weights.index_fill_(0, slots, 1)
    else:
        weights.index_copy_(0, slots, block.weights[order])
    # A spare chunk counts as a later one of the last group.
    of_chunks = sorted_groups[-1:].repeat(total).scatter_(0, slots // height, sorted_groups)
    return _Chunks(Block(block.A[sources], block.b[sources], weights.view_as(sources)), of_chunks)


def _group_means(means: Mean, groups: Tensor, count: int) -> Mean:
    """They are reached from that of one chunk, so that a constant column gets exactly its value."""
    weight = _group_sums(means.weight, groups, count)
    shares = (means.weight / weight[groups]).nan_to_num().unsqueeze(1)
    places = torch.arange(len(groups), device=groups.device) * (means.weight > 0)
    one_chunk = groups.new_zeros(count).scatter_reduce_(0, groups, places, "amax")

    def offset_from(shift: Tensor) -> Tensor:
        return _group_sums(shares * ((means.shift - shift[groups]) + means.offset), groups, count)

    first = means.shift[one_chunk].masked_fill_(weight.unsqueeze(1) == 0, 0)
    shift = first + offset_from(first)
    return Mean(weight, shift, offset_from(shift))


def _group_triangles(triangles: Triangle, groups: Tensor, count: int, most: int) -> Triangle:
    """Only the first `most` of a group can be more than zeros. Their rows are rows like any."""
    if groups.is_cpu:
        most = int(torch.bincount(groups).max())
    while most > _MERGED_AT_ONCE:
        A, b, _, _ = triangles.as_block()
        height = A.shape[1]
        rows = Block(A.flatten(0, 1), b.flatten(0, 1))
        chunks = _chunked(rows, groups.repeat_interleave(height), count, _MERGED_AT_ONCE * height)
        triangles = triangle_of(chunks.rows)
        groups = chunks.groups
        most = -(-most // _MERGED_AT_ONCE)

    sizes = _group_sums(torch.ones_like(groups), groups, count).unsqueeze(1)
    turns = torch.arange(most, device=groups.device)
    places = (sizes.cumsum(0) - sizes + turns).clamp_(max=len(groups) - 1)  # (count, most)
    A, b, _, _ = triangles.as_block()
    is_own = (turns < sizes).repeat_interleave(A.shape[1], 1)
    return triangle_of(Block(A[places].flatten(1, 2), b[places].flatten(1, 2), is_own.double()))
