"""The sparse sign sketch, and the CountSketch as its case of one nonzero a column."""

import torch
from torch import Tensor

from ..inputs import SPARSE_LAYOUTS
from ..ops import entries
from ..ops.binaries import on_native_cpu
from ..ops.checks import MAX_NNZ
from ..ops.precision import acc_dtype
from .arguments import check_fits, integer
from .seeded import SeededSketch

# The kernel for the last axis holds all entries, and a vector for each bucket, in the level-2
# cache.
_MOST_HELD_ENTRIES = 2**17
_MOST_HELD_BUCKETS = 2**13


def _coordinates(A: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The values, rows and columns of a sparse matrix. Repeats may stay, since they add up."""
    if A.layout == torch.sparse_coo:
        if A.requires_grad:  # _values() would hide that from autograd
            A = A.coalesce()
        return A.values() if A.is_coalesced() else A._values(), A._indices()[0], A._indices()[1]
    by_rows = A.layout == torch.sparse_csr
    starts = A.crow_indices() if by_rows else A.ccol_indices()
    major = torch.repeat_interleave(starts.diff(), output_size=len(A.values()))
    return (A.values(), major, A.col_indices()) if by_rows else (A.values(), A.row_indices(), major)


class SparseSign(SeededSketch):
    """`nnz` stacked CountSketches of about k / nnz rows each, applied in one read of A.

    Each column of S has `nnz` entries of +-1 / sqrt(nnz). From `nnz=4` and k = 8 n it keeps the
    rank of coherent matrices. `seed=None` draws a seed from torch's generator.

    On CUDA, results repeat bit for bit under `torch.use_deterministic_algorithms(True)`. On a CPU
    they always do, for a given number of threads.
    """

    _kind = "SparseSign"
    _takes_sparse = True

    def __init__(
        self, d: int, k: int, nnz: int = 8, seed: int | None = 0, *, dim: int | None = None
    ) -> None:
        super().__init__(d, k, seed, dim=dim)
        self._nnz = integer(f"nnz, with k = {k},", nnz, 1, min(self._k, MAX_NNZ))

    @property
    def nnz(self) -> int:
        return self._nnz

    def extra_repr(self) -> str:
        return f"d={self._d}, k={self._k}, nnz={self._nnz}, seed={self.seed}{self._dim_repr()}"

    def _product(self, A: Tensor, offset: int) -> Tensor:
        return torch.ops.sketch._sparse_sign.default(A, self._k, self._nnz, self._key, offset)

    def _suits_rows(self) -> bool:
        return self._d * self._nnz <= _MOST_HELD_ENTRIES and self._k <= _MOST_HELD_BUCKETS

    def _product_of_rows(self, X: Tensor) -> Tensor:
        if not self._suits_rows():
            return super()._product_of_rows(X)
        return torch.ops.sketch._sparse_sign_of_rows.default(X, self._k, self._nnz, self._key)

    def _product_at_once(self, pieces: list[tuple[int, Tensor]]) -> Tensor | None:
        if not on_native_cpu(pieces[0][1]):
            return None
        offsets, matrices = map(list, zip(*pieces, strict=True))
        with torch._C._AutoDispatchBelowAutograd():
            return torch.ops.sketch._sparse_sign_pieces(
                matrices, offsets, self._k, self._nnz, self._key
            )

    def _adjoint_product(self, Y: Tensor, offset: int, rows: int) -> Tensor:
        return torch.ops.sketch._sparse_sign_adjoint(Y, rows, self._nnz, self._key, offset)

    def _dense(self, like: Tensor) -> Tensor:
        S, columns = like.new_zeros(self.shape), entries.span(0, self._d, like.device)
        for buckets, signs in entries.sparse_entries(columns, self._k, self._nnz, self._key):
            S.scatter_(0, buckets.unsqueeze(0), signs.unsqueeze(0).to(S.dtype) * self._nnz**-0.5)
        return S

    def _sparse_forward(self, A: Tensor, axis: int, offset: int) -> Tensor:
        if A.layout not in SPARSE_LAYOUTS or A.ndim != 2 or A.dense_dim():
            raise TypeError(
                "sparse input must be a CSR, CSC or COO matrix of scalars, not "
                f"{A.layout} of shape {tuple(A.shape)}"
            )
        if axis == 1:
            return self._sparse_forward(A.t(), 0, offset).T.contiguous()
        check_fits("the sketch", self._k * A.shape[1], A.dtype, A.device)
        if A.layout == torch.sparse_csr and on_native_cpu(A):
            op = torch.ops.sketch._sparse_sign_csr
            values, rows, columns = A.values(), A.crow_indices(), A.col_indices()
        else:
            op = torch.ops.sketch._sparse_sign_coo
            values, rows, columns = _coordinates(A)

        def product(v: Tensor) -> Tensor:
            v = v.to(acc_dtype(v.dtype))
            return op(v, rows, columns, A.shape[1], self._k, self._nnz, self._key, offset)

        if A.is_complex():
            values = values.clone()  # torch takes no real view of a view of a sparse tensor
            return torch.complex(product(values.real), product(values.imag))
        return product(values).to(A.dtype)


class CountSketch(SparseSign):
    """Adds each row of A, with a random sign, to one random row of the result.

    The cheapest sketch. It needs k of about 2 n^2, and even then two rows that each carry a
    direction alone may collide, which loses rank. Otherwise it is `SparseSign(d, k, nnz=1)`.
    """

    def __init__(self, d: int, k: int, seed: int | None = 0, *, dim: int | None = None) -> None:
        super().__init__(d, k, 1, seed, dim=dim)

    def extra_repr(self) -> str:
        return SeededSketch.extra_repr(self)
