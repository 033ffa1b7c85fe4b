"""Cross-validation where a fit has no more rows than columns, with no matrix of order n.

All of it follows from K = A A^H, for the centred and weighted rows: see `precision_matrix.py`.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ...decompositions.qr import small_pivoted_qr
from ...factors.gram import Gram
from ...factors.mean import centred
from ...factors.moments import Scatter, combined
from ...factors.rank import RankRule
from ...factors.spectrum import spectrum_of
from ...factors.summary import Form, Summary, summarise
from ...factors.tsqr import Triangle
from ...inputs import is_sparse
from ...rows import Block, Rows, product, sparse
from ...sketches import check_fits
from ..columns import Columns
from .bands import squared
from .grid import Extremes, Penalties
from .precision_matrix import graded_factor, held_out_squares, rows_of_folds, sorted_rows
from .primal import LEAST_SHARE, solution_by_lstsq
from .refit import lone_folds, refitted_squares
from .validator import Declined, Fitted, Validator, require_finite_squares, tolerance_for

_EPS = torch.finfo(torch.float64).eps
# Columns within this factor of each other may be mixed, at the cost of so many eps.
_EVEN = 2.0**12
# The squares of a spectrum have to be within this factor of 1.
_RANGE = 1e250
# From a triangle, the error of a spectrum is eps times the root of its largest square over its
# least.
_LEAST_TRIANGLE_SHARE = 1e-10
# largest square > this (eps / eps64) (least square + penalty): the terms of A^H y cancel too much
# for float64, and `lstsq` takes over on a copy.
_COMBINED_RANGE = 1e3


class _Dual(Validator):
    def __init__(self, rows: Rows, labels: np.ndarray | None, intercept: bool) -> None:
        block = rows.whole()
        if block.weights is not None and not block.weights.all():
            present = block.weights.nonzero().squeeze(1)
            block = block.select(present)
            labels = None if labels is None else labels[present.cpu().numpy()]
        self.rows = rows
        self.block = block
        self.columns = Columns(block, rows.wide, centres=intercept, measures=True)
        self.folds = None if labels is None else rows_of_folds(labels, rows.device)
        self.labels = torch.from_numpy(np.arange(block.height) if labels is None else labels).to(
            rows.device
        )
        self.weights = rows.zeros(block.height).real + 1 if block.weights is None else block.weights
        self.ones = self.weights.sqrt() if intercept else None  # the weighted intercept's column
        self.mean_of_b = rows.zeros(rows.m)
        b = block.b
        if intercept:
            mean, b = centred(b, block.weights, rows.wide)
            self.mean_of_b = mean.value
        self.b = Block.of_matrix(b, block.weights).weighted(rows.wide).A
        if not squared(self.b).sum().isfinite():
            raise Declined

    def check_dense_fits(self) -> None:
        rows = self.rows
        check_fits("A as a dense matrix", self.block.height * rows.n, rows.wide, rows.device)

    def solve(self, chosen: Penalties) -> Fitted:
        self.check_dense_fits()
        A = torch.cat([part.A for part in self.columns.blocks()]).mH
        return self.fitted(solution_by_lstsq(A, self.b, chosen))

    def fitted(self, x: Tensor) -> Fitted:
        x = x.to(self.rows.dtype)
        return Fitted(x, self.mean_of_b - self.columns.means @ x.to(self.rows.wide))


class BySpectrum(_Dual):
    """One spectrum of K serves all penalties, unless large columns hide the small ones in it."""

    def __init__(self, rows: Rows, labels: np.ndarray | None, intercept: bool, form: Form) -> None:
        super().__init__(rows, labels, intercept)
        scatter, trace = self._kernel(form)
        require_finite_squares(scatter)
        if not 1 / _RANGE < trace < _RANGE:
            raise Declined
        # The direction of the intercept becomes the largest, and is then left out.
        if self.ones is not None:
            marked = self.ones * (2 * trace / self.weights.sum()).sqrt()
            scatter = combined([scatter], [marked.to(rows.wide)])
        spectrum = spectrum_of(_square(scatter))
        self._largest = float(spectrum.squares[0])
        self._squares, self._U = spectrum.select(slice(int(intercept), None))

        if isinstance(scatter, Gram):
            self._least_share = _EPS / tolerance_for(rows.dtype)
        elif _are_even(self.columns.sizes):
            self._least_share = 0.0
            keeps = RankRule.of(scatter.n, rows.wide).keeps
            self._squares *= keeps(self._squares.sqrt(), spectrum.squares[0].sqrt())
        else:
            self._least_share = _LEAST_TRIANGLE_SHARE

    def _kernel(self, form: Form) -> tuple[Scatter, Tensor]:
        """K, and the trace beside which it is rounded."""
        if not is_sparse(self.block.A) or form is not Form.GRAM:
            scatter = summarise(self.columns, form).scatter
            return scatter, scatter.column_squares().sum()
        adjoint = sparse.adjoint_csr(self.block.weighted(self.rows.wide).A)
        gram = Gram.of(Block.of_matrix(adjoint), self.rows.wide)
        K = gram.hermitian()
        trace = K.trace().real
        if self.ones is not None:
            u = (self.ones / self.ones.norm()).to(K.dtype)
            K.addr_(u, u @ K, alpha=-1).addr_(K @ u, u, alpha=-1)
            means = product(adjoint, u.unsqueeze(1)).squeeze(1) / self.ones.norm()
            self.columns.means = means.conj()
        return gram._replace(G=K), trace

    def _require_resolved(self, ridge: float) -> None:
        if not self._squares[-1] + ridge >= self._least_share * self._largest:
            raise Declined

    def extremes(self) -> Extremes:
        self._require_resolved(0.0)
        sigma = self._squares[self._squares > 0].sqrt().tolist()
        return Extremes(max(sigma[-1], LEAST_SHARE * sigma[0]), sigma[0]) if sigma else Extremes()

    def errors(self, penalties: Penalties) -> Tensor:
        self._require_resolved(float(penalties.values[0]))
        penalised = self._squares.unsqueeze(1) + penalties.values
        inverses = penalised[-1] / penalised  # T = U sqrt(these), for each penalty
        if self.folds is None:
            U_b = self._U.mH @ self.b
            slacks = squared(self._U) @ inverses
            errors = [
                squared(self._U @ (own.unsqueeze(1) * U_b) / slack.unsqueeze(1)).sum(0)
                for own, slack in zip(inverses.T, slacks.T, strict=True)
            ]
        else:
            errors = [
                held_out_squares(
                    (self._U * own.sqrt()).flip(1), self.b, self.folds, is_graded=False
                )
                for own in inverses.T
            ]
        return torch.stack(errors) / self.weights.sum()

    def solve(self, chosen: Penalties) -> Fitted:
        counts = self._squares > 0
        squares, U = self._squares[counts], self._U[:, counts]
        if not len(squares) or not len(chosen.values):
            return super().solve(chosen)
        spare_digits = self.rows.eps / _EPS
        if squares[0] > _COMBINED_RANGE * spare_digits * (squares[-1] + chosen.values.min()):
            return super().solve(chosen)
        y = U @ (U.mH @ self.b / (squares.unsqueeze(1) + chosen.values))
        if is_sparse(self.block.A) and self._least_share:  # y has no part along the intercept
            return self.fitted(product(self.columns.adjoint, self.weights.sqrt().unsqueeze(1) * y))
        return self.fitted(torch.cat([part.A @ y for part in self.columns.blocks()]))


def _are_even(sizes: Tensor) -> bool:
    return bool(((sizes == 0) | (sizes * _EVEN >= sizes.max())).all())


def _square(scatter: Scatter) -> Scatter:
    """So that its spectrum has a vector for each direction."""
    if isinstance(scatter, Gram) or scatter.is_square:
        return scatter
    missing = scatter.n + 1 - len(scatter.T)
    return scatter._replace(T=torch.nn.functional.pad(scatter.T, (0, 0, 0, missing)))


class ByFactors(_Dual):
    """A factor of K for each penalty, for columns of any sizes."""

    def __init__(self, rows: Rows, labels: np.ndarray | None, intercept: bool) -> None:
        super().__init__(rows, labels, intercept)
        # A penalty does not notice a rotation, so columns of about one size become a triangle.
        by_size: dict[float, Summary] = {}
        lone = []
        for part in self.columns.blocks():
            sizes = self.columns.sizes[part.offset : part.offset + part.height]
            if not squared(part.A).sum().isfinite():
                raise Declined
            lone.append(lone_folds((part.A / self.weights.sqrt()).mH, self.labels))
            classes = (sizes.log2() / math.log2(_EVEN) * 2).floor()
            for own in classes.unique().tolist():
                summary = by_size.setdefault(own, Summary(self.columns, Form.TRIANGLE))
                summary.add(part.select(classes == own))
        triangles = [summary.moments().scatter for summary in by_size.values()]
        stacked = torch.cat([t.as_block().A for t in triangles if isinstance(t, Triangle)])
        _, R, order = small_pivoted_qr(sorted_rows(stacked))
        self._sigma = R.diagonal().abs()[: R.shape[1] - int(intercept)]  # roughly
        self._adjoint = R[:, order.argsort()]
        self._refitted = _of_large_columns(torch.cat(lone), self.columns.sizes)

    def extremes(self) -> Extremes:
        """What is left after k pivots is rounded like the k-th largest column."""
        sizes = self.columns.sizes.sort(descending=True).values[: len(self._sigma)]
        count = int(sizes.count_nonzero())
        if not count:
            return Extremes()
        least = self._sigma[:count].min().clamp(min=LEAST_SHARE * sizes[count - 1])
        return Extremes(float(least), float(self._sigma[0]) * len(self.weights) ** 0.5)

    def errors(self, penalties: Penalties) -> Tensor:
        folds = self.folds
        if self._refitted:
            is_left = ~torch.isin(self.labels, self.labels.new_tensor(self._refitted))
            batches = rows_of_folds(self.labels.cpu().numpy(), self.rows.device)
            folds = [batch[is_left[batch[:, 0]]] for batch in batches if is_left[batch].any()]
        factors = (graded_factor(self._adjoint, root, self.ones) for root in penalties.roots)
        errors = torch.stack([held_out_squares(T, self.b, folds, is_graded=True) for T in factors])
        if not self._refitted:
            return errors / self.weights.sum()
        self.check_dense_fits()
        block = self.block.dense().to(self.rows.wide)
        for fold in self._refitted:
            errors += refitted_squares(block, self.labels == fold, penalties, self.ones is not None)
        return errors / self.weights.sum()


def _of_large_columns(lone: Tensor, sizes: Tensor) -> list[int]:
    """The folds in which one of those varies alone."""
    if not sizes.any():
        return []
    is_large = sizes > _EVEN * sizes[sizes > 0].median()
    return lone[is_large & (lone >= 0)].unique().tolist()
