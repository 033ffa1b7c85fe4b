"""Principal component analysis, which never copies A to centre it."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..factors.fold import fold
from ..fit.arguments import eager
from ..fit.problem import Problem
from ..ops.gradients import refusing, tracked
from ..ops.lapack import accurate_svd
from ..rows import matrix_error, require_finite, widened
from ..rows.streams import StreamRows
from ..sketches.arguments import resolve_seed
from . import low_rank
from .affine import affine
from .centring import OnesFirst, ShiftedRows, moments
from .operator import Operator

_NAME = "torchsketch.pca"
# Sparse products in float32 will do while the squares of the mean are at most so many of the rest.
_MILD_MEAN = 100


class PCAResult(NamedTuple):
    """As scikit-learn's: variances are over d - 1, and a component's largest entry is positive."""

    components: Tensor  # (rank, n), orthonormal
    variances: Tensor  # (rank,), falling
    mean: Tensor  # (n,)
    total_variance: Tensor  # of all n columns

    def transform(self, A: Any) -> Tensor:
        """The coordinates of rows of shape (..., n) along the components."""
        return affine(A, self.components.mH, self.mean, None)


class _Found(NamedTuple):
    """Of the shifted rows, in float64."""

    squares: Tensor  # of the singular values
    Vh: Tensor
    mean: Tensor
    total: Tensor


@eager
def pca(A: Any, rank: int, *, tol: float = 1e-3, seed: int | None = 0) -> PCAResult:
    """The `rank` directions in which the rows of A vary most. A is any matrix that `lstsq` takes.

    The root of each variance is within `tol` of its own size, or within rounding of the largest.
    `seed` is for the start of the iteration. There is no gradient.

    Equivalent to `torch.linalg.svd(A - A.mean(0))`, with the variances S^2 / (d - 1).
    """
    seed, followed = resolve_seed(seed), tracked(_NAME, [A])
    problem = Problem.of_matrix(A).checked()
    matrix, device = problem.A, problem.device
    if matrix.ndim != 2:
        raise matrix_error(tuple(matrix.shape))
    source, tol = problem.rows(), low_rank.checked_tolerance(tol)
    rank, rows = _checked(rank, source.d, source.n), ShiftedRows(source)
    if low_rank.is_small(source.d, source.n):
        found: _Found | None = _by_fold(rows, rank)
    else:
        found = _by_gram(rows, rank, tol) if low_rank.suits_gram(rows, rank) else None
    return _result(_NAME, rows, found or _by_iteration(rows, rank, tol, seed), device, followed)


def pca_of_stream(name: str, source: StreamRows, rank: int) -> PCAResult:
    """A Gram matrix in float64 holds float32 data to its rounding."""
    source.most_passes, rows = 1, ShiftedRows(source)
    rank = low_rank.checked_rank(rank, rows.n)
    found = _by_fold(rows, rank) if rows.dtype == rows.wide else _by_gram(rows, rank, None)
    _checked(rank, rows.d or 0, rows.n)
    assert found is not None
    return _result(name, rows, found, source.home, source.followed)


def _checked(rank: int, d: int, n: int) -> int:
    if d < 2:
        raise ValueError(f"a variance needs at least 2 rows, not {d}")
    return low_rank.checked_rank(rank, min(d, n))


def _by_fold(rows: ShiftedRows, rank: int) -> _Found:
    """With the column of ones first, the rest of the triangle is that of the centred rows."""
    whole = fold(OnesFirst(rows))
    require_finite(rows, whole.roots[1:])
    R = whole.R * whole.roots * whole.roots
    if not R.isfinite().all():
        raise torch.linalg.LinAlgError(f"the result is too large for {rows.dtype}; rescale A")
    centred = torch.nn.functional.pad(R[1:, 1:], (0, 0, 0, max(rank + 1 - len(R), 0)))
    _, S, Vh = accurate_svd(centred)
    return _Found(S[:rank] ** 2, Vh[:rank], R[:1, 1:].sum(0) / R[:1, 0].sum(), S.square().sum())


def _by_gram(rows: ShiftedRows, rank: int, tol: float | None) -> _Found | None:
    """Without a `tol`, the products are in float64, and whatever they give is taken."""
    G, conjugate = rows.gram_and_sums(widen=tol is None)
    d = rows.d or 1
    if tol is None:
        require_finite(rows, G.diagonal().real)
    G -= conjugate.outer(conjugate.conj() / d)
    if tol is None:
        pairs: tuple[Tensor, Tensor] | None = low_rank.eigenpairs(G, rank)
    else:
        pairs = low_rank.by_gram(rows, G, rank, tol, conjugate.abs().square().sum() / d)
    total = G.diagonal().real.sum().clamp(min=0)
    return None if pairs is None else _Found(pairs[0], pairs[1].mH, conjugate.conj() / d, total)


def _by_iteration(rows: ShiftedRows, rank: int, tol: float, seed: int) -> _Found:
    mean, total = moments(rows)
    cancels = rows.is_sparse and (rows.d or 0) * mean.abs().square().sum() > _MILD_MEAN * total
    _, S, Vh = low_rank.by_iteration(
        Operator(widened(rows) if cancels else rows, mean), rank, tol, seed
    )
    return _Found(S.double() ** 2, Vh, mean, total)


def _result(
    name: str, rows: ShiftedRows, found: _Found, device: torch.device, followed: list[Tensor]
) -> PCAResult:
    Vh, real, count = found.Vh, rows.dtype.to_real(), (rows.d or 0) - 1
    largest = Vh.take_along_dim(Vh.abs().argmax(1, keepdim=True), 1)
    mean = found.mean if rows.shift is None else found.mean + rows.shift
    total = (found.total / count).to(real)
    if not total.isfinite():
        raise torch.linalg.LinAlgError(f"the variance is too large for {real}; rescale A")
    fields = (
        (Vh * largest.sgn().conj()).to(rows.dtype),
        (found.squares / count).to(real),
        mean.to(rows.dtype),
        total,
    )
    return PCAResult(
        *refusing(name, tuple(t.to(device).resolve_conj().contiguous() for t in fields), followed)
    )
