"""What `lstsq` returns to its caller."""

import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

# Pickles name the classes by this module, which therefore imports them.
_STORED_MODULE = "torchsketch.solvers.solve"


@dataclass(frozen=True)
class LstsqReport:
    """How `lstsq` solved a problem. Both estimates are for columns scaled to unit norm."""

    route: str  # "direct", "normal equations", "rand_cholqr" or "householder"
    passes: int  # over the rows, without the one that measures the backward error
    condition: float  # over the directions that were kept
    backward_error: float  # Karlson-Walden, relative to |A|, for the worst right-hand side


def _after_filling(name: str) -> Callable[..., Any]:
    method = getattr(tuple, name)

    @functools.wraps(method)
    def call(*args: Any) -> Any:
        for result in args:
            if isinstance(result, LstsqResult):
                result._fill()
        return method(*args)

    return call


class LstsqResult(tuple[Tensor, Tensor, Tensor, Tensor]):
    """The four fields of `torch.linalg.lstsq`, filled as by its "gelsd" driver. A named tuple.

    `singular_values` is computed when it is first read, from a small factor and not from A.
    """

    __match_args__ = ("solution", "residuals", "rank", "singular_values")
    _fields = __match_args__
    _field_defaults: ClassVar[dict[str, Any]] = {}
    _pending: Callable[[], Tensor] | None = None

    def __new__(
        cls, solution: Tensor, residuals: Tensor, rank: Tensor, singular_values: Tensor
    ) -> "LstsqResult":
        return tuple.__new__(cls, (solution, residuals, rank, singular_values))

    def _fill(self) -> None:
        # The tensor is filled in place, since a tuple cannot take another.
        if (pending := self._pending) is not None:
            with torch.inference_mode():
                tuple.__getitem__(self, 3).data.copy_(pending())
            self._pending = None

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice) and 3 not in range(4)[index]:
            return tuple.__getitem__(self, index)
        if index not in (0, 1, 2, -2, -3, -4):
            self._fill()
        return tuple.__getitem__(self, index)

    def __iter__(self) -> Iterator[Tensor]:
        self._fill()
        return tuple.__iter__(self)

    __add__, __mul__, __rmul__ = map(_after_filling, ("__add__", "__mul__", "__rmul__"))
    __eq__, __ne__ = map(_after_filling, ("__eq__", "__ne__"))
    __hash__ = tuple.__hash__

    def __radd__(self, other: Any) -> Any:
        return other + tuple(self) if isinstance(other, tuple) else NotImplemented

    @property
    def solution(self) -> Tensor:
        return self[0]

    @property
    def residuals(self) -> Tensor:
        return self[1]

    @property
    def rank(self) -> Tensor:
        return self[2]

    @property
    def singular_values(self) -> Tensor:
        return self[3]

    @classmethod
    def _make(cls, fields: Iterable[Tensor]) -> "LstsqResult":
        return cls(*fields)

    def _asdict(self) -> dict[str, Tensor]:
        return dict(zip(self._fields, self, strict=True))

    def _replace(self, **fields: Tensor) -> "LstsqResult":
        if unknown := [name for name in fields if name not in self._fields]:
            raise ValueError(f"Got unexpected field names: {unknown!r}")
        return type(self)(**self._asdict() | fields)

    __replace__ = _replace

    def __getnewargs__(self) -> tuple[Tensor, ...]:
        return tuple(self)

    def __getstate__(self) -> None:
        return None

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in self._asdict().items())
        return f"{type(self).__name__}({fields})"


LstsqResult.__module__ = LstsqReport.__module__ = _STORED_MODULE


def lazy_result(
    fields: tuple[Tensor, ...], singular_values: Callable[[], Tensor] | None, vector: bool
) -> LstsqResult:
    x, residuals, rank, sigma = fields
    result = LstsqResult(x.squeeze(-1) if vector else x, residuals, rank, sigma)
    result._pending = singular_values
    # Inside an autograd Function, as `checkpoint` is, torch unpacks the tuple behind its back.
    if not torch._C._is_fwd_grad_enabled() and not torch.is_inference_mode_enabled():
        result._fill()
    return result
