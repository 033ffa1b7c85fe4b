"""Row blocks that are spread over a process group."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from ..plan import Source
from .base import Rows
from .blocks import Block
from .derived import DerivedRows
from .host import moved_together

# What each rank tells the others before a call: its sizes and options, or its error.
HEADER_BYTES = 256


def _as_real(t: Tensor) -> Tensor:
    return torch.view_as_real(t) if t.is_complex() else t


class Group:
    """The collectives in use, all of which gloo and NCCL have."""

    def __init__(self, group: Any, like: object) -> None:
        if not dist.is_available() or not dist.is_initialized():
            raise RuntimeError("call torch.distributed.init_process_group first")
        self._group = group
        self.rank = dist.get_rank(group)
        if self.rank < 0:
            raise ValueError("this process is not a member of the group")
        self.size = dist.get_world_size(group)
        # Such as "cpu:gloo,cuda:nccl". `get_backend` is "undefined" for a group made without one.
        config = dist.get_backend_config(group)
        self.needs_cuda = "cpu" not in (pair.partition(":")[0] for pair in config.split(","))
        # Every rank must reach the same backend for the header, whatever its input is.
        self._device = torch.device("cuda" if self.needs_cuda else "cpu")
        if self.needs_cuda and isinstance(like, Tensor) and like.is_cuda:
            self._device = like.device

    def sum(self, t: Tensor) -> Tensor:
        t = t.resolve_conj().contiguous()
        if t.numel():
            dist.all_reduce(_as_real(t), dist.ReduceOp.SUM, self._group)
        return t

    def agree(self, t: Tensor) -> Tensor:
        """That of rank 0."""
        t = t.resolve_conj().contiguous()
        if t.numel():
            dist.broadcast(_as_real(t), group=self._group, group_src=0)
        return t

    def _gather(self, header: Any) -> list[Any]:
        text = json.dumps(header, separators=(",", ":")).encode().ljust(HEADER_BYTES)
        mine = torch.tensor(list(text), dtype=torch.uint8, device=self._device)
        everyone = [torch.empty_like(mine) for _ in range(self.size)]
        dist.all_gather(everyone, mine, self._group)
        return [json.loads(row.tobytes()) for row in torch.stack(everyone).cpu().numpy()]

    def report(self, error: Exception) -> None:
        """Takes the place of `meet` on a rank with bad input, so that the others raise too."""
        text = f"{type(error).__name__}: {error}"
        while len(json.dumps(text)) > HEADER_BYTES:
            text = text[: min(len(text), HEADER_BYTES) - 1]
        self._gather(text)

    def require_same(self, common: dict[str, int]) -> None:
        """Raises on all ranks if `common` differs, by a message of one size for any group."""
        values = torch.tensor(list(common.values()), device=self._device)
        extremes = torch.stack([values, -values])
        dist.all_reduce(extremes, dist.ReduceOp.MAX, self._group)
        for name, (most, negated_least) in zip(common, extremes.T.tolist(), strict=True):
            if most != -negated_least:
                raise ValueError(
                    f"the ranks disagree on {name}, which goes from {-negated_least} to {most}"
                )

    def meet(self, own: list[int], common: dict[str, Any]) -> list[list[int]]:
        """Returns every rank's `own`. Raises on all ranks if one failed or `common` differs."""
        headers = self._gather([own, list(common.values())])
        for rank, header in enumerate(headers):
            if isinstance(header, str):
                raise ValueError(f"rank {rank} has bad input: {header}")
        for rank, (_, values) in enumerate(headers):
            for name, first, value in zip(common, headers[0][1], values, strict=False):
                if value != first:
                    raise ValueError(
                        f"the ranks disagree on {name}: rank 0 has {first}, rank {rank} has {value}"
                    )
        return [header[0] for header in headers]


class GroupRows(DerivedRows):
    """The rows of all ranks, stacked in rank order. `base` is this rank's.

    Nothing that steers a branch may depend on this rank's own rows.
    """

    def __init__(self, base: Rows, group: Group, heights: list[int], has_weights: bool) -> None:
        super().__init__(base)
        self.source = Source.GROUP
        self._group = group
        self._first_row = sum(heights[: group.rank])
        self._d = sum(heights)
        self._has_weights = has_weights

    @property
    def d(self) -> int:
        return self._d

    @property
    def has_weights(self) -> bool:
        return self._has_weights

    def blocks(self) -> Iterator[Block]:
        for block in self.base.blocks():
            yield block._replace(offset=self._first_row + block.offset)

    def are_zero(self, columns: np.ndarray) -> bool:
        return False

    def sum_over_ranks(self, *tensors: Tensor) -> Sequence[Tensor]:
        return moved_together(tensors, self._group.sum)

    def gather_over_ranks(self, matrix: Tensor) -> Sequence[Tensor]:
        everyone = matrix.new_zeros(self._group.size, *matrix.shape)
        everyone[self._group.rank] = matrix
        return self._group.sum(everyone).unbind()

    def agree(self, *tensors: Tensor) -> Sequence[Tensor]:
        return moved_together(tensors, self._group.agree)
