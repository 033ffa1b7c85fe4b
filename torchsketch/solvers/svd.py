"""The thin singular value decomposition."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..fit.calls import eager
from ..fit.matrices import as_matrix, dense_rows, each_matrix, orthogonalise, rows_without_sides
from ..ops.gradients import refusing, tracked
from ..ops.precision import accurate_svd
from ..sketches.arguments import resolve_seed

_NAME = "torchsketch.svd"


class SVDResult(NamedTuple):
    U: Tensor
    S: Tensor
    Vh: Tensor


@eager
def svd(A: Any, *, seed: int | None = 0) -> SVDResult:
    """A = U diag(S) Vh for A of shape (..., d, n) and any rank, with min(d, n) falling values in S.

    Equivalent to `torch.linalg.svd(A, full_matrices=False)`, up to the signs of the vectors.
    """
    seed, followed = resolve_seed(seed), tracked(_NAME, [A])
    matrix, device = as_matrix(A)
    fields = each_matrix(matrix, device, lambda member: _one(member, device, seed))
    return SVDResult(*refusing(_NAME, fields, followed))


def _one(A: Any, device: torch.device, seed: int) -> tuple[Tensor, ...]:
    rows = rows_without_sides(A, device)
    if rows.d < rows.n:
        V, S, Uh = _one(dense_rows(rows).mH, device, seed)
        return Uh.mH.resolve_conj(), S, V.mH.resolve_conj()
    finish, R = orthogonalise(rows, seed)
    U, S, Vh = accurate_svd(R)
    return finish(U), S.to(rows.dtype.to_real()), Vh.to(rows.dtype)
