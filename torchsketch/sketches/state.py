"""How a module that is a pure function of its sizes and seed is stored."""

from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from .arguments import resolve_seed

FORMAT_VERSION = 1
# A kind is stored as its place here, so new kinds go at the end.
_KINDS = ("SparseSign", "GaussianSketch", "SRHT", "RandomHadamard")


def key_of(seed: int | None) -> int:
    """The ops take the 64 bits of the seed as a signed integer."""
    return (resolve_seed(seed) + 2**63) % 2**64 - 2**63


def _check_version(version: object) -> None:
    if version != FORMAT_VERSION:
        raise ValueError(
            f"the sketch was saved in format version {version}, and this release of torchsketch "
            f"reads version {FORMAT_VERSION}"
        )


def _describe(kind: int, d: int, k: int, nnz: int) -> str:
    name = _KINDS[kind] if 0 <= kind < len(_KINDS) else "unknown sketch"
    if name == "RandomHadamard":
        return f"{name}(n={d}, block={k})"
    return f"{name}(d={d}, k={k}{f', nnz={nnz}' if nnz else ''})"


class Seeded(nn.Module):
    """Holds plain integers, which `.to()` and `.half()` cannot touch.

    The state is six int64 values: format version, kind, d, k, nnz (0 for a dense kind) and seed.
    Pickles hold the same six, so attributes can be renamed.
    """

    _kind: ClassVar[str]
    _d: int
    _k: int
    _nnz: int
    _key: int

    @property
    def seed(self) -> int:
        return self._key % 2**64

    def _record(self) -> list[int]:
        return [FORMAT_VERSION, _KINDS.index(self._kind), self._d, self._k, self._nnz, self._key]

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self._record(), dtype=torch.int64, device="cpu")

    def set_extra_state(self, state: Any) -> None:
        if not isinstance(state, Tensor) or state.dtype != torch.int64 or state.ndim != 1:
            raise ValueError("the state of a sketch must be a vector of int64; was it cast?")
        saved, own = state.tolist(), self._record()
        _check_version(saved[0] if saved else None)
        if len(saved) != len(own):
            raise ValueError(f"the state of a sketch has {len(own)} values, not {len(saved)}")
        if saved[1:-1] != own[1:-1]:
            raise ValueError(
                f"cannot load the state of {_describe(*saved[1:-1])} into {_describe(*own[1:-1])}"
            )
        self._key = saved[-1]

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        for name in ("_d", "_k", "_nnz", "_key"):
            del state[name]
        return {**state, "record": self._record()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        record = state.pop("record")
        _check_version(record[0])
        super().__setstate__(state)
        self._d, self._k, self._nnz, self._key = record[2:]
