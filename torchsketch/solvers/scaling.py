"""Finds NaN and Inf, and keeps finite data in a range where it can be squared."""

import torch
from torch import Tensor

from .passes import Sums, column_maxima, largest_entries
from .rows import RescaledRows, Rows


def _safe_limit(rows: Rows) -> float:
    return 2.0**30 if rows.dtype.to_real() == torch.float32 else 2.0**200


def sketch_in_range(rows: Rows, Y: Tensor, z: Tensor) -> bool:
    """A NaN or Inf in A or b reaches their sketch, so no pass has to look for one."""
    sizes, limit = torch.cat([largest_entries(Y), largest_entries(z)]), _safe_limit(rows)
    return bool(((sizes <= limit) & ((sizes >= 1 / limit) | (sizes == 0))).all())


def sums_in_range(rows: Rows, sums: Sums) -> bool:
    """For the sums at x = 0. A zero may be an underflow here."""
    squares, limit = torch.cat([sums.gram.diagonal().real, sums.squares]), _safe_limit(rows) ** 2
    return bool(((squares <= limit) & (squares >= 1 / limit)).all())


def require_finite(of_A: Tensor, of_b: Tensor) -> None:
    """Takes the largest entry of each column."""
    for name, sizes in (("A", of_A), ("b", of_b)):
        if not sizes.isfinite().all():
            column = int(sizes.isinf().nonzero()[0])
            where = f" in column {column}" if len(sizes) > 1 else ""
            raise torch.linalg.LinAlgError(
                f"{name} contains NaN or Inf{where}; drop or fill those rows"
            )


def without_zeros(scales: Tensor) -> Tensor:
    """A zero column gets the smallest scale, so that its rounding noise cannot outweigh another."""
    smallest = torch.where(scales > 0, scales, torch.inf).amin().nan_to_num(posinf=1.0)
    return torch.where(scales > 0, scales, smallest)


def column_norms(R: Tensor) -> Tensor:
    largest = without_zeros(largest_entries(R))
    return without_zeros(torch.linalg.vector_norm(R / largest, dim=0) * largest)


def rescaled(rows: Rows) -> RescaledRows:
    """The same problem with no entry far above 1. Takes a pass, and raises on NaN and Inf."""
    of_A, of_b = column_maxima(rows)
    require_finite(of_A, of_b)
    tiny = torch.finfo(rows.dtype).tiny
    units = without_zeros(torch.cat([of_A, of_b])).clamp(tiny, 1 / tiny).log2().round().exp2()
    column_units, rhs_units = rows.agree(units).split([rows.n, rows.m])
    return RescaledRows(rows, column_units, rhs_units)


def units_of(rows: Rows) -> tuple[Tensor, Tensor]:
    """What the columns of A and of b have been divided by."""
    if isinstance(rows, RescaledRows):
        return rows.column_units, rows.rhs_units
    ones = rows.zeros(rows.n + rows.m).real + 1
    return ones[: rows.n], ones[rows.n :]


def original_solution(rows: Rows, x: Tensor) -> Tensor:
    """x in the caller's units and dtype."""
    if isinstance(rows, RescaledRows):
        x = x * rows.rhs_units / rows.column_units.unsqueeze(1)
    x = rows.agree(x.to(rows.dtype).contiguous())
    if not x.isfinite().all():
        raise torch.linalg.LinAlgError(
            f"the solution is too large for {rows.dtype}; rescale A or b, or use a wider dtype"
        )
    return x
