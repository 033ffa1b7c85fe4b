"""The singular value decomposition."""

import functools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..fit import matrices
from ..fit.calls import eager
from ..fit.factor_gradients import DifferentiableSVD
from ..fit.gradients import wants_gradient
from ..fit.matrices import (
    as_dense,
    as_matrix,
    dtype_of,
    each_matrix,
    factorable_rows,
    is_bare,
    is_tall,
    orthogonalise,
    require_finite_factor,
)
from ..inputs import Array, is_sparse
from ..ops.gradients import refusing, tracked
from ..ops.lapack import accurate_svd, torch_svd
from ..sketches.arguments import resolve_seed

_NAME = "torchsketch.svd of a sparse matrix"


class SVDResult(NamedTuple):
    U: Tensor
    S: Tensor
    Vh: Tensor


def svd(A: Any, full_matrices: bool = False, *, seed: int | None = 0) -> SVDResult:
    """A = U diag(S) Vh for A of shape (..., d, n) and any rank, with min(d, n) falling values in S.

    Equivalent to `torch.linalg.svd(A, full_matrices)`, up to the signs of the vectors.
    """
    if not torch.compiler.is_compiling() and is_bare(A, seed) and A.nbytes < matrices.LEAST_BYTES:
        try:
            U, S, Vh = torch_svd(A, bool(full_matrices))
            if math.isfinite(sum(S.tolist()) if S.ndim == 1 else S.sum()):
                return SVDResult(U, S, Vh)
        except torch.linalg.LinAlgError:
            pass  # the general path names the cause
    return _svd(A, full_matrices, seed)


@eager
def _svd(A: Any, full_matrices: bool, seed: int | None) -> SVDResult:
    seed, followed = resolve_seed(seed), tracked(_NAME, [A]) if is_sparse(A) else []
    matrix, device = as_matrix(A)
    if full_matrices or not is_oblong(matrix):
        fields = _by_torch(as_dense(matrix, device), bool(full_matrices))
    else:
        fields = oblong_svd(matrix, device, seed)
    if followed or fields[0].device != device:
        fields = refusing(_NAME, tuple(t.to(device) for t in fields), followed)
    return SVDResult(*fields)


def is_oblong(A: Array) -> bool:
    """Whether A or its adjoint is tall."""
    d, n = A.shape[-2:]
    return is_tall(max(d, n), min(d, n), dtype_of(A)) and math.prod(A.shape) > 0


def _by_torch(A: Tensor, full_matrices: bool) -> tuple[Tensor, ...]:
    try:  # on CUDA, only torch's default driver takes a batch in one call
        fields = (torch_svd if A.ndim > 2 else accurate_svd)(A, full_matrices)
    except torch.linalg.LinAlgError:
        require_finite_factor(A, None)
        raise
    require_finite_factor(A, fields[1])
    return fields


def oblong_svd(A: Array, device: torch.device, seed: int) -> tuple[Tensor, ...]:
    if A.shape[-2] < A.shape[-1]:
        dense = as_dense(A, device)
        try:
            V, S, Uh = oblong_svd(dense.mH, device, seed)
        except torch.linalg.LinAlgError:
            require_finite_factor(dense, None)  # which names the column of A itself
            raise
        return Uh.mH.resolve_conj(), S, V.mH.resolve_conj()

    def one(member: Array) -> tuple[Tensor, ...]:
        finish, R = orthogonalise(factorable_rows(member, device), seed)
        U, S, Vh = accurate_svd(R)
        return finish(U), S.to(dtype_of(A).to_real()), Vh.to(dtype_of(A))

    factorise = functools.partial(each_matrix, one=one)
    return DifferentiableSVD.apply(A, factorise) if wants_gradient([A]) else factorise(A)
