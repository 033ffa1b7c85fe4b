"""What `truncated_svd` and `pca` share: from leading vectors, or an iteration, to an SVD."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...decompositions import qr
from ...ops import full_precision, torch_qr, wide_dtype
from ...rows import OutOfRange, Rows, widened
from ...solvers.svd import SVDResult, svd
from .krylov import leading_vectors
from .operator import LinearMap
from .wanted import Wanted

# d n min(d, n) <= this: a full SVD is the fastest.
_SMALL_WORK = 3e7
# With at most this many singular values for each that is wanted, it beats an iteration.
_VALUES_FOR_EACH = 3
# The rounding of a product in float32 is usually up to so many eps of the largest value.
PRODUCT_ROUNDING = 100
# That of a long sparse sum can be ten times more. A value of so many eps is clear of it.
_CLEAR_OF_ROUNDING = 2000


def is_small(d: int, n: int) -> bool:
    return d * n * min(d, n) <= _SMALL_WORK


def are_most_wanted(d: int, n: int, wanted: Wanted) -> bool:
    return min(d, n) <= _VALUES_FOR_EACH * wanted.likely_rank(min(d, n))


def svd_from_vectors(A: LinearMap, vectors: Tensor) -> SVDResult:
    """The SVD of A projected on these vectors of its shorter side."""
    if A.shape[0] < A.shape[1]:
        V, S, Uh = svd_from_vectors(A.adjoint(), vectors)
        return SVDResult(Uh.mH, S, V.mH)
    V = torch_qr(vectors.to(wide_dtype(A.dtype))).Q  # to the last digit, however they were made
    with full_precision(A.device):
        Y = A @ V.to(A.dtype)
    try:
        # LAPACK takes a small one, and in float32 loses small rows beside a large one.
        U, S, rotation = svd(Y.to(V.dtype) if qr.is_small(Y) else Y)
    except torch.linalg.LinAlgError:
        A.raise_not_finite()
    return SVDResult(U, S, rotation.to(V.dtype) @ V.mH)


def svd_by_iteration(A: LinearMap, wanted: Wanted, norm: float, seed: int) -> SVDResult | None:
    """`norm` is Frobenius's, and only for an energy. None if that turns out to need most values."""
    tall = A.adjoint() if A.shape[0] < A.shape[1] else A
    try:
        with full_precision(A.device):
            vectors = leading_vectors(tall, wanted, norm, seed)
    except OutOfRange:
        A.raise_not_finite()
    return None if vectors is None else svd_from_vectors(A, vectors)


def svd_of_rows(
    rows: Rows, as_map: Callable[[Rows], LinearMap], wanted: Wanted, norm: float, seed: int
) -> SVDResult | None:
    """By iteration. Products in float32 give way to float64 where they are too coarse."""
    if rows.products != rows.wide and wanted.tol >= PRODUCT_ROUNDING * rows.eps:
        found = svd_by_iteration(as_map(rows), wanted, norm, seed)
        if found is None or found.S[-1] >= _CLEAR_OF_ROUNDING * rows.eps * found.S[0]:
            return found
    return svd_by_iteration(as_map(widened(rows)), wanted, norm, seed)


def signs_of(Vh: Tensor) -> Tensor:
    """Those of the largest entry of each row, as a column."""
    largest = Vh.take_along_dim(Vh.abs().argmax(-1, keepdim=True), -1)
    return torch.where(largest == 0, 1, largest.sgn())
