"""`lstsq` for arrays as users bring them. least_squares/batches.py takes it from here."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..inputs import as_array, home_device, is_dense_tensor, is_sparse, working_dtype
from ..least_squares.batches import solve_arrays
from ..least_squares.gradients.autograd import differentiable_solve
from ..least_squares.job import Options
from ..least_squares.result import LstsqReport, LstsqResult, lazy_result, result_of, send_reports
from ..least_squares.small import solve_by_shortcut
from ..least_squares.solved import Solved
from ..ops import eager, inputs_needing_grad, wants_gradient
from ..rows import Problem, as_ridge, as_weights, is_vector, naming_columns
from ..tables import column_names, warn_if_misaligned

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
    given = A, b, weights, ridge
    has_gradient = wants_gradient(given)
    is_plain = _is_plain_call(A, b, rcond, ridge, weights, seed, report)
    if is_plain and not has_gradient:
        solved = solve_by_shortcut(A, b)
        if solved is not None:
            return result_of(_NAME, solved, A.shape[0], b.ndim == 1, A.device, [])

    options = Options.checked(rcond, seed, report)
    if is_sparse(A) or is_sparse(b):
        inputs_needing_grad(_NAME, given)  # under `torch.func`, refuses before they are converted
    problem, b_is_vector = _problem_of(A, b, weights, ridge)

    def solver(checked: Problem) -> Solved:
        solved = solve_by_shortcut(checked.A, checked.b) if is_plain and has_gradient else None
        solved = solved or solve_arrays(checked, options)
        send_reports(solved, report)
        return solved

    if has_gradient and not problem.is_sparse:
        return lazy_result(
            *differentiable_solve(_NAME, problem, solver, options.rcond), b_is_vector
        )
    needing_grad = inputs_needing_grad(_NAME, given)
    d = problem.A.shape[-2]
    with naming_columns(A=column_names(A), b=column_names(b)):
        solved = solver(problem.checked())
    return result_of(_NAME, solved, d, b_is_vector, problem.device, needing_grad)


def _is_plain_call(
    A: Any, b: Any, rcond: Any, ridge: Any, weights: Any, seed: Any, report: Any
) -> bool:
    """Whether these are two tensors with the default options, which need no checks."""
    if type(A) is not Tensor or type(b) is not Tensor:
        return False
    if rcond is not None or weights is not None or report is not None:
        return False
    return type(ridge) is float and not ridge and type(seed) is int and not seed


def _problem_of(A: Any, b: Any, weights: Any, ridge: Any) -> tuple[Problem, bool]:
    """And whether b is a vector."""
    device = home_device(A, b, weights)
    warn_if_misaligned(A=A, b=b, weights=weights)
    A = A if is_dense_tensor(A) else as_array("A", A)
    b = b if is_dense_tensor(b) else as_array("b", b)
    b_is_vector = is_vector(A, b)
    d, n = A.shape[-2:]
    dtype = working_dtype(A, b)
    if b_is_vector:
        b = b[:][..., None]  # a table has to be read before it takes an axis
    weights = as_weights(weights, d, device)
    return Problem(A, b, weights, as_ridge(ridge, n, device), dtype, device), b_is_vector
