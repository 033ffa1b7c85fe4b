"""Held-out residuals from the inverse of K = A A^H + ridge, in which nothing cancels.

With K^-1 = T T^H, the residuals of the rows F under the fit to the others are
(K^-1)_FF^-1 (K^-1 b)_F. That is the u which minimises |T_F^H u - T^H b|. A factor in T has no
effect.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...decompositions.householder import householder_qr
from ...decompositions.qr import small_pivoted_qr
from ...factors.condition import triangular_inverse
from ...ops import solve_triangular
from .bands import squared

# A column so many times the largest is as good as free of its penalty.
_FREE = 2.0**40


def rows_of_folds(labels: np.ndarray, device: torch.device) -> list[Tensor]:
    """Folds of one size make one batch, of shape (folds, size)."""
    sizes = np.bincount(labels)[labels]
    order = np.lexsort((labels, sizes))
    batches = (order[sizes[order] == size].reshape(-1, size) for size in np.unique(sizes))
    return [torch.from_numpy(batch).to(device) for batch in batches]


def graded_factor(adjoint: Tensor, root: Tensor | float, free_row: Tensor | None) -> Tensor:
    """T for the A with this adjoint, whose rows may differ in size by any factor.

    `free_row` is one more, without a penalty. Householder QR is stable row by row if the rows are
    sorted and the columns pivoted (Cox and Higham, 1998).
    """
    d = adjoint.shape[1]
    M = torch.cat([adjoint / root, torch.eye(d, dtype=adjoint.dtype, device=adjoint.device)])
    if free_row is not None:
        M = torch.cat([free_row.unsqueeze(0) * (_FREE * M.abs().max() / free_row.max()), M])
    _, R, order = small_pivoted_qr(sorted_rows(M))
    return triangular_inverse(R)[order.argsort()]


def sorted_rows(M: Tensor) -> Tensor:
    return M[M.abs().amax(1).argsort(descending=True)]


def held_out_squares(
    T: Tensor, b: Tensor, folds: Sequence[Tensor] | None, *, is_graded: bool
) -> Tensor:
    """Summed over all rows. Without `folds`, each is left out by itself."""
    y = T.mH @ b
    if folds is None:
        return squared(T @ y / squared(T).sum(1, keepdim=True)).sum(0)
    total = y.real.new_zeros(b.shape[1])
    for rows in folds:
        M, sides = T[rows].mH, y
        if is_graded:
            order = M.abs().amax(-1, keepdim=True).argsort(-2, descending=True)
            Q, R, _ = small_pivoted_qr(M.take_along_dim(order, -2))
            sides = y[order.squeeze(-1)]
        else:
            Q, R = householder_qr(M)
        total += squared(solve_triangular(R, Q.mH @ sides)).sum((0, 1))
    return total
