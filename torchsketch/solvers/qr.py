"""The thin QR factorisation, of any rank."""

from typing import Any, NamedTuple

from torch import Tensor

from ..decompositions.qr import is_plain_call, pivoted_qr, r_factor, small_pivoted_qr, thin_qr
from ..inputs import is_sparse
from ..ops import eager, inputs_needing_grad, raise_on_backward, small_qr, wants_gradient
from ..rows import Problem
from ..sketches import resolve_seed

_NAME = "torchsketch.qr of a sparse matrix"


class QRResult(NamedTuple):
    Q: Tensor
    R: Tensor


class PivotedQRResult(NamedTuple):
    Q: Tensor
    R: Tensor
    pivots: Tensor


class PivotedRResult(NamedTuple):
    R: Tensor
    pivots: Tensor


@eager
def qr(A: Any, mode: str = "reduced", *, pivoting: bool = False, seed: int | None = 0) -> Any:
    """A = Q R for A of shape (..., d, n) and any rank. With k = min(d, n), Q is d x k and R k x n.

    Q has orthonormal columns even where A lacks rank, and the diagonal of R is not negative.
    `mode="r"` returns R alone, and forms no Q unless a gradient is wanted. With `pivoting`, a
    permutation `pivots` comes last, such that A[:, pivots] = Q R and the diagonal of R falls.

    Equivalent to `scipy.linalg.qr(A, mode="economic", pivoting=pivoting)`, up to signs.
    """
    if mode not in ("reduced", "r"):
        raise ValueError(f'mode must be "reduced" or "r", not {mode!r}')
    if mode == "reduced" and not pivoting and is_plain_call(A, seed):
        found = small_qr(A, pivoting=False)
        if found is not None:
            return QRResult(found[0].contiguous(), found[1].contiguous())
    seed = resolve_seed(seed)
    needing_grad = inputs_needing_grad(_NAME, [A]) if is_sparse(A) else []
    problem = Problem.of_matrix(A)
    if mode == "r":
        fields = _without_q(problem, pivoting, seed)
    elif pivoting:
        fields = pivoted_qr(problem, seed)
    else:
        fields = thin_qr(problem, seed)
    fields = tuple(t.to(problem.device).contiguous() for t in fields)
    fields = raise_on_backward(_NAME, fields, needing_grad)
    if mode == "r":
        return PivotedRResult(*fields) if pivoting else fields[0]
    return PivotedQRResult(*fields) if pivoting else QRResult(*fields)


def _without_q(problem: Problem, pivoting: bool, seed: int) -> tuple[Tensor, ...]:
    if wants_gradient([problem.A]):  # which needs Q all the same
        _, *others = pivoted_qr(problem, seed) if pivoting else thin_qr(problem, seed)
        return tuple(others)
    R = r_factor(problem, seed)
    if not pivoting:
        return (R.to(problem.dtype),)
    _, R, order = small_pivoted_qr(R)
    return R.to(problem.dtype), order
