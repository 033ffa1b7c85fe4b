"""Makes the factor of each Gram route in a plan, for rows that can be read at will.

The routes share what they learn: the probe's estimate of the condition number, and the Gram matrix
in float64. A route that those rule out is declined before it takes a pass.
"""

import contextlib
import functools
import math

import torch
from torch import Tensor

from ..ops import torch_qr
from ..plan import Probe, Route, plan_factor, sample_size
from ..rows import OutOfRange, Rows, Sums, require_finite, widened
from .cholesky import cholesky_factor, gram_factor, inverse_norm_limit
from .columns import ColumnScale
from .dependent import factor_without_dependent
from .factor import USABLE, Factor, stable_contraction
from .gram import Gram
from .preconditioned import preconditioned_factor
from .preconditioner import Preconditioner, from_gram, from_sketch, sampled_gram
from .rank import RankRule
from .summary import Form, summarise, triangle_of_rows
from .tsqr import with_ridge

# A shifted Gram matrix may leave at most this much of the conditioning to an exact second one.
_LEFT_TO_SECOND = 10
# The look at some columns takes one in this many, and twice as many rows and so many more.
_COLUMN_STEP = 4
_SPARE_ROWS = 64
# Those columns have to be this much better than their share, since they are only a hint.
_BENIGN_MARGIN = 2.5


class FactorSearch:
    """`exact` asks for an R as accurate as Householder's in the data's dtype, and not only for one
    that refinement can work with."""

    def __init__(self, rows: Rows, probe: Probe, rule: RankRule, seed: int, exact: bool) -> None:
        self._rows = rows
        self._wide_rows = widened(rows)
        self._probe = probe
        self._rule = rule
        self._seed = seed
        # Products in float64 are exact enough for float32 data in any case.
        self._exact = exact and rows.dtype == rows.wide
        self._gram_64: tuple[Tensor, Sums] | None = None

    def factor(self, route: Route) -> Factor | None:
        """None if the route declines. A factor still has to show that it is usable."""
        if route is Route.TENSOR_GRAM:  # which costs too little to probe for
            return self._by_tensor_gram()
        if self._probe is Probe.COLUMNS and not self._columns_look_benign:
            return None
        match route:
            case Route.GRAM_32:
                return gram_factor(self._rows) if self._may_suit_gram(self._rows) else None
            case Route.GRAM_64:
                return self._by_gram_64()
            case Route.DEPENDENT_COLUMNS:
                return self._without_dependent_columns()
            case Route.SAMPLED_CHOLQR:
                return self._by_sampled_cholqr()
            case Route.SKETCHED_CHOLQR_64:
                return self._by_sketched_cholqr()
        raise ValueError(f"{route} does not go by a factor and refinement")

    # What is known of A.

    @functools.cached_property
    def _columns_look_benign(self) -> bool:
        """Every fourth column has the fourth root of a condition number that is spread evenly.

        A few nearly dependent columns go unseen, until the Gram matrix of A shows them.
        """
        rows = self._rows
        G = sampled_gram(rows, 2 * rows.n // _COLUMN_STEP + _SPARE_ROWS, _COLUMN_STEP)
        share_of_limit = inverse_norm_limit(rows.products, rows.n) ** (1 / _COLUMN_STEP)
        limit = math.sqrt(len(G)) * share_of_limit / _BENIGN_MARGIN
        return bool(cholesky_factor(self._wide_rows, G, limit).contraction <= USABLE)

    @functools.cached_property
    def _estimate(self) -> Preconditioner | None:
        rows = self._rows
        if self._probe is Probe.SKETCH:
            return from_sketch(rows, self._seed)
        if self._probe in (Probe.NONE, Probe.COLUMNS):
            return None
        if self._probe is Probe.COLUMNS_THEN_ROWS and self._columns_look_benign:
            return None
        G = sampled_gram(rows, sample_size(rows.n))
        return from_gram(rows, G, torch.finfo(rows.wide).eps)

    @functools.cached_property
    def _shifted_gram_64(self) -> Preconditioner | None:
        """Of the Gram matrix in float64, if that route took its pass."""
        if self._gram_64 is None:
            return None
        G, _ = self._gram_64
        return from_gram(self._wide_rows, G.clone())

    @property
    def _suspects_dependence(self) -> bool:
        return self._estimate is not None and self._estimate.dependent is not None

    def _may_suit_gram(self, rows: Rows) -> bool:
        limit = inverse_norm_limit(rows.products, rows.n)
        return self._estimate is None or self._estimate.inverse_norm <= limit

    # The routes.

    def _by_tensor_gram(self) -> Factor | None:
        """For an R alone of float32 data, which needs no refinement."""
        rows = self._wide_rows
        gram = summarise(rows, Form.GRAM, may_round=True).scatter
        if not isinstance(gram, Gram):
            return None
        if rows.ridge is not None:
            gram.G.diagonal(0, -2, -1).add_(rows.ridge)
        factor = cholesky_factor(rows, gram.G, limit=math.inf)
        return factor._replace(sums=Sums(gram.A_b, gram.b_squares))

    def _by_gram_64(self) -> Factor | None:
        rows = self._wide_rows
        if not (self._may_suit_gram(rows) or self._suspects_dependence):
            return None
        G, sums = self._gram_64 = rows.gram()
        return cholesky_factor(rows, G)._replace(sums=sums)

    def _without_dependent_columns(self) -> Factor | None:
        shifted = self._shifted_gram_64
        if self._gram_64 is None or shifted is None or shifted.dependent is None:
            return None
        G, sums = self._gram_64
        factor = factor_without_dependent(self._wide_rows, G, shifted, self._rule)
        return None if factor is None else factor._replace(sums=sums)

    def _by_sampled_cholqr(self) -> Factor | None:
        if self._probe is Probe.SKETCH:  # whose preconditioner is the better, and is at hand
            return None
        R0 = self._shifted_gram_64 or self._estimate
        if R0 is None:
            return None
        if self._exact:
            suits = R0.inverse_norm**2 * R0.noise < _LEFT_TO_SECOND
        else:
            suits = R0.dependent is None
        return self._preconditioned(self._wide_rows, R0) if suits else None

    def _by_sketched_cholqr(self) -> Factor | None:
        rows = self._wide_rows
        R0 = self._estimate if self._probe is Probe.SKETCH else None
        return self._preconditioned(rows, R0 or from_sketch(rows, self._seed))

    def _preconditioned(self, rows: Rows, R0: Preconditioner) -> Factor | None:
        if not stable_contraction(rows, R0.inverse_norm) <= USABLE / 2:
            return None
        return preconditioned_factor(rows, R0, exact=self._exact)


def exact_factor(rows: Rows, seed: int) -> tuple[Tensor, ColumnScale]:
    """A triangular R as accurate as Householder's, of any rank, and the scale of its columns."""
    chosen = plan_factor(rows.task())
    search = FactorSearch(rows, chosen.probe, RankRule.of(rows.n, rows.wide), seed, exact=True)
    with contextlib.suppress(OutOfRange):  # TSQR scales the columns
        for route in chosen.routes[:-1]:
            factor = search.factor(route)
            if factor is not None and factor.quality().is_usable:
                R = factor.R if factor.whitener is None else torch_qr(factor.R, "r").R
                return R, ColumnScale.ones(R)
    triangle = with_ridge(triangle_of_rows(rows), rows.ridge)
    require_finite(rows, triangle.scale.sqrt)
    return triangle.R, triangle.scale.of_A(rows.n)
