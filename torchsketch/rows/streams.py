"""Row blocks from an iterable of batches."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..inputs import Array, as_array, home_device, is_sparse, working_device, working_dtype
from ..ops.gradients import tracked
from ..tables import column_names, warn_if_misaligned, with_columns
from .arrays import ArrayRows, check_not_negative, check_shapes, local_weights
from .base import Rows
from .blocks import Block
from .checksum import checksum_of

# A sparse batch with fewer rows is joined to its neighbours: each block costs a Gram matrix.
_SPARSE_ROWS = 64


@contextmanager
def _naming(index: int) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"batch {index}: {error}") from None


def _without_sides(batch: Any) -> tuple[Any, Any]:
    """A loader gives a list that holds the matrix first, and perhaps labels after it."""
    wrapped = isinstance(batch, tuple | list) and batch and len(getattr(batch[0], "shape", ())) == 2
    A = batch[0] if wrapped else batch
    shape = A.shape if hasattr(A, "shape") else np.shape(A)
    return A, np.empty((*shape[:1], 0), np.float32)


class StreamRows(Rows):
    """Joins small batches into blocks, and checks that every pass brings the same rows."""

    def __init__(
        self,
        name: str,
        batches: Iterable[Any],
        device: torch.device | str | None,
        progress: bool,
        *,
        has_sides: bool = True,
    ) -> None:
        if not isinstance(batches, Iterable):
            kind = "(A, b)" if has_sides else "matrices"
            raise TypeError(f"batches must be an iterable of {kind}, not {type(batches).__name__}")
        self._name, self._batches, self._passes, self._has_sides = name, batches, 0, has_sides
        self._bar = _load_tqdm() if progress else None
        self.most_passes = 1 if isinstance(batches, Iterator) else 2
        self._d: int | None = None
        self._weighted = False
        self._checksum: Tensor | None = None
        self.followed: list[Tensor] = []

        # The first batch gives the sizes. The first pass goes on from it, and reads nothing twice.
        rest = iter(batches)
        first = list(itertools.islice(rest, 1))
        if not first:
            raise ValueError("the stream is empty: it gave no batch")
        self._begun: Iterator[Any] | None = itertools.chain(first, rest)
        self._names: list[list[Any] | None] = []
        A, b, _ = self._unpack(0, first[0])
        self.vector = b.ndim == 1
        self.home = home_device(A) if device is None else torch.empty(0, device=device).device
        m = 1 if self.vector else b.shape[1]
        super().__init__(A.shape[1], m, working_dtype(A, b), working_device(self.home))

    @property
    def d(self) -> int | None:
        return self._d

    @property
    def has_weights(self) -> bool:
        return self._weighted

    def _unpack(self, index: int, batch: Any) -> tuple[Array, Array, Any]:
        if not self._has_sides:
            batch = _without_sides(batch)
        if not isinstance(batch, tuple | list) or len(batch) not in (2, 3):
            advice = ""
            if isinstance(batch, Mapping):
                advice = (
                    f"; it has the keys {list(batch)}, so give the loader a collate_fn, or write "
                    "an __iter__, that yields (batch[features], batch[target])"
                )
            raise TypeError(
                f"batch {index} must be a pair (A, b) or a triple (A, b, weights), not this "
                f"{type(batch).__name__}{advice}"
            )
        # One input is enough to make a backward raise, and more would keep the stream alive.
        self.followed = (self.followed + tracked(self._name, batch))[:1]
        A, b, weights = (*batch, None)[:3]
        self._weighted |= weights is not None
        warn_if_misaligned(A=A, b=b, weights=weights)
        names = self._names or [None, None]
        self._names = [old or column_names(new) for old, new in zip(names, (A, b), strict=True)]
        with _naming(index):
            A = as_array("A", with_columns("A", A, self._names[0]))
            b = as_array("b", with_columns("b", b, self._names[1]))
            check_shapes(A, b)
        return A, b, weights

    def _pieces(self) -> Iterator[tuple[int, Block]]:
        batches, self._begun = self._begun or iter(self._batches), None
        extremes: list[Tensor] = []
        later = self.device.type != "cpu"  # a GPU is waited for once a pass
        for index, batch in enumerate(batches):
            A, b, weights = self._unpack(index, batch)
            with _naming(index):
                weights = local_weights(weights, A.shape[0], self.device, later=later)
            if later and weights is not None and len(weights):
                extremes = list(torch.stack([*extremes, *weights.aminmax()]).aminmax())
            rows = ArrayRows(A, b, self.dtype, self.device, weights)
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
            yield from ((index, part) for part in rows.small_blocks(dense=rows.d < _SPARSE_ROWS))
        if extremes:
            check_not_negative("weights", torch.stack(extremes))

    def _joined(self) -> Iterator[Block]:
        # Small pieces are copied at once, since a stream may reuse its memory for the next.
        height, filled, weighted = self.height(), 0, False
        A_all = torch.empty(height, self.n, dtype=self.dtype, device=self.device)
        b_all, w_all = A_all.new_empty(height, self.m), A_all.new_empty(height, dtype=torch.float64)

        def held() -> Block:
            return Block(0, A_all[:filled], b_all[:filled], w_all[:filled] if weighted else None)

        for _, piece in self._pieces():
            count = len(piece.b)
            large = 2 * count > height or is_sparse(piece.A)
            other = weighted != (piece.weights is not None)
            if filled and (large or other or filled + count > height):
                yield held()
                filled = 0
            if large:
                yield piece
                continue
            rows, weighted = slice(filled, filled + count), piece.weights is not None
            A_all[rows], b_all[rows], filled = piece.A, piece.b, filled + count
            if piece.weights is not None:
                w_all[rows] = piece.weights
        if filled:
            yield held()

    @contextmanager
    def _progress(self) -> Iterator[Callable[[int], object]]:
        """Gives what counts the rows of this pass."""
        self._passes += 1
        if self._bar is None:
            yield int
            return
        with self._bar(
            total=self._d, desc=f"pass {self._passes}", unit="row", unit_scale=True
        ) as bar:
            yield bar.update

    def numbered_blocks(self) -> Iterator[tuple[int, Block]]:
        """The one pass, in pieces of single batches, each with the number of its batch."""
        with self._progress() as advance:
            for index, piece in self._pieces():
                yield index, piece
                advance(len(piece.b))

    def blocks(self) -> Iterator[Block]:
        count, checksum = 0, torch.zeros((), dtype=torch.int64, device=self.device)
        with self._progress() as advance:
            for block in self._joined():
                yield block._replace(offset=count)
                count += len(block.b)
                if self.most_passes != 1:
                    checksum += checksum_of(block)
                advance(len(block.b))
        if self._d is not None and count != self._d:
            raise ValueError(
                f"the length of the stream changed between passes, from {self._d} rows to {count}"
            )
        if self._checksum is not None and bool(checksum != self._checksum):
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
