"""The moments of each fold and of its complement.

A complement is merged from the other folds, in a tree. Nothing is subtracted, so an outlier in one
fold leaves no rounding in the others.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...factors.gram import Gram
from ...factors.groups import grouped_moments
from ...factors.mean import total_weight
from ...factors.moments import (
    Moments,
    halves_of,
    joined_members,
    members_of,
    merge_moments,
    without_rows,
)
from ...factors.noise import resolved_triangle
from ...factors.summary import Form, Summary
from ...rows import Block, Rows, widened

# With more folds, the Python of each would take longer than its algebra.
_FEW_FOLDS = 12
# A batch of folds has at most so many entries in its moments.
_STACKED_ENTRIES = 2**22


class Folds(NamedTuple):
    whole: Moments
    weight: float
    # Gives each fold with all the others, singly or as batches.
    held_out_and_trained: Callable[[], Iterator[tuple[Moments, Moments]]]


def folds_of_rows(rows: Rows, labels: np.ndarray, form: Form, intercept: bool) -> Folds:
    """One pass."""
    count = int(labels.max()) + 1
    if count > _FEW_FOLDS and count * (rows.n + 1) * (rows.n + rows.m) <= _STACKED_ENTRIES:
        return _as_one_batch(rows, torch.from_numpy(labels).to(rows.device), count, form, intercept)
    like = widened(rows)
    pieces = _dealt(rows, labels)
    return folds_of_summaries(
        *summarised(pieces, lambda: Summary(like, form, keeps_mean=intercept))
    )


def _dealt(rows: Rows, labels: np.ndarray) -> Iterator[tuple[int, Block]]:
    """In pieces of single folds."""
    is_sorted = not (np.diff(labels) < 0).any()
    for block in rows.blocks() if is_sorted else rows.small_blocks():
        own = labels[block.offset : block.offset + block.height]
        order = None if is_sorted else torch.from_numpy(own.argsort(kind="stable")).to(rows.device)
        first = 0
        for label, count in zip(*np.unique(own, return_counts=True), strict=True):
            chosen = slice(first, first + count)
            yield int(label), block.select(chosen if order is None else order[chosen])
            first += count


def summarised(
    pieces: Iterable[tuple[int, Block]], new_summary: Callable[[], Summary]
) -> tuple[list[Summary], float]:
    """The summary of each fold that has rows, and the weight of them all."""
    by_label: dict[int, Summary] = {}
    weight: Tensor | float = 0.0
    for label, piece in pieces:
        if not piece.height:
            continue
        if label not in by_label:
            by_label[label] = new_summary()
        by_label[label].add(piece)
        weight = weight + total_weight(piece.b, piece.weights)
    return [by_label[label] for label in sorted(by_label)], float(weight)


class _Node(NamedTuple):
    summary: Summary
    halves: tuple["_Node", ...]


def folds_of_summaries(summaries: Sequence[Summary], weight: float) -> Folds:
    """k folds take about 3 k merges."""
    tree = _tree_of(summaries)
    return Folds(tree.summary.moments(), weight, lambda: _with_complements(tree, []))


def _tree_of(summaries: Sequence[Summary]) -> _Node:
    if len(summaries) == 1:
        summaries[0].compact()
        return _Node(summaries[0], ())
    middle = len(summaries) // 2
    halves = _tree_of(summaries[:middle]), _tree_of(summaries[middle:])
    return _Node(Summary.merged(half.summary for half in halves), halves)


def _with_complements(node: _Node, outside: list[Summary]) -> Iterator[tuple[Moments, Moments]]:
    if not node.halves:
        yield node.summary.moments(), outside[0].moments()
        return
    for half, other in (node.halves, node.halves[::-1]):
        yield from _with_complements(half, [Summary.merged([*outside, other.summary])])


def _as_one_batch(rows: Rows, labels: Tensor, count: int, form: Form, intercept: bool) -> Folds:
    stack = None
    weight = rows.zeros().real
    for block in rows.dense_blocks(max(rows.height(), 2 * count * (rows.n + 1))):
        own = labels[block.offset : block.offset + block.height]
        moments = grouped_moments(block, own, count, form, keeps_mean=intercept, may_round=False)
        stack = moments if stack is None else merge_moments([stack, moments])
        weight = weight + total_weight(block.b, block.weights)
    assert stack is not None
    return folds_of_stack(stack, float(weight))


def folds_of_stack(stack: Moments, weight: float) -> Folds:
    """From moments with a first axis of folds."""
    trained, whole = _complements(stack)
    count = stack.members
    step = max(_STACKED_ENTRIES // (stack.scatter.n * stack.scatter.column_squares().shape[-1]), 1)

    def held_out_and_trained() -> Iterator[tuple[Moments, Moments]]:
        for first in range(0, count, step):
            yield members_of((stack, trained), slice(first, first + step))

    return Folds(whole, weight, held_out_and_trained)


def as_far_as_resolved(folds: Folds) -> Folds:
    """For Gram matrices that are too coarse for a penalty, of rows that cannot be read again."""

    def resolved(moments: Moments) -> Moments:
        assert isinstance(moments.scatter, Gram)
        return Moments(moments.mean, resolved_triangle(moments.scatter))

    def held_out_and_trained() -> Iterator[tuple[Moments, Moments]]:
        for held_out, trained in folds.held_out_and_trained():
            yield held_out, resolved(trained)

    return Folds(resolved(folds.whole), folds.weight, held_out_and_trained)


def _complements(stack: Moments) -> tuple[Moments, Moments]:
    """For each member the merge of all others, and the merge of all. A level is one batch."""
    count = stack.members
    if count == 1:
        return without_rows(stack), members_of(stack, 0)
    first, second = halves_of(stack)
    outside, whole = _complements(merge_moments([first, second]))
    both = joined_members([merge_moments([outside, second]), merge_moments([outside, first])])
    return members_of(both, slice(count)), whole
