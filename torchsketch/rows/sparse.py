"""What the passes need of a CSR matrix, whose rows may list a column anywhere, and twice."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..inputs import csr

# Terms that are held at once by a product with a dense matrix, and by one with the adjoint.
_TERMS = 2**24
# Rows whose terms are added one by one, before such sums are added in a tree.
_RUN = 32


def row_indices(A: Tensor) -> Tensor:
    return torch._convert_indices_from_csr_to_coo(A.crow_indices(), A.col_indices())[0]


def with_values(A: Tensor, values: Tensor) -> Tensor:
    return csr(A.crow_indices(), A.col_indices(), values.contiguous(), A.shape[1])


def _cut(A: Tensor, firsts: list[int]) -> Iterator[Tensor]:
    """The blocks that begin at these rows."""
    starts = A.crow_indices()
    rows = [*firsts, A.shape[0]]
    bounds = starts[rows].tolist()
    for i in range(len(firsts)):
        part = slice(bounds[i], bounds[i + 1])
        own = starts[rows[i] : rows[i + 1] + 1] - part.start
        yield csr(own, A.col_indices()[part], A.values()[part], A.shape[1])


def split(A: Tensor, height: int) -> Iterator[Tensor]:
    return _cut(A, list(range(0, A.shape[0], height)))


def select(A: Tensor, rows: Tensor | slice) -> Tensor:
    firsts = A.crow_indices()[:-1][rows].long()
    counts = A.crow_indices()[1:][rows] - firsts
    starts = torch.nn.functional.pad(counts.cumsum(0), (1, 0))
    places = (firsts - starts[:-1]).repeat_interleave(counts)
    places += torch.arange(len(places), device=A.device)
    return csr(starts, A.col_indices()[places].long(), A.values()[places], A.shape[1])


def scaled(A: Tensor, dtype: torch.dtype, by_row: Tensor | None = None) -> Tensor:
    """A row whose factor is zero becomes zero, whatever it held."""
    values = A.values().to(dtype)
    if by_row is not None:
        factors = by_row[row_indices(A)]
        values = (values * factors).to(dtype).masked_fill_(factors == 0, 0)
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


def adjoint_csr(A: Tensor) -> Tensor:
    columns, order = A.col_indices().sort(stable=True)
    starts = torch._convert_indices_from_coo_to_csr(columns, A.shape[1])
    values = A.values().clone()[order].conj_physical()
    return csr(starts, row_indices(A)[order], values, A.shape[0])


def column_norms(A: Tensor) -> Tensor:
    squares = A.values().abs().square()
    return squares.new_zeros(A.shape[1]).index_add_(0, A.col_indices(), squares).sqrt()


def _entries(A: Tensor, m: int) -> Iterator[tuple[Tensor, ...]]:
    """Rows, columns and values, in pieces. This neither sorts nor waits."""
    arrays = row_indices(A), A.col_indices(), A.values().clone().unsqueeze(1)
    return zip(*(t.split(max(_TERMS // max(m, 1), 1)) for t in arrays), strict=True)


def product(A: Tensor, x: Tensor) -> Tensor:
    """A x, in the dtype of x."""
    if A.is_cpu:
        return torch.sparse.mm(coo(scaled(A, x.dtype)), x)
    y = x.new_zeros(A.shape[0], x.shape[1])
    for rows, columns, values in _entries(A, x.shape[1]):
        y.index_add_(0, rows, values * x.index_select(0, columns))
    return y


def adjoint_product(A: Tensor, r: Tensor) -> Tensor:
    """A^H r, by short sums in as many copies of the result as hold no more than the terms."""
    d, n = A.shape
    m = r.shape[1]
    terms_a_column = max(A.values().numel() // n, _RUN)
    room = _TERMS // max(n * m, 1)
    copies = max(min(d // _RUN, terms_a_column, room), 1)
    total = r.new_zeros(n, m)
    for rows, columns, values in _entries(A, m):
        terms = values.conj() * r.index_select(0, rows)
        parts = r.new_zeros(copies * n, m).index_add_(0, rows % copies * n + columns, terms)
        total += parts.view(copies, n, m).sum(0)
    return total


def gram(A: Tensor) -> Tensor:
    """By blocks of rows, since the workspace of a sparse product goes with its terms."""
    terms = A.crow_indices().diff().double().square()
    count, longest = torch.stack([terms.sum(), terms.max()]).tolist() if len(terms) else (0, 1)
    G = A.values().new_zeros(A.shape[1], A.shape[1])
    if count <= _TERMS:
        return G.add_(torch.sparse.mm(adjoint(A), coo(A)).to_dense())
    marks = torch.arange(0, count, max(_TERMS, longest), dtype=terms.dtype, device=A.device)
    cuts = torch.searchsorted(terms.cumsum(0), marks[1:], right=True).tolist()
    for part in _cut(A, [0, *cuts]):
        G += torch.sparse.mm(adjoint(part), coo(part)).to_dense()
    return G


def dense_columns(A: Tensor, columns: Tensor) -> Tensor:
    return coo(A).index_select(1, columns).to_dense()


def shifted(A: Tensor, columns: Tensor, shift: Tensor) -> Tensor:
    """With one number taken from each of these columns, which become dense."""
    rows = torch.arange(A.shape[0], device=A.device)
    places = torch.cartesian_prod(rows, columns).T
    shifts = torch.sparse_coo_tensor(
        places, shift.repeat(len(rows)), A.shape, device=A.device, check_invariants=False
    )
    return (coo(A).coalesce() - shifts).coalesce().to_sparse_csr()


def dense(A: Tensor) -> Tensor:
    places = row_indices(A) * A.shape[1] + A.col_indices()
    values = A.values().clone()
    return values.new_zeros(A.shape.numel()).index_add_(0, places, values).view(A.shape)
