"""How an accumulator is stored. docs/architecture.md describes the format, which is for good."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ...factors.columns import ColumnScale
from ...factors.gram import Gram
from ...factors.mean import Mean
from ...factors.moments import Moments, Scatter
from ...factors.summary import Form
from ...factors.tsqr import Triangle
from ...ops import wide_dtype
from .layout import DTYPES, Layout
from .tally import Tally

FORMAT_VERSION = 1
KEYS = ("format", "rows", "bad_rows", "weight", "shift", "offset", "scatter", "sqrt_scale")


def record_of(layout: Layout) -> dict[str, int]:
    return {
        "the format version": FORMAT_VERSION,
        "n": layout.n,
        "m": layout.m,
        "groups": layout.groups or 0,
        "the dtype": DTYPES.index(layout.dtype),
    }


def stored(layout: Layout, tally: Tally) -> dict[str, Tensor]:
    """Contiguous tensors of their own. Complex ones have a last axis of their two parts."""
    mean, scatter = tally.mean, tally.moments.scatter
    if isinstance(scatter, Gram):
        upper = torch.cat([scatter.G.triu(), scatter.A_b], -1)
        last = torch.nn.functional.pad(scatter.b_squares, (layout.n, 0))
        matrix = torch.cat([upper, last.unsqueeze(-2)], -2)
        scale = ColumnScale.ones(matrix)
    else:
        matrix, scale = scatter.T, scatter.scale
    tensors = (
        torch.tensor(list(record_of(layout).values()), device="cpu"),
        tally.rows,
        torch.stack([tally.bad_weights, tally.bad_groups]),
        *mean,
        matrix,
        scale.sqrt,
    )
    return {key: _plain_copy(t) for key, t in zip(KEYS, tensors, strict=True)}


def _plain_copy(t: Tensor) -> Tensor:
    t = torch.view_as_real(t.resolve_conj()) if t.is_complex() else t
    return t.clone(memory_format=torch.contiguous_format)


def layout_in(state: Mapping[str, Any]) -> Layout:
    record = state["format"]
    if not isinstance(record, Tensor) or record.dtype != torch.int64 or record.ndim != 1:
        raise ValueError("the format of an accumulator must be a vector of int64; was it cast?")
    version, *sizes = record.tolist() or [None]
    if version != FORMAT_VERSION:
        raise ValueError(
            f"the accumulator was saved in format version {version}, and this release of "
            f"torchsketch reads version {FORMAT_VERSION}"
        )
    if len(sizes) != len(Layout._fields) or not 0 <= sizes[-1] < len(DTYPES):
        raise ValueError(f"the format of the accumulator is damaged: {record.tolist()}")
    n, m, groups, dtype = sizes
    return Layout.checked(n, m, groups or None, DTYPES[dtype])


def restored(layout: Layout, state: Mapping[str, Any], device: torch.device) -> Tally:
    saved = layout_in(state)
    if saved != layout:
        raise ValueError(
            f"cannot load the state of Accumulator({saved}) into Accumulator({layout})"
        )
    groups, n, columns = layout.members, layout.n, layout.n + layout.m
    wide = wide_dtype(layout.dtype)

    def read(key: str, dtype: torch.dtype, *shape: int) -> Tensor:
        t = state[key]
        wanted = dtype.to_real(), ((*shape, 2) if dtype.is_complex else shape)
        found = (t.dtype, tuple(t.shape)) if isinstance(t, Tensor) else type(t).__name__
        if found != wanted:
            raise ValueError(
                f"{key!r} of an accumulator must be {wanted}, not {found}; was it cast?"
            )
        t = t.detach().to(device, memory_format=torch.contiguous_format, copy=True)
        return torch.view_as_complex(t) if dtype.is_complex else t

    mean = Mean(
        weight=read("weight", torch.float64, groups),
        shift=read("shift", wide, groups, columns),
        offset=read("offset", wide, groups, columns),
    )
    matrix = read("scatter", wide, groups, n + 1, columns)
    scale = ColumnScale(read("sqrt_scale", torch.float64, groups, columns))
    scatter: Scatter = Triangle(matrix, scale, n)
    if layout.form is Form.GRAM:
        scatter = Gram(matrix[:, :n, :n], matrix[:, :n, n:], matrix[:, n, n:].real)
    bad_weights, bad_groups = read("bad_rows", torch.int64, 2)
    return Tally(Moments(mean, scatter), read("rows", torch.int64, groups), bad_weights, bad_groups)
