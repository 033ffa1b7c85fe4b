"""Cross-validation of a wide ridge fit, with no matrix of order n.

The centred and weighted rows are U diag(sigma) V^H. A penalty does not notice a rotation, so the
square U diag(sigma) stands for them, and x is A^H times a combination of the columns of U.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ..factors.fold import fold
from ..inputs import is_sparse
from ..ops.lapack import accurate_svd
from ..rows import ArrayRows, Block, Rows, block_height, sparse
from ..sketches.arguments import check_fits
from .centring import rough_mean
from .leave_one_out import errors_by_complement
from .summaries import GRAM_RANGE, Summary
from .validation import Grid, Validated, solved

_EPS = 2.0**-52
# Roundings, for each root of a row, below which a direction counts as none.
_NOISE = 8
# Beyond this range of the squares, the terms of A^H y cancel too much for float64, and `lstsq`
# takes over on a copy.
_COMBINED_RANGE = 1e3


class _Columns(Rows):
    """The adjoint of the centred and weighted rows, in float64, some columns at a time."""

    def __init__(self, block: Block, intercept: bool) -> None:
        A = block.A
        super().__init__(A.shape[0], 0, torch.promote_types(A.dtype, torch.float64), A.device)
        self._source = sparse.adjoint_csr(A) if is_sparse(A) else A.mH
        self._weights, self._intercept = block.weights, intercept
        self._is_fine = A.dtype == self.dtype
        self.means = torch.zeros(A.shape[1], dtype=self.dtype, device=self.device)

    @property
    def d(self) -> int:
        return self._source.shape[0]

    def blocks(self) -> Iterator[Block]:
        height = max(block_height(self.n, self.dtype, self.device, self.d), self.n // 2)
        for offset, part, nothing, _ in Block(0, self._source, self.zeros(self.d, 0)).split(height):
            C = (sparse.dense(part) if is_sparse(part) else part).mH.to(self.dtype)
            if self._intercept:
                C = C - (first := rough_mean(C, self._weights))
                if self._is_fine:  # the rounding of a large mean would pass for a direction
                    C = C - (second := rough_mean(C, self._weights))
                    first = first + second
                self.means[offset : offset + C.shape[1]] = first
            yield Block(
                offset, Block(0, C, C[:, :0], self._weights).weighted(self.dtype).A.mH, nothing
            )


def _spectrum(columns: _Columns, by_gram: bool) -> tuple[Tensor, Tensor] | None:
    """The squares of sigma and U, without what is only rounding. None unless they are finite."""
    if by_gram:
        small = columns.gram()[0]
    else:
        triangle = fold(columns)
        small = triangle.R * triangle.roots * triangle.roots
    if not small.abs().square().sum().isfinite():
        return None
    noise = _NOISE * _EPS * columns.n**0.5
    if by_gram:
        squares, U = torch.linalg.eigh(small, UPLO="U")
    else:
        _, sigma, Uh = accurate_svd(small)
        squares, U, noise = sigma**2, Uh.mH, noise**2
    kept = squares > noise * squares.max()
    return squares[kept], U[:, kept]


def validated_by_dual(
    rows: ArrayRows,
    intercept: bool,
    grid: Grid,
    by_gram: bool,
    by_folds: Callable[[Rows, Grid], Validated] | None,
) -> Validated | None:
    """None as from `validated`. `by_folds` validates a tall problem. Without it, rows go singly."""
    block = rows.whole()
    columns, weights = _Columns(block, intercept), block.weights
    mean = rough_mean(block.b.to(rows.wide), weights) if intercept else rows.zeros(rows.m)
    b = Block(0, block.b[:, :0], block.b - mean, weights).weighted(rows.wide).b
    if not b.abs().square().sum().isfinite() or not (found := _spectrum(columns, by_gram)):
        return None
    (squares, U), w = found, rows.zeros(rows.d).real + 1 if weights is None else weights
    ridges, beta, present = grid(squares), U.mH @ b, w > 0
    low, high = (squares if len(squares) else ridges).aminmax()
    whole = len(squares) >= present.sum() - int(intercept)
    if by_gram and low * whole + ridges.min() < GRAM_RANGE * high:
        return None
    if by_folds is None:
        own, rest = U[present], (b - U @ beta)[present]
        spare = 1 - (w[present] / w.sum() if intercept else 0) - own.abs().square().sum(1)
        rounding = torch.inf if whole else _EPS * (high / low) ** (1 if by_gram else 0.5)
        errors = errors_by_complement(own, rest, spare, squares, beta, ridges, rounding) / w.sum()
    else:
        L = torch.nn.functional.pad(U * squares.sqrt(), (0, not len(squares)))
        L = (L / w.where(present, 1).sqrt().unsqueeze(1)).contiguous()
        errors = by_folds(
            ArrayRows(L, block.b, rows.wide, rows.device, weights), lambda _: ridges
        ).errors

    def solve(chosen: Tensor) -> tuple[Tensor, Tensor]:
        if len(chosen) and high > _COMBINED_RANGE * rows.eps / _EPS * (low + chosen.min()):
            check_fits("A as a dense matrix", rows.d * rows.n, rows.wide, rows.device)
            C = torch.cat([part.A for part in columns.blocks()]).mH
            x = solved(Summary(C, b, b.real[0]), chosen, False).to(rows.dtype)
        else:
            y = U @ (beta / (squares.unsqueeze(1) + chosen))
            x = torch.cat([part.A @ y for part in columns.blocks()]).to(rows.dtype)
        return x, mean - columns.means @ x.to(rows.wide)

    return Validated(ridges, errors, solve)
