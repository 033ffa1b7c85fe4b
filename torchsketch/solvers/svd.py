"""The singular value decomposition."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..fit.arguments import eager
from ..fit.problem import Problem
from ..fit.qr_and_svd import (
    as_dense,
    is_bare,
    is_oblong,
    is_small,
    oblong_svd,
    require_finite_factor,
)
from ..inputs import is_sparse
from ..ops import accurate_svd, refusing, torch_svd, tracked
from ..sketches import resolve_seed

_NAME = "torchsketch.svd of a sparse matrix"


class SVDResult(NamedTuple):
    U: Tensor
    S: Tensor
    Vh: Tensor


def svd(A: Any, full_matrices: bool = False, *, seed: int | None = 0) -> SVDResult:
    """A = U diag(S) Vh for A of shape (..., d, n) and any rank, with min(d, n) falling values in S.

    Equivalent to `torch.linalg.svd(A, full_matrices)`, up to the signs of the vectors.
    """
    if not torch.compiler.is_compiling() and is_bare(A, seed) and is_small(A):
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
