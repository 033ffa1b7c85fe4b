"""Exact leave-one-out errors of a tall A: r / (1 - h), for every penalty in one pass.

r is the residual of a row under the fit to all rows, and h is its leverage. Both cancel where h is
near one. The few such rows are set against a fit to the others, which takes a second pass.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ...factors.mean import Mean
from ...factors.moments import has_large_mean
from ...factors.summary import Form, Summary, summarise
from ...factors.tsqr import Triangle
from ...inputs import is_sparse
from ...ops import product_dtype
from ...rows import Block, Rows, joined, product, widened
from . import precision_matrix
from .bands import Band, bands, squared, whitened
from .grid import Penalties
from .held_out import side_by_side, times
from .primal import Primal
from .validator import Declined

_EPS = torch.finfo(torch.float64).eps
# A row is set apart if 1 - h is below the first, and may be so up to the second.
_LEAST_SLACK = 1e-3
_AMPLE_SLACK = 0.1
# Products in float32 will do while their rounding is at most this share of the residuals,
_FLOAT32_ERROR = 1e-5
# and this share of a leverage, in rows whose leverage is at most the next,
_FLOAT32_LEVERAGE_ERROR = 1e-4
_FLOAT32_LEVERAGE = 0.05
# and the norms of the columns are within this factor of 1.
_FLOAT32_RANGE = 1e12


class LeaveOneOut(Primal):
    def __init__(self, rows: Rows, form: Form, intercept: bool, weight: float) -> None:
        super().__init__(rows, summarise(widened(rows), form, keeps_mean=intercept))
        self._weight = weight
        self._keeps_sparse = rows.is_sparse and not has_large_mean(self.whole).any()

    def errors(self, penalties: Penalties) -> Tensor:
        all_bands = list(bands(self.whole.scatter, penalties.roots, self.tolerance))
        least = all_bands[0]
        (terms,) = least.terms(self.whole.scatter)
        products = self._dtype_of_products(least, terms)
        slack = min(max(least.rounding / self.tolerance, _LEAST_SLACK), _AMPLE_SLACK)

        total = penalties.values.new_zeros(len(penalties.values), self.rows.m)
        marks = []
        for block in self._blocks():
            if products == self.rows.wide:
                is_high = self._add_rows(total, block, all_bands, products, 1 - slack)
            else:
                is_high = self._add_rows(total, block, all_bands, products, _FLOAT32_LEVERAGE)
                if is_high.any():
                    rest = block.select(is_high)
                    still_high = self._add_rows(total, rest, all_bands, self.rows.wide, 1 - slack)
                    is_high = is_high.masked_scatter(is_high, still_high)
            marks.append(is_high)
        if torch.cat(marks).any():
            total += self._of_high_rows(marks, penalties.roots)

        is_gram = not isinstance(self.whole.scatter, Triangle)
        if is_gram and not (_EPS * least.rounding * terms <= self.tolerance**2 * total).all():
            raise Declined  # the fit is closer than a Gram matrix gives x
        return total / self._weight

    def _blocks(self) -> Iterator[Block]:
        for block in self.rows.blocks():
            for part in block.split(self.rows.height()):
                yield part if self._keeps_sparse else part.dense()

    def _dtype_of_products(self, band: Band, terms: Tensor) -> torch.dtype:
        rows = self.rows
        squares = self.whole.scatter.column_squares()
        residuals = squares[rows.n :] - band.z_squares.sum(0)
        sizes = torch.cat([squares[squares > 0], squared(band.V).amax().reciprocal().view(1)])
        in_range = (sizes.log().abs() <= 2 * math.log(_FLOAT32_RANGE)).all()
        amplification = (squares[: rows.n] @ squared(band.V)).mean().sqrt()
        is_fine = rows.eps * amplification <= _FLOAT32_LEVERAGE_ERROR
        is_loose = (rows.eps**2 * terms <= _FLOAT32_ERROR**2 * residuals).all()
        if rows.is_sparse or not (in_range & is_fine & is_loose):
            return rows.wide
        return product_dtype(band.V.new_empty(0, dtype=rows.dtype))

    def _add_rows(
        self, total: Tensor, block: Block, all_bands: list[Band], dtype: torch.dtype, most: float
    ) -> Tensor:
        """Leaves out the rows whose leverage is above `most`, and returns which."""
        mean = self.whole.mean
        A, b, _, _ = _centred(block, mean, dtype)
        weights = total.new_ones(block.height) if block.weights is None else block.weights
        of_intercept = (weights * (mean is not None) / self._weight).to(dtype.to_real())

        is_high = None
        done = 0
        for band in all_bands:
            V = band.V.to(dtype)
            A_V = product(A, V)
            if is_sparse(A) and mean is not None:
                A_V.addr_(weights.sqrt().to(dtype), mean.value[: len(V)] @ V, alpha=-1)
            shrinkage = band.shrinkage().to(dtype.to_real())
            leverages = torch.addmm(of_intercept.unsqueeze(1), squared(A_V), shrinkage)
            is_high = leverages[:, 0] > most if is_high is None else is_high
            factors = ((1 - leverages) ** -2).masked_fill_(is_high.unsqueeze(1), 0)
            first = 0
            for coordinates in side_by_side(shrinkage, band.z.to(dtype), block.height):
                r = times(A_V, coordinates).sub_(b.unsqueeze(1))  # (rows, penalties, m)
                count = r.shape[1]
                squares = squared(r) if r.is_complex() else r.square_()
                squares.mul_(factors[:, first : first + count, None])
                total[done + first : done + first + count] += squares.sum(0)
                first += count
            done += first
        assert is_high is not None
        return is_high

    def _of_high_rows(self, marks: list[Tensor], roots: Tensor) -> Tensor:
        """The fit to the others is their prior: x = W (z + u), with a unit penalty on u."""
        summary = Summary(widened(self.rows), Form.TRIANGLE, keeps_mean=self.whole.mean is not None)
        high_rows = []
        for block, is_high in zip(self._blocks(), marks, strict=True):
            summary.add(block.dense().select(~is_high))
            high_rows.append(block.dense().select(is_high))
        high = joined(high_rows)
        mean, others = summary.moments()
        assert isinstance(others, Triangle)

        has_others = mean is not None and bool(mean.weight > 0)
        A, b, _, _ = _centred(high, mean if has_others else self.whole.mean, self.rows.wide)
        ones = A.new_ones(len(A)) if high.weights is None else high.weights.sqrt().to(A.dtype)
        errors = []
        for root in roots:
            W, z, _ = whitened(others, root, drops_rounding=False)
            A_W = A @ W
            adjoint = A_W.mH
            if mean is not None and has_others:  # whose mean is the prior of the intercept
                adjoint = torch.cat([adjoint, (ones / mean.weight.sqrt()).unsqueeze(0)])
            free_row = None if mean is None or has_others else ones.real
            T = precision_matrix.graded_factor(adjoint, 1.0, free_row)
            errors.append(precision_matrix.held_out_squares(T, b - A_W @ z, None, is_graded=True))
        return torch.stack(errors)


def _centred(block: Block, mean: Mean | None, dtype: torch.dtype) -> Block:
    """And weighted. A sparse A keeps its mean."""
    A, b, weights, _ = block
    if mean is not None:
        n = A.shape[1]
        A = A if is_sparse(A) else mean.columns(slice(n)).centre(A, dtype)
        b = mean.columns(slice(n, None)).centre(b, dtype)
    return Block(A, b, weights).weighted(dtype)
