"""What the passes need of a CSR matrix, whose rows may list a column anywhere, and twice."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..inputs import csr


def row_indices(A: Tensor) -> Tensor:
    return torch.repeat_interleave(A.crow_indices().diff(), output_size=len(A.values())).long()


def with_values(A: Tensor, values: Tensor) -> Tensor:
    return csr(A.crow_indices(), A.col_indices(), values.contiguous(), A.shape[1])


def split(A: Tensor, height: int) -> Iterator[Tensor]:
    starts, columns, values = A.crow_indices(), A.col_indices(), A.values()
    bounds = [*starts[:-1:height].tolist(), len(values)]
    for i, at in enumerate(range(0, A.shape[0], height)):
        part = slice(bounds[i], bounds[i + 1])
        yield csr(
            starts[at : at + height + 1] - part.start, columns[part], values[part], A.shape[1]
        )


def scaled(
    A: Tensor, dtype: torch.dtype, by_row: Tensor | None = None, by_column: Tensor | None = None
) -> Tensor:
    """A row whose factor is zero becomes zero, whatever it held."""
    values = A.values().to(dtype)
    if by_row is not None:
        factors = by_row[row_indices(A)]
        values = (values * factors).to(dtype).masked_fill_(factors == 0, 0)
    if by_column is not None:
        values = values * by_column[A.col_indices()]
    return with_values(A, values)


def coo(A: Tensor) -> Tensor:
    """The form in which torch's own kernels add up repeats."""
    indices = torch.stack([row_indices(A), A.col_indices().long()])
    return torch.sparse_coo_tensor(
        indices, A.values().clone(), A.shape, device=A.device, check_invariants=False
    )


def adjoint(A: Tensor) -> Tensor:
    """A^H, in COO form."""
    indices = torch.stack([A.col_indices().long(), row_indices(A)])
    return torch.sparse_coo_tensor(
        indices,
        A.values().clone().conj_physical(),
        A.shape[::-1],
        device=A.device,
        check_invariants=False,
    )


def dense(A: Tensor) -> Tensor:
    places = row_indices(A) * A.shape[1] + A.col_indices()
    values = A.values().clone()
    return values.new_zeros(A.shape.numel()).index_add_(0, places, values).view(A.shape)
