"""Copies of small updates, which wait to be summarised together."""

import torch
from torch import Tensor

from ...inputs import converted, is_sparse
from ...rows import Block, joined, sparse
from .layout import Layout, Update

# Summarising takes some dozens of ops, which so many entries are worth.
_CPU_ENTRIES = 2**19
_GPU_ENTRIES = 2**24
# More tensors would cost more to hold and to join than a summary does.
_MOST_UPDATES = 1024


class Pending:
    def __init__(self, layout: Layout, device: torch.device) -> None:
        entries = _CPU_ENTRIES if device.type == "cpu" else _GPU_ENTRIES
        self._dtype = layout.dtype
        self._enough = max(layout.rows_worth_merging, entries // (layout.n + layout.m))
        self._blocks: list[Block] = []
        self._groups: list[Tensor] = []
        self._rows = 0

    def __bool__(self) -> bool:
        return bool(self._blocks)

    def takes(self, update: Update) -> bool:
        return update.A.shape[0] < self._enough

    def is_full(self) -> bool:
        return self._rows >= self._enough or len(self._blocks) >= _MOST_UPDATES

    def add(self, update: Update) -> None:
        A, b, weights, groups = update
        if is_sparse(A):
            A = sparse.dense(converted(A, self._dtype, A.device))
        if weights is not None and weights.is_cpu and weights.dtype == torch.bool:
            # Rows that are masked cost nothing more. A GPU would have to be waited for.
            rows = weights.nonzero().squeeze(1)
            copy = Block(A.index_select(0, rows), b.index_select(0, rows))
            groups = None if groups is None else groups[rows]
        else:
            weights = None if weights is None else weights.to(torch.float64, copy=True)
            copy = Block(A.clone(), b.clone(), weights)
            groups = None if groups is None else groups.clone()
        height = copy.height
        if not height:
            return
        self._blocks.append(copy)
        self._rows += height
        if groups is not None:
            self._groups.append(groups)

    def joined(self) -> tuple[Block, Tensor | None]:
        """The rows, and their groups."""
        block = joined([block.to(self._dtype) for block in self._blocks])
        return block, torch.cat(self._groups) if self._groups else None

    def clear(self) -> None:
        self._blocks = []
        self._groups = []
        self._rows = 0
