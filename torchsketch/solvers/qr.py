"""The thin QR factorisation, of any rank."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..factors.choice import exact_factor
from ..factors.orthogonal import diagonal_signs, given_R, with_positive_diagonal
from ..fit.calls import eager
from ..fit.matrices import as_matrix, each_matrix, orthogonalise, rows_without_sides
from ..ops.gradients import refusing, tracked
from ..sketches.arguments import resolve_seed

_NAME = "torchsketch.qr"


@eager
def qr(A: Any, mode: str = "reduced", *, pivoting: bool = False, seed: int | None = 0) -> Any:
    """A = Q R for A of shape (..., d, n) and any rank. With k = min(d, n), Q is d x k and R k x n.

    Q has orthonormal columns even where A lacks rank, and the diagonal of R is not negative.
    `mode="r"` returns R alone, forms no Q, and takes whatever `lstsq` takes as A. With `pivoting`,
    a permutation p comes last, such that A[:, p] = Q R and the diagonal of R falls.

    Equivalent to `scipy.linalg.qr(A, mode="economic", pivoting=pivoting)`, up to signs.
    """
    if mode not in ("reduced", "r"):
        raise ValueError(f'mode must be "reduced" or "r", not {mode!r}')
    seed, followed = resolve_seed(seed), tracked(_NAME, [A])
    matrix, device = as_matrix(A)
    one = _triangle if mode == "r" else _both
    fields = each_matrix(matrix, device, lambda member: one(member, device, pivoting, seed))
    fields = refusing(_NAME, fields, followed)
    return fields[0] if len(fields) == 1 else fields


def _triangle(A: Any, device: torch.device, pivoting: bool, seed: int) -> tuple[Tensor, ...]:
    rows = rows_without_sides(A, device)
    size = min(rows.d, rows.n)
    R = rows.zeros(size, rows.n)
    if size:
        start = exact_factor(rows, seed)
        found = start.factor.R
        if start.factor.whitener is not None:
            found = torch.linalg.qr(found, "r").R
        R[: len(found)] = given_R(start.rows, found)[:size]
    if not pivoting:
        return (with_positive_diagonal(R).to(rows.dtype),)
    _, R, order = _pivoted(R)
    return R.to(rows.dtype), order


def _both(A: Any, device: torch.device, pivoting: bool, seed: int) -> tuple[Tensor, ...]:
    rows = rows_without_sides(A, device)
    finish, R = orthogonalise(rows, seed)
    if not pivoting:
        return finish(None), R.to(rows.dtype)
    U, R, order = _pivoted(R)
    return finish(U), R.to(rows.dtype), order


def _pivoted(R: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """U, T and p with R[:, p] = U T. Pivots depend on R^H R alone, so they are those of A."""
    order = torch.from_numpy(_pivots(R.cpu().resolve_conj().numpy())).to(R.device)
    U, T = torch.linalg.qr(R.index_select(1, order))
    return U * diagonal_signs(T), with_positive_diagonal(T), order


def _pivots(R: np.ndarray) -> np.ndarray:
    """Of Businger and Golub: always the column that has most left outside those before it."""
    order = np.arange(R.shape[1])
    rest = np.array(R.T, order="C") / (np.abs(R).max(initial=0) or 1)  # a column of R to a row
    for j in range(min(R.shape)):
        parts = rest.view(np.float64) if np.iscomplexobj(rest) else rest
        squares = np.einsum("ij,ij->i", parts, parts)
        best = int(squares.argmax())
        if squares[best] == 0:
            break
        v = rest[best].copy()
        rest[best], order[[j, j + best]] = rest[0], order[[j + best, j]]
        v[0] += (v[0] / abs(v[0]) if v[0] else 1) * np.sqrt(squares[best])
        v /= np.abs(v).max()
        shares = np.einsum("ij,j->i", rest[1:], v.conj()) * (2 / np.vdot(v, v).real)
        rest = rest[1:, 1:] - shares[:, None] * v[1:]
    return order
