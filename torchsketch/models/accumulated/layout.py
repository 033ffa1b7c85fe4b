"""The sizes of an accumulator, and the checks of the rows that it is given."""

import numbers
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...factors.summary import Form
from ...inputs import as_array, converted, float_dtype, is_dense_tensor, is_sparse
from ...ops import free_memory, is_single, wide_dtype
from ...ops.checks import FLOATS
from ...ops.precision import acc_dtype
from ...rows import Block, block_height, sparse, tensor_gram
from ...sketches.arguments import integer

DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)
# Of columns, or of groups.
_MOST = 2**31 - 1
# An update or a solve holds about so many copies of the state at once.
_STATES_HELD = 4
# A smaller state is not worth asking for the free memory.
_LEAST_CHECKED_BYTES = 2**26


class Layout(NamedTuple):
    n: int
    m: int
    groups: int | None
    dtype: torch.dtype

    @classmethod
    def checked(cls, n: Any, m: Any, groups: Any, dtype: Any) -> "Layout":
        if dtype not in DTYPES and dtype not in FLOATS:
            raise TypeError(f"dtype must be a floating or complex torch.dtype, not {dtype!r}")
        return cls(
            n=integer("n", n, 1, _MOST),
            m=integer("m", m, 0, _MOST),
            groups=None if groups is None else integer("groups", groups, 1, _MOST),
            dtype=acc_dtype(dtype),
        )

    def __str__(self) -> str:
        return f"n={self.n}, m={self.m}, groups={self.groups}, dtype={self.dtype}"

    @property
    def members(self) -> int:
        return self.groups or 1

    @property
    def form(self) -> Form:
        return Form.GRAM if is_single(self.dtype) else Form.TRIANGLE

    @property
    def rows_worth_merging(self) -> int:
        """With so many, summarising the rows costs more than merging them into the state."""
        return 6 * self.members * (self.n + 1)

    def require_room(self, device: torch.device) -> None:
        entries = self.members * (self.n + 4) * (self.n + self.m)
        needed = _STATES_HELD * entries * wide_dtype(self.dtype).itemsize
        if needed < _LEAST_CHECKED_BYTES or device.type == "meta":
            return
        room = free_memory(device)
        if needed > room:
            raise ValueError(
                f"an accumulator with {self} needs {needed >> 20} MiB of memory, and "
                f"{room >> 20} MiB are free; use fewer columns or groups"
            )


class Update(NamedTuple):
    """Detached rows. Their values have not been looked at."""

    A: Tensor  # (rows, n), dense or CSR
    b: Tensor  # (rows, m)
    weights: Tensor | None  # (rows,), in any real dtype. A mask is bool
    groups: Tensor | None  # (rows,) in int64

    def block(self) -> Block:
        weights = None if self.weights is None else self.weights.double()
        return Block(self.A, self.b, weights)

    def pieces(self, layout: Layout) -> Iterator[tuple[Block, Tensor | None]]:
        """With their groups, as large as can be had without a large copy."""
        block, dtype, device = self.block(), layout.dtype, self.b.device
        if self.groups is None and (
            self.A.dtype == self.b.dtype == dtype or self._suits_kernel(layout)
        ):
            yield block, None
            return
        cheap_to_copy = block_height(layout.n + layout.m, dtype, device, block.height)
        for part in block.split(max(cheap_to_copy, layout.rows_worth_merging)):
            own = slice(part.offset, part.offset + part.height)
            part = part._replace(A=converted(part.A, dtype, device), b=part.b.to(dtype))
            yield part, None if self.groups is None else self.groups[own]

    def _suits_kernel(self, layout: Layout) -> bool:
        """A GPU's Gram kernel reads half types as they are."""
        are_single = all(
            acc_dtype(t.dtype) == torch.float32 and t.dtype in FLOATS for t in (self.A, self.b)
        )
        return are_single and layout.dtype == torch.float32 and tensor_gram.takes(self.block())


def checked_update(
    layout: Layout, device: torch.device, A: Any, b: Any, weights: Any, group: Any
) -> Update:
    n, m = layout.n, layout.m
    A = _numbers("A", A, layout.dtype, device)
    shape = A.shape
    if not shape or shape[-1] != n:
        raise ValueError(f"A must have shape (..., {n}), not {tuple(shape)}")
    leading = shape[:-1]
    count = leading.numel()

    if b is None and m:
        raise ValueError(f"this accumulator has m = {m}, so an update needs b")
    if b is None:
        b = torch.empty(*leading, 0, dtype=A.dtype, device=device)
    b = _numbers("b", b, layout.dtype, device)
    b_shape = b.shape
    if b_shape != (*leading, m) and (m != 1 or b_shape != leading):
        raise ValueError(
            f"for m = {m} and A of shape {tuple(shape)}, b must have shape {(*leading, m)}, "
            f"not {tuple(b_shape)}"
        )
    if is_sparse(b):
        b = sparse.dense(b)

    if weights is not None:
        weights = _one_a_row(
            "weights", _numbers("weights", weights, torch.float64, device), leading
        )
    if len(shape) != 2:
        A = A.reshape(count, n)
    if b_shape != (count, m):
        b = b.reshape(count, m)
    return Update(A, b, weights, _checked_groups(layout, device, group, leading))


def _numbers(name: str, value: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    """A tensor keeps its dtype. An array gets this one, and is sent to the device."""
    if is_dense_tensor(value) and value.dtype == dtype and value.device == device:
        return value.detach() if value.requires_grad else value  # in a third of the time
    array = as_array(name, value)
    if not dtype.is_complex and (float_dtype(array) or dtype).is_complex:
        raise TypeError(f"{name} is complex, where {dtype} is expected")
    if not isinstance(value, Tensor):
        with np.errstate(over="ignore"):  # the solve reports what has become Inf
            return converted(array, dtype, device)
    _require_device(name, value, device)
    assert isinstance(array, Tensor)
    return array


def _require_device(name: str, t: Tensor, device: torch.device) -> None:
    if t.device != device:
        raise ValueError(
            f"the accumulator is on device {device}, but {name} is on {t.device}; move one of them "
            "with .to()"
        )


def _one_a_row(name: str, t: Tensor, leading: torch.Size) -> Tensor:
    if t.shape != leading or is_sparse(t):
        raise ValueError(
            f"{name} must be dense, with an entry for each row: of shape {tuple(leading)}, not "
            f"{tuple(t.shape)}"
        )
    return t.reshape(-1)


def _checked_groups(
    layout: Layout, device: torch.device, group: Any, leading: torch.Size
) -> Tensor | None:
    if layout.groups is None:
        if group is not None:
            raise ValueError("group needs an accumulator that was made with groups=G")
        return None
    if group is None:
        raise ValueError(f"this accumulator has groups={layout.groups}, so an update needs group")
    if isinstance(group, numbers.Integral):
        label = integer("group", group, 0, layout.groups - 1)
        return torch.full((leading.numel(),), label, dtype=torch.int64, device=device)
    return as_labels(group, leading, device)


def as_labels(group: Any, leading: torch.Size, device: torch.device) -> Tensor:
    """The group of each row, as a vector of int64."""
    if isinstance(group, Tensor):
        _require_device("group", group, device)
    else:
        group = torch.tensor(np.array(group), device=device)
    if group.numel() and (group.is_floating_point() or group.is_complex()):
        raise TypeError(f"group must hold integers, not {group.dtype}")
    return _one_a_row("group", group.expand(leading) if not group.ndim else group, leading).long()
