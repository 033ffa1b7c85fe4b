"""Row blocks from an iterable of batches."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..inputs import Array, as_array, home_device, is_sparse, working_device, working_dtype
from ..ops import inputs_needing_grad
from ..plan import Source
from ..tables import column_names, warn_if_misaligned, with_columns
from .arguments import check_not_negative, check_shapes, local_weights
from .arrays import ArrayRows
from .base import Rows
from .blocks import Block
from .checksum import checksum_of
from .range import naming_columns

# A sparse batch with fewer rows is joined to its neighbours: each block costs a Gram matrix.
_LEAST_SPARSE_ROWS = 64
# Each block costs time of order n (n + m) beside its rows. So a block of many columns gets so many
# rows for each column, as far as they fit in so many bytes.
_ROWS_A_COLUMN = 8
_MOST_BLOCK_BYTES = 2**26


class _Batch(NamedTuple):
    A: Array
    b: Array
    weights: Any


class StreamRows(Rows):
    """Joins small batches into blocks, and checks that every pass brings the same rows."""

    def __init__(
        self,
        name: str,
        batches: Iterable[Any],
        device: torch.device | str | None,
        progress: bool,
        *,
        has_b: bool = True,
        read_once: bool = False,
    ) -> None:
        if not isinstance(batches, Iterable):
            kind = "(A, b)" if has_b else "matrices"
            raise TypeError(f"batches must be an iterable of {kind}, not {type(batches).__name__}")
        self._name = name
        self._batches = batches
        self._has_b = has_b
        self._progress_bar = _load_tqdm() if progress else None
        self._passes = 0
        self._d: int | None = None
        self._has_weights = False
        self._checksum: Tensor | None = None
        self.names_of_A: list[Any] | None = None
        self._names_of_b: list[Any] | None = None
        # One input is enough to make a backward raise, and more would keep the stream alive.
        self.needing_grad: list[Tensor] = []

        # The first batch gives the sizes. The first pass goes on from it, and reads nothing twice.
        rest = iter(batches)
        first = list(itertools.islice(rest, 1))
        if not first:
            raise ValueError("the stream is empty: it gave no batch")
        self._first_pass: Iterator[Any] | None = itertools.chain(first, rest)
        A, b, _ = self._unpack(0, first[0])
        self.b_is_vector = b.ndim == 1
        self.home = home_device(A) if device is None else torch.empty(0, device=device).device
        m = 1 if self.b_is_vector else b.shape[1]
        source = Source.GENERATOR if read_once or isinstance(batches, Iterator) else Source.STREAM
        super().__init__(A.shape[1], m, working_dtype(A, b), working_device(self.home), source)

    @property
    def d(self) -> int | None:
        return self._d

    @property
    def has_weights(self) -> bool:
        return self._has_weights

    def height(self) -> int:
        row_bytes = max(self.n + self.m, 1) * self.dtype.itemsize
        of_many_columns = min(_ROWS_A_COLUMN * self.n, _MOST_BLOCK_BYTES // row_bytes)
        return max(super().height(), of_many_columns)

    def blocks(self) -> Iterator[Block]:
        count = 0
        checksum = torch.zeros((), dtype=torch.int64, device=self.device)
        with self._progress() as advance:
            for block in self._joined_pieces():
                yield block._replace(offset=count)
                count += block.height
                if self.source is Source.STREAM:
                    checksum += checksum_of(block)
                advance(block.height)
        if self._d is not None and count != self._d:
            raise ValueError(
                f"the length of the stream changed between passes, from {self._d} rows to {count}"
            )
        if self._checksum is not None and bool(checksum != self._checksum):
            raise ValueError(
                "the rows of the stream changed between passes; switch off random augmentation, "
                "and drop_last if the stream is shuffled"
            )
        self._d = count
        self._checksum = checksum

    def naming_columns(self) -> AbstractContextManager[None]:
        return naming_columns(A=self.names_of_A, b=self._names_of_b)

    def numbered_blocks(self) -> Iterator[tuple[int, Block]]:
        """The one pass, in pieces of single batches, each with the number of its batch."""
        with self._progress() as advance:
            for index, piece in self._pieces():
                yield index, piece
                advance(piece.height)

    def _unpack(self, index: int, batch: Any) -> _Batch:
        if not self._has_b:
            batch = _with_empty_b(batch)
        _check_is_pair_or_triple(index, batch)
        followed = inputs_needing_grad(self._name, batch)
        self.needing_grad = (self.needing_grad + followed)[:1]
        A, b = batch[:2]
        weights = batch[2] if len(batch) == 3 else None
        self._has_weights |= weights is not None
        warn_if_misaligned(A=A, b=b, weights=weights)
        self.names_of_A = self.names_of_A or column_names(A)
        self._names_of_b = self._names_of_b or column_names(b)
        with _naming_batch(index):
            A = as_array("A", with_columns("A", A, self.names_of_A))
            b = as_array("b", with_columns("b", b, self._names_of_b))
            check_shapes(A, b)
        return _Batch(A, b, weights)

    def _check_like_the_first(self, index: int, rows: Rows, dtype: torch.dtype) -> None:
        if (rows.n, rows.m) != (self.n, self.m):
            raise ValueError(
                f"batch {index} has {rows.n} columns and {rows.m} right-hand sides, but the "
                f"first had {self.n} and {self.m}"
            )
        if torch.promote_types(dtype, self.dtype) != self.dtype:
            raise TypeError(f"batch {index} needs dtype {dtype}, but the first set {self.dtype}")

    def _pieces(self) -> Iterator[tuple[int, Block]]:
        batches = self._first_pass or iter(self._batches)
        self._first_pass = None
        # A GPU is waited for once a pass, so there the weights are checked at its end.
        checks_at_once = self.device.type == "cpu"
        extreme_weights: list[Tensor] = []
        for index, batch in enumerate(batches):
            A, b, given = self._unpack(index, batch)
            with _naming_batch(index):
                weights = local_weights(given, A.shape[0], self.device, check_values=checks_at_once)
            if not checks_at_once and weights is not None and len(weights):
                extreme_weights = list(
                    torch.stack([*extreme_weights, *weights.aminmax()]).aminmax()
                )
            rows = ArrayRows(A, b, self.dtype, self.device, weights)
            self._check_like_the_first(index, rows, working_dtype(A, b))
            keeps_sparse = rows.is_sparse and rows.d >= _LEAST_SPARSE_ROWS
            for piece in rows.blocks() if keeps_sparse else rows.dense_blocks(self.height()):
                yield index, piece
        if extreme_weights:
            check_not_negative("weights", torch.stack(extreme_weights))

    def _joined_pieces(self) -> Iterator[Block]:
        buffer = _Buffer(self)
        for _, piece in self._pieces():
            is_large = 2 * piece.height > buffer.capacity or is_sparse(piece.A)
            if buffer.filled and (is_large or not buffer.has_room_for(piece)):
                yield buffer.take()
            if is_large:
                yield piece
            else:
                buffer.append(piece)
        if buffer.filled:
            yield buffer.take()

    @contextmanager
    def _progress(self) -> Iterator[Callable[[int], object]]:
        """Gives what counts the rows of this pass."""
        self._passes += 1
        if self._progress_bar is None:
            yield lambda _: None
            return
        title = f"pass {self._passes}"
        with self._progress_bar(total=self._d, desc=title, unit="row", unit_scale=True) as bar:
            yield bar.update


class _Buffer:
    """Small pieces are copied at once, since a stream may reuse its memory for the next."""

    def __init__(self, rows: Rows) -> None:
        self.capacity = rows.height()
        self.filled = 0
        self._A = torch.empty(self.capacity, rows.n, dtype=rows.dtype, device=rows.device)
        self._b = self._A.new_empty(self.capacity, rows.m)
        self._weights = self._A.new_empty(self.capacity, dtype=torch.float64)
        self._has_weights = False

    def has_room_for(self, piece: Block) -> bool:
        is_alike = self._has_weights == (piece.weights is not None)
        return is_alike and self.filled + piece.height <= self.capacity

    def append(self, piece: Block) -> None:
        rows = slice(self.filled, self.filled + piece.height)
        self._A[rows] = piece.A
        self._b[rows] = piece.b
        if piece.weights is not None:
            self._weights[rows] = piece.weights
        self._has_weights = piece.weights is not None
        self.filled = rows.stop

    def take(self) -> Block:
        """Valid until the next `append`."""
        rows = slice(0, self.filled)
        self.filled = 0
        return Block(
            self._A[rows], self._b[rows], self._weights[rows] if self._has_weights else None
        )


@contextmanager
def _naming_batch(index: int) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"batch {index}: {error}") from None


def _with_empty_b(batch: Any) -> tuple[Any, Any]:
    """A loader gives a list that holds the matrix first, and perhaps labels after it."""
    A = batch
    if isinstance(batch, tuple | list) and batch and len(getattr(batch[0], "shape", ())) == 2:
        A = batch[0]
    shape = A.shape if hasattr(A, "shape") else np.shape(A)
    return A, np.empty((*shape[:1], 0), np.float32)


def _check_is_pair_or_triple(index: int, batch: Any) -> None:
    if isinstance(batch, tuple | list) and len(batch) in (2, 3):
        return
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


def _load_tqdm() -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm: pip install tqdm") from error
    return tqdm
