"""Householder QR with Q, for a matrix that is not tall enough for Cholesky QR."""

import math

import numpy as np
import torch
from torch import Tensor

from .. import ops
from ..inputs import converted, is_dense_tensor, is_sparse
from ..rows import Problem, require_finite, sparse
from ..sketches import check_fits
from .gradients import Factorisation, qr_gradient

# n >= _LONG d, with so many bytes: a product with Q is faster than its reflections.
_LONG = 4
_LONG_BYTES = 2**18


def as_dense(problem: Problem) -> Tensor:
    if is_dense_tensor(problem.A):
        return problem.A
    device = problem.b.device
    check_fits("A as a dense matrix", math.prod(problem.A.shape), problem.dtype, device)
    A = converted(problem.A, problem.dtype, device)
    return sparse.dense(A) if is_sparse(A) else A


def require_finite_matrix(A: Tensor) -> None:
    """Names the column of a dense matrix that holds NaN or Inf."""
    if ops.transformed() or not A.numel():
        return
    nan_if_bad = (A * 0).sum(-2).real
    require_finite(Problem.of_matrix(A).rows(), nan_if_bad.reshape(-1, A.shape[-1]))


def require_finite_factor(factor: Tensor, A: Tensor | None = None) -> None:
    """Names what made a factor of A fail."""
    if ops.transformed() or factor.isfinite().all():
        return
    if A is not None:
        require_finite_matrix(A)
    raise torch.linalg.LinAlgError(f"R is too large for {factor.dtype}; rescale A")


def is_long(A: Tensor) -> bool:
    """Whether A is work for `long_qr`. At the thresholds, it is about as fast as torch's."""
    d, n = A.shape[-2:]
    return n >= _LONG * d and d * n * A.itemsize >= _LONG_BYTES and not ops.wants_gradient([A])


def long_qr(A: Tensor) -> tuple[Tensor, Tensor]:
    """The first columns of a wide A settle Q, and one product gives the rest of R."""
    d = A.shape[-2]
    products = ops.product_dtype(A)
    Q, first_columns = ops.torch_qr(A[..., :d])
    with ops.full_precision(A.device):
        R = (Q.mH.to(products) @ A.to(products)).to(A.dtype)
    R[..., :d] = first_columns
    return Q, R


def is_for_batched_kernel(A: Tensor) -> bool:
    """Under a transform, and for the gradient of a wide A, torch's rules take over."""
    if not ops.has_batched_qr(A) or ops.transformed():
        return False
    return A.shape[-2] >= A.shape[-1] or not ops.wants_gradient([A])


def by_batched_kernel(A: Tensor, *, as_torch: bool) -> tuple[Tensor, Tensor]:
    """`as_torch` keeps LAPACK's signs, and passes NaN on without a wait."""

    def factorise() -> tuple[Tensor, Tensor]:
        Q, R, is_finite = ops.batched_qr(A, makes_diagonal_positive=not as_torch)
        if not as_torch and not is_finite.cpu().all():
            require_finite_factor(R, A)
        return Q, R

    if ops.wants_gradient([A]):
        return Factorisation.apply(A, factorise, qr_gradient)
    return factorise()


def householder_qr(A: Tensor) -> tuple[Tensor, Tensor]:
    """Checked, and with no negative diagonal entry."""
    if is_for_batched_kernel(A):
        return by_batched_kernel(A, as_torch=False)
    if not ops.wants_gradient([A]):
        found = ops.small_qr(A, pivoting=False)
        if found is not None:
            return found[0], found[1]
    Q, R = long_qr(A) if is_long(A) else ops.torch_qr(A)
    if R.is_cpu and not R.requires_grad and not ops.transformed():
        _finish_in_numpy(A, Q, R)
        return Q, R
    require_finite_factor(R, A)
    signs = 1 - 2 * (R.diagonal(0, -2, -1).real < 0).to(R.dtype)
    return Q * signs.unsqueeze(-2), R * signs.unsqueeze(-1)


def _finish_in_numpy(A: Tensor, Q: Tensor, R: Tensor) -> None:
    """The same check and signs in place, since NumPy's calls cost far less than torch's."""
    q = Q.numpy()
    r = R.numpy()
    if not np.isfinite(r.sum()):
        require_finite_factor(R, A)
    signs = np.copysign(1, r.diagonal(0, -2, -1).real)
    q *= signs[..., None, :]
    r *= signs[..., None]
