"""The singular value decomposition."""

import contextlib
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..decompositions.householder import as_dense, require_finite_factor, require_finite_matrix
from ..decompositions.qr import is_plain_call, is_small
from ..decompositions.svd import is_oblong, oblong_svd
from ..inputs import is_sparse
from ..ops import accurate_svd, eager, inputs_needing_grad, raise_on_backward, torch_svd
from ..rows import Problem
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
    if not torch.compiler.is_compiling() and is_plain_call(A, seed) and is_small(A):
        with contextlib.suppress(torch.linalg.LinAlgError):  # the general way names the cause
            U, S, Vh = torch_svd(A, bool(full_matrices))
            total = sum(S.tolist()) if S.ndim == 1 else S.sum()
            if math.isfinite(total):
                return SVDResult(U.contiguous(), S, Vh.contiguous())
    return _svd(A, bool(full_matrices), seed)


@eager
def _svd(A: Any, full_matrices: bool, seed: int | None) -> SVDResult:
    seed = resolve_seed(seed)
    needing_grad = inputs_needing_grad(_NAME, [A]) if is_sparse(A) else []
    problem = Problem.of_matrix(A)
    if not full_matrices and is_oblong(problem.A.shape, problem.dtype):
        factors = oblong_svd(problem, seed)
    else:
        factors = _by_torch(as_dense(problem), full_matrices)
    factors = tuple(t.to(problem.device).contiguous() for t in factors)
    return SVDResult(*raise_on_backward(_NAME, factors, needing_grad))


def _by_torch(A: Tensor, full_matrices: bool) -> tuple[Tensor, ...]:
    # On CUDA, only torch's default driver takes a batch in one call.
    decompose = torch_svd if A.ndim > 2 else accurate_svd
    try:
        U, S, Vh = decompose(A, full_matrices)
    except torch.linalg.LinAlgError:
        require_finite_matrix(A)
        raise
    require_finite_factor(S, A)
    return U, S, Vh
