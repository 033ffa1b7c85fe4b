"""`lstsq` for arrays as users bring them. fit/arrays.py takes it from here."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..fit.arguments import Options, as_ridge, eager, wants_gradient
from ..fit.arrays import solve_arrays
from ..fit.by_fold import solve_plain
from ..fit.gradients import differentiable
from ..fit.problem import Problem
from ..fit.result import LstsqReport, LstsqResult, Solved, deliver, lazy_result
from ..inputs import as_array, home_device, is_dense_tensor, is_sparse, working_dtype
from ..ops import tracked
from ..rows import as_weights, is_vector
from ..tables import warn_if_misaligned

_NAME = "torchsketch.lstsq"
_DRIVERS = (None, "gels", "gelsy", "gelsd", "gelss")


@eager
def lstsq(
    A: Any,
    b: Any,
    rcond: float | None = None,
    ridge: Any = 0.0,
    weights: Any = None,
    *,
    seed: int | None = 0,
    report: Callable[[LstsqReport], object] | None = None,
    driver: str | None = None,
) -> LstsqResult:
    """Minimises sum(weights * |A x - b|^2) + sum(ridge * |x|^2).

    A is (..., d, n), and b is (..., d) or (..., d, m). They may be tensors, NumPy arrays, memory
    maps, h5py or zarr arrays or DataFrames, and A may be sparse. `ridge` is a number, or (n,).
    `solution` and `residuals` have gradients with respect to a dense A, b, `weights` and `ridge`.

    The accuracy is that of Householder QR: x is exact for data in which each weighted column has
    changed by a few eps of its norm. The rank is decided with the columns scaled to unit norm, at a
    relative singular value of max(16, 4 sqrt(n)) eps. With `ridge` or `rcond` that eps is
    float64's, and `rcond` also drops the singular values of A as given below `rcond` times the
    largest. Where A lacks rank, x is the solution of least norm, unless rounding that one would
    spoil the fit: then it is the shortest for unit columns. The rank never depends on b.

    `report`, such as `print`, is called with an `LstsqReport` for each matrix, at the cost of one
    more pass. `driver` is accepted so that calls of `torch.linalg.lstsq` run, and has no effect.

    Equivalent to `torch.linalg.lstsq(A, b, driver="gelsd")`, but for the scaling of the columns.
    """
    if driver not in _DRIVERS:
        raise ValueError(f"driver must be one of {_DRIVERS}, not {driver!r}")
    given, bare = (A, b, weights, ridge), weights is None and rcond is None and report is None
    bare = bare and type(seed) is int and not seed
    bare = bare and type(A) is type(b) is Tensor and type(ridge) is float and not ridge
    if bare and not wants_gradient(given) and (solved := solve_plain(A, b)):
        return lazy_result(solved.fields(d := A.shape[0]), solved.singular_values(d), b.ndim == 1)
    options, device = Options.checked(rcond, seed, report), home_device(A, b, weights)
    if is_sparse(A) or is_sparse(b):
        tracked(_NAME, given)  # under `torch.func`, refuses before they are converted
    warn_if_misaligned(A=A, b=b, weights=weights)
    A, b = (a if is_dense_tensor(a) else as_array(name, a) for name, a in (("A", A), ("b", b)))
    vector, (d, n) = is_vector(A, b), A.shape[-2:]
    weights = None if weights is None else as_weights(weights, d, device)
    columns = b[:][..., None] if vector else b  # a table has to be read before it takes an axis
    problem = Problem(A, columns, weights, as_ridge(ridge, n, device), working_dtype(A, b), device)

    def solver(own: Problem) -> Solved:
        return (bare and d >= n and solve_plain(own.A, own.b)) or solve_arrays(own, options)

    if wants_gradient(given) and not problem.is_sparse:
        return lazy_result(*differentiable(_NAME, problem, solver, options.rcond), vector)
    followed = tracked(_NAME, given)
    return deliver(_NAME, solve_arrays(problem.checked(), options), d, vector, device, followed)
