"""Row blocks from an iterable of batches."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from ..ops.gradients import tracked
from .arrays import (
    Array,
    ArrayRows,
    as_array,
    check_shapes,
    home_device,
    working_device,
    working_dtype,
)
from .rows import Block, Rows


def _checksum(t: Tensor) -> Tensor:
    """The wrapping sum of the bits, which does not depend on the order of the rows."""
    t = torch.view_as_real(t.resolve_conj()) if t.is_complex() else t.resolve_neg()
    bits = torch.int64 if t.dtype == torch.float64 else torch.int32
    return t.view(bits).sum(dtype=bits)


class StreamRows(Rows):
    """Joins small batches into blocks, and checks that every pass brings the same rows."""

    def __init__(
        self, name: str, batches: Iterable[Any], device: torch.device | str | None, progress: bool
    ) -> None:
        if not isinstance(batches, Iterable):
            raise TypeError(f"batches must be an iterable of (A, b), not {type(batches).__name__}")
        self._name, self._batches, self._passes = name, batches, 0
        self._bar = _load_tqdm() if progress else None
        self._d: int | None = None
        self._checksum: Tensor | None = None
        self.followed: list[Tensor] = []

        # The first batch gives the sizes. The first pass goes on from it, and reads nothing twice.
        rest = iter(batches)
        first = list(itertools.islice(rest, 1))
        if not first:
            raise ValueError("the stream is empty: it gave no batch")
        self._begun: Iterator[Any] | None = itertools.chain(first, rest)
        A, b = self._unpack(0, first[0])
        self.vector = b.ndim == 1
        self.home = home_device(A) if device is None else torch.empty(0, device=device).device
        m = 1 if self.vector else b.shape[1]
        super().__init__(A.shape[1], m, working_dtype(A, b), working_device(self.home))

    @property
    def d(self) -> int | None:
        return self._d

    def _unpack(self, index: int, batch: Any) -> tuple[Array, Array]:
        if not isinstance(batch, tuple | list) or len(batch) != 2:
            raise TypeError(f"batch {index} must be a pair (A, b), not this {type(batch).__name__}")
        # One input is enough to make a backward raise, and more would keep the stream alive.
        self.followed = (self.followed + tracked(self._name, batch))[:1]
        A, b = as_array("A", batch[0]), as_array("b", batch[1])
        try:
            check_shapes(A, b)
        except ValueError as error:
            raise ValueError(f"batch {index}: {error}") from None
        return A, b

    def _pieces(self) -> Iterator[Block]:
        batches, self._begun = self._begun or iter(self._batches), None
        for index, batch in enumerate(batches):
            A, b = self._unpack(index, batch)
            rows = ArrayRows(A, b, self.dtype, self.device)
            if (rows.n, rows.m) != (self.n, self.m):
                raise ValueError(
                    f"batch {index} has {rows.n} columns and {rows.m} right-hand sides, but the "
                    f"first had {self.n} and {self.m}"
                )
            if torch.promote_types(working_dtype(A, b), self.dtype) != self.dtype:
                raise TypeError(
                    f"batch {index} needs dtype {working_dtype(A, b)}, but the first set "
                    f"{self.dtype}"
                )
            yield from rows.blocks(small=True)

    def _joined(self) -> Iterator[tuple[Tensor, Tensor]]:
        # Small pieces are copied at once, since a stream may reuse its memory for the next.
        height, filled = self.height(), 0
        A_all = torch.empty(height, self.n, dtype=self.dtype, device=self.device)
        b_all = A_all.new_empty(height, self.m)
        for _, A, b in self._pieces():
            large = 2 * len(A) > height
            if filled and (large or filled + len(A) > height):
                yield A_all[:filled], b_all[:filled]
                filled = 0
            if large:
                yield A, b
            else:
                A_all[filled : filled + len(A)], b_all[filled : filled + len(A)] = A, b
                filled += len(A)
        if filled:
            yield A_all[:filled], b_all[:filled]

    def blocks(self, *, small: bool = False, sparse: bool = False) -> Iterator[Block]:
        self._passes += 1
        bar = self._bar and self._bar(
            total=self._d, desc=f"pass {self._passes}", unit="row", unit_scale=True
        )
        count, checksum = 0, _checksum(self.zeros(0).to(self.dtype))
        try:
            for A, b in self._joined():
                yield Block(count, A, b)
                count += len(A)
                checksum += _checksum(A) + _checksum(b)
                if bar is not None:
                    bar.update(len(A))
        finally:
            if bar is not None:
                bar.close()
        if self._d is not None and count != self._d:
            raise ValueError(
                f"the length of the stream changed between passes, from {self._d} rows to {count}"
            )
        if self._checksum is not None and checksum != self._checksum:
            raise ValueError(
                "the rows of the stream changed between passes; switch off random augmentation, "
                "and drop_last if the stream is shuffled"
            )
        self._d, self._checksum = count, checksum


def _load_tqdm() -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm: pip install tqdm") from error
    return tqdm
