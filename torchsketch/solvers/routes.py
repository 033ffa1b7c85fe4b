"""The routes of `lstsq`: the cheapest way to a factor of A that refinement can work with."""

from typing import NamedTuple

import torch
from torch import Tensor

from .factor import Factor, is_doubtful, preconditioned_factor, ratio
from .normal_equations import unit_diagonal
from .passes import Sums, normal_sums
from .reduced import Reduced, is_short, reduce
from .refinement import rounded
from .rows import Rows
from .scaling import column_norms, sums_in_range


class Start(NamedTuple):
    """A factor, a first solution and the sums there."""

    route: str
    rows: Rows  # rescaled if the data needed that
    factor: Factor
    x: Tensor
    sums: Sums
    reduced: Reduced | None = None

    def within(self, factor: Factor) -> tuple[Tensor, Sums]:
        """A first solution among the directions that `factor` keeps, and the sums there."""
        started = factor.rank == self.rows.n and bool(self.x.any())
        if self.reduced is None or started:
            return self.x, self.sums
        W = factor.whitener
        # R0 W is nearly orthonormal, but for a direction that the sketch lost.
        y = torch.linalg.pinv(self.reduced.R0 @ W, atol=0.01) @ self.reduced.z
        x = rounded(self.rows, W @ y)
        return x, normal_sums(self.rows, x)


def _gram_limit(rows: Rows) -> float:
    """The condition number of A^H A up to which one or two refinement steps are enough."""
    return 1e5 if rows.dtype.to_real() == torch.float32 else 1e9


def _sample_is_well_conditioned(rows: Rows) -> bool:
    """A sample of the rows is the cheapest sketch. It may be wrong, but it only picks a route."""
    sample = rows.sample(4 * rows.n + 64)
    if sample is None:
        return False
    A = sample.A.to(rows.wide)
    G, _ = unit_diagonal(A.mH @ A)
    return bool(G.isfinite().all()) and ratio(rows, torch.linalg.eigvalsh(G)) <= _gram_limit(rows)


def _by_gram(rows: Rows) -> Start | None:
    """None if the Gram matrix itself shows that it will not do."""
    x = rows.zeros(rows.n, rows.m)
    sums = normal_sums(rows, x, gram=True)
    if not sums_in_range(rows, sums):
        return None
    G, scale = unit_diagonal(sums.gram)
    values, V = torch.linalg.eigh(G)
    condition = ratio(rows, values)
    if condition > 2 * _gram_limit(rows):
        return None
    factor = Factor(scale, values.flip(0).sqrt(), V.flip(1), condition)
    return Start("normal equations", rows, factor, x, sums)


def start(rows: Rows, seed: int, *, truncates: bool) -> Start:
    """`truncates` asks for singular vectors that are good enough to cut at any singular value."""
    gram_first = not truncates and not is_short(rows) and _sample_is_well_conditioned(rows)
    if gram_first and (found := _by_gram(rows)):
        return found

    reduced = reduce(rows, None, seed)
    rows, scale = reduced.rows, column_norms(reduced.R0)
    R0, wide = reduced.R0 / scale, len(reduced.R0) < rows.n
    condition = torch.inf if wide else ratio(rows, torch.linalg.svdvals(R0))
    doubtful = is_doubtful(rows, condition)
    x = rows.zeros(rows.n, rows.m) if doubtful else rounded(rows, reduced.solution())
    if reduced.exact and (wide or not doubtful):
        return Start(
            "direct", rows, Factor.of(rows, R0, scale, 1.0), x, normal_sums(rows, x), reduced
        )
    gram_next = not (truncates or gram_first) and condition <= _gram_limit(rows) ** 0.5
    if gram_next and (found := _by_gram(rows)):
        return found
    factor, sums = preconditioned_factor(rows, R0, scale, x, triangular=not truncates)
    return Start("direct" if reduced.exact else "rand_cholqr", rows, factor, x, sums, reduced)
