"""The singular value decomposition."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..fit import matrices
from ..fit.calls import eager
from ..fit.factor_gradients import svd_gradient
from ..fit.matrices import as_dense, is_bare, is_tall, require_finite_factor, tall_factors
from ..fit.problem import Problem
from ..inputs import is_sparse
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
    problem = Problem.of_matrix(A)
    if not full_matrices and is_oblong(problem.A.shape, problem.dtype):
        fields = oblong_svd(problem, seed)
    else:
        M = as_dense(problem)
        try:  # on CUDA, only torch's default driver takes a batch in one call
            fields = (torch_svd if M.ndim > 2 else accurate_svd)(M, bool(full_matrices))
        except torch.linalg.LinAlgError:
            require_finite_factor(M, None)
            raise
        require_finite_factor(M, fields[1])
    return SVDResult(*refusing(_NAME, tuple(t.to(problem.device) for t in fields), followed))


def is_oblong(shape: tuple[int, ...], dtype: torch.dtype) -> bool:
    """Whether A or its adjoint is tall."""
    return is_tall((*shape[:-2], max(shape[-2:]), min(shape[-2:])), dtype)


def oblong_svd(problem: Problem, seed: int) -> tuple[Tensor, ...]:
    if problem.A.shape[-2] >= problem.A.shape[-1]:
        return tall_factors(problem, seed, accurate_svd, svd_gradient)
    try:
        V, S, Uh = oblong_svd(Problem.of_matrix((A := as_dense(problem)).mH), seed)
    except torch.linalg.LinAlgError:
        require_finite_factor(A, None)  # which names the column of A itself
        raise
    return Uh.mH.resolve_conj(), S, V.mH.resolve_conj()
