"""Principal component analysis, which never copies A to centre it."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..factors.noise import MEAN_ROUNDING
from ..factors.rank import RankRule
from ..inputs import home_device
from ..ops import eager, inputs_needing_grad, is_single, raise_on_backward
from ..rows import ArrayRows, Problem, Rows, local_weights, matrix_error, naming_columns
from ..rows.streams import StreamRows
from ..sketches import resolve_seed
from ..tables import column_names, warn_if_misaligned
from .affine import affine
from .fitted import FittedToColumns
from .low_rank.methods import signs_of
from .low_rank.principal_axes import Axes, axes_of, axes_of_moments, exact_moments
from .low_rank.wanted import Wanted

_NAME = "torchsketch.pca"


class _Fields(NamedTuple):
    components: Tensor  # (rank, n), orthonormal
    variances: Tensor  # (rank,), falling
    mean: Tensor  # (n,)
    total_variance: Tensor  # of all n columns


class PCAResult(FittedToColumns, _Fields):
    """A named tuple of `components`, `variances`, `mean` and `total_variance`.

    As scikit-learn's: variances are over d - 1, and a component's largest entry is positive.
    """

    _was_single: bool | None = None  # the precision of the fit, once `to` has been called

    def transform(self, A: Any, whiten: bool = False) -> Tensor:
        """The coordinates of rows of shape (..., n) along the components.

        `whiten` gives each a variance of 1, or makes it zero if its direction is only rounding.
        """
        M = self.components.mH
        if whiten:
            deviations = self._deviations()
            M = M / deviations.where(deviations > 0, torch.inf)
        return affine(self._in_fitted_order(A), M, self.mean, None)

    def inverse_transform(self, Y: Any, whiten: bool = False) -> Tensor:
        """The rows that have these coordinates, of shape (..., rank)."""
        if tuple(getattr(Y, "shape", self.variances.shape)[-1:]) != self.variances.shape:
            raise ValueError(
                f"there are {len(self.variances)} components, but Y has shape {tuple(Y.shape)}"
            )
        M = self.components * self._deviations().unsqueeze(1) if whiten else self.components
        return affine(Y, M, torch.zeros_like(self.variances), self.mean)

    def to(self, *args: Any, **kwargs: Any) -> "PCAResult":
        """As `Tensor.to`, for every field."""
        components = self.components.to(*args, **kwargs)
        moved = PCAResult(
            components,
            self.variances.to(components.device, components.dtype.to_real()),
            self.mean.to(components),
            self.total_variance.to(components.device, components.dtype.to_real()),
        )
        moved._was_single = self._is_single()
        return moved.with_columns(self.columns)

    def _is_single(self) -> bool:
        return is_single(self.variances.dtype) if self._was_single is None else self._was_single

    def _deviations(self) -> Tensor:
        """The roots of the variances, and zero for those that rounding could explain."""
        dtype = torch.float32 if self._is_single() else torch.float64
        sigma = self.variances.sqrt()
        of_mean = torch.linalg.vector_norm(self.components * self.mean, dim=1)
        is_above_mean = sigma > MEAN_ROUNDING * torch.finfo(dtype).eps * of_mean
        return sigma * (RankRule.of(self.mean.shape[0], dtype).keeps(sigma) & is_above_mean)


@eager
def pca(
    A: Any,
    rank: int | None = None,
    *,
    energy: float | None = None,
    weights: Any = None,
    tol: float = 1e-3,
    seed: int | None = 0,
) -> PCAResult:
    """The `rank` directions in which the rows of A vary most. A is any matrix that `lstsq` takes.

    `energy`, such as 0.9, asks instead for the fewest that hold that share of the variance. A row
    counts as often as its weight says, and one of weight zero may hold NaN.

    The root of each variance is within `tol` of its own size, or within rounding of the largest.
    `seed` is for the start of the iteration. There is no gradient.

    Equivalent to `torch.linalg.svd(A - A.mean(0))`, with the variances S^2 / (d - 1).
    """
    seed = resolve_seed(seed)
    needing_grad = inputs_needing_grad(_NAME, [A, weights])
    problem = Problem.of_matrix(A).checked()
    if problem.A.ndim != 2:
        raise matrix_error(tuple(problem.A.shape))
    d, n = problem.A.shape
    warn_if_misaligned(A=A, weights=weights)
    weights = local_weights(weights, d, home_device(A, weights))
    count = d if weights is None else float(weights.sum())
    require_variance(count)
    wanted = Wanted.checked(rank, energy, tol, min(d, n))
    rows = ArrayRows(problem.A, problem.b, problem.dtype, problem.device, weights)
    names = column_names(A)
    with naming_columns(A=names):
        axes = axes_of(rows, wanted, seed)
    return result_of(_NAME, rows, axes, problem.device, needing_grad).with_columns(names)


def pca_of_stream(name: str, rows: StreamRows, rank: Any, energy: Any) -> PCAResult:
    Wanted.checked(rank, energy, 0, rows.n)  # before the rows are read
    with rows.naming_columns():
        moments = exact_moments(rows, allows_gram=True)
        require_variance(rows.d or 0)
        wanted = Wanted.checked(rank, energy, 0, min(rows.d or 0, rows.n))
        axes = axes_of_moments(rows, moments, wanted)
    return result_of(name, rows, axes, rows.home, rows.needing_grad).with_columns(rows.names_of_A)


def require_variance(count: float) -> None:
    if not count >= 2:
        raise ValueError(
            f"a variance needs at least 2 rows, not {count:g}; a row counts as often as its weight"
        )


def result_of(
    name: str, rows: Rows, axes: Axes, device: torch.device, needing_grad: list[Tensor]
) -> PCAResult:
    real = rows.dtype.to_real()
    degrees_of_freedom = axes.mean.weight - 1
    total_variance = (axes.total_squares / degrees_of_freedom).to(real)
    if not total_variance.isfinite():
        raise torch.linalg.LinAlgError(f"the variance is too large for {real}; rescale A")
    result = PCAResult(
        components=(axes.Vh * signs_of(axes.Vh).conj()).to(rows.dtype),
        variances=(axes.squares / degrees_of_freedom).to(real),
        mean=axes.mean.value[: rows.n].to(rows.dtype),
        total_variance=total_variance,
    )
    fields = tuple(t.to(device).resolve_conj().contiguous() for t in result)
    return PCAResult(*raise_on_backward(name, fields, needing_grad))
