"""The Gram matrix of many columns, by cuBLAS's products of bytes.

A kernel scales each column of a run of rows by a power of two, rounds it to 24 bits, and cuts that
into three signed bytes. These slices stand side by side, and the triangle of their Gram matrix is
exact in int32. A second kernel joins its entries in float64.

The rounding grows with the largest entry of a column. So a survey comes first, and if that finds it
too coarse, the Gram kernel makes the sums again. The device decides that, and the host never waits.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from . import cuda

# A column is changed by at most this share of its norm. That is under a fifth of the rank rule's
# cut-off for 512 columns, and under the 20 eps to which singular values are promised.
MOST_ROUNDING = 16 * 2.0**-23
# The rounding is noise, of which sqrt(n / d) reaches the backward error: here, 5 eps at most.
_LEAST_ROWS_A_COLUMN = 10
# With fewer rows, joining the products would take as long as making them.
_LEAST_ROWS = 2**13
# Products of bytes sum exactly in int32 over fewer than 2^17 rows.
_MOST_RUN = 2**16
# With very many columns a run is shorter, so that its slices take no more than this.
_MOST_SLICE_BYTES = 2**29
# As in csrc/cuda/gram_api.h. cuBLAS wants sizes and addresses that are multiples of 16.
_DIGITS = 3
_TILE_ROWS = 256
_TILE_COLUMNS = 16
# The triangle is made in panels: so many at most, and at least so many columns wide. A narrower one
# would leave cuBLAS too few tiles to fill a card.
_MOST_PANELS = 8
_LEAST_PANEL = 384


def suits(d: int, n: int) -> bool:
    return d >= max(_LEAST_ROWS_A_COLUMN * n, _LEAST_ROWS)


def _round_up(count: int, unit: int) -> int:
    return -(-count // unit) * unit


def shape_of_slices(rows: int, columns: int) -> tuple[int, int]:
    return _DIGITS * _round_up(columns, _TILE_COLUMNS), _round_up(rows, _TILE_ROWS)


def _run_length(d: int, columns: int) -> int:
    """The runs are about equal."""
    most = min(max(_MOST_SLICE_BYTES // (_DIGITS * columns), _LEAST_ROWS), _MOST_RUN)
    return _round_up(-(-d // -(-d // most)), _TILE_ROWS)


def _panels(left: int) -> list[range]:
    count = min(max(left // _LEAST_PANEL, 1), _MOST_PANELS)
    width = _round_up(-(-left // count), _TILE_COLUMNS)
    end = _round_up(left, _TILE_COLUMNS)
    return [range(first, min(first + width, end)) for first in range(0, left, width)]


def _each(t: Tensor | None, members: int) -> Sequence[Tensor | None]:
    return [None] * members if t is None else t.unbind()


def sums(
    A: Tensor, b: Tensor, sqrt_weights: Tensor | None, shift: Tensor | None, by_bytes: bool
) -> Tensor:
    """Those of `gram_sums`. `by_bytes` is for the Gram kernel."""
    if A.ndim == 3:
        members = zip(A, b, _each(sqrt_weights, len(A)), _each(shift, len(A)), strict=True)
        return torch.stack([sums(*member, by_bytes) for member in members])

    data = A, b, sqrt_weights, shift
    left = A.shape[1] + (shift is not None)
    columns = left + b.shape[1]
    run = _run_length(len(A), columns)
    bounds, is_too_coarse = cuda.native("gram_survey", *data, run, MOST_ROUNDING)
    total = A.new_zeros(left + 1, columns, dtype=torch.float64)
    for first, own_bounds in zip(range(0, len(A), run), bounds, strict=True):
        # (3 columns, rows), padded with zeros. It adds the squares of b as it has rounded them.
        slices = cuda.native("gram_slice", *data, first, run, own_bounds, total)
        for panel in _panels(left):
            from_panel_on = slices[_DIGITS * panel.start :]
            products = torch._int_mm(from_panel_on[: _DIGITS * len(panel)], from_panel_on.T)
            cuda.native("gram_join", products, panel.start, own_bounds, total)
        del slices, from_panel_on, products  # or those of two runs would be held at once
    cuda.native("gram_again", *data, by_bytes, is_too_coarse, total)
    return total
