"""TSQR: Householder QR by blocks of rows, without Q. It takes any rank and any scale.

Each block becomes a triangle. Triangles are merged by stacking them, and factorising again.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..rows import Block
from .columns import SQRT_RANGE, ColumnScale, norms

# Merging triangles costs little beside factorising this many rows for each column.
ROWS_A_COLUMN = 16
# LAPACK's rounding grows with the height, so it gets leaves. CUDA runs these as one batch.
_LEAF_ROWS = ops.BATCHED_QR_ROWS
# A GPU takes taller leaves one at a time, so it gets no more than so many, of at least these rows.
_MOST_LEAVES_ON_GPU = 4
_TALL_LEAF_ROWS = 2**14


class Triangle(NamedTuple):
    """T = [R z; 0 residual_norm], for the weighted [A b] after the column scale was applied.

    For every x, |A x - b|^2 = |R x - z|^2 + residual_norm^2.
    """

    T: Tensor  # (..., k + 1, n + m) in float64. k is n, or the number of rows if that is less
    scale: ColumnScale  # of all n + m columns
    n: int

    @property
    def R(self) -> Tensor:
        return self.T[..., :-1, : self.n]

    @property
    def z(self) -> Tensor:
        return self.T[..., :-1, self.n :]

    @property
    def residual_norm(self) -> Tensor:
        """Of what no x can fit, for each right-hand side."""
        return self.T[..., -1, self.n :].real

    @property
    def is_square(self) -> bool:
        return self.T.shape[-2] > self.n

    def members(self, index: Tensor) -> "Triangle":
        return Triangle(self.T[index], ColumnScale(self.scale.sqrt[index]), self.n)

    def without_b(self) -> "Triangle":
        return Triangle(self.T[..., : self.n], self.scale.of_A(self.n), self.n)

    def as_block(self) -> Block:
        """Rows in the caller's units, with the same objective as those that it stands for."""
        T = self.scale.undo(self.T)
        return Block(T[..., : self.n], T[..., self.n :])

    def misfit(self, scaled_x: Tensor) -> Tensor:
        """|A x - b| for each right-hand side, in the scaled units."""
        within_range_of_A = norms((self.R @ scaled_x).sub_(self.z))
        return torch.hypot(within_range_of_A, self.residual_norm)

    def squared_residuals(self, x: Tensor) -> Tensor:
        """|A x - b|^2 for each right-hand side, in the caller's units."""
        misfit = self.misfit(self.scale.apply_to_solution(x))
        return self.scale.of_b(self.n).undo_norms(misfit).square()

    def column_squares(self) -> Tensor:
        """Of [A b] in the caller's units. They may overflow."""
        return self.scale.undo_norms(norms(self.T)).square()

    def solution(self) -> Tensor:
        """At full rank, in the caller's units."""
        return self.scale.undo_on_solution(ops.solve_triangular(self.R, self.z))


def triangle_of(block: Block) -> Triangle:
    """Of a dense block, by the native kernel where there is one."""
    A, b, weights, _ = block
    d, n = A.shape[-2:]
    if d >= n and ops.has_tsqr_kernel(n, b.shape[-1], A.dtype, A.device):
        T, sqrt_scale = ops.tsqr(A, b, weights)
        return Triangle(T, ColumnScale(sqrt_scale), n)
    return triangle_by_lapack(block)


def triangle_by_lapack(block: Block, *, may_wait: bool = True) -> Triangle:
    n = block.A.shape[-1]
    M, scale = scaled_copy(block, may_wait=may_wait)
    return Triangle(householder_tree(M, n), scale, n)


def merge_triangles(parts: Sequence[Triangle]) -> Triangle:
    """The triangle of all their rows, in the largest of their scales."""
    if len(parts) == 1:
        return parts[0]
    n = parts[0].n
    # A zero column has no say in the common scale, unless it marks a NaN.
    own = [part.scale.sqrt * (part.T.any(-2) | part.scale.sqrt.isinf()) for part in parts]
    common = torch.stack(own).amax(0)
    common.masked_fill_(common == 0, 1)
    rescaled = [
        part.T * (sqrt / common).square().unsqueeze(-2)
        for part, sqrt in zip(parts, own, strict=True)
    ]
    T = torch.cat(rescaled, dim=-2)
    merged = triangle_of(Block(T[..., :n], T[..., n:]))
    sqrt_scale = (merged.scale.sqrt * common).nan_to_num(torch.inf, torch.inf)
    return merged._replace(scale=ColumnScale(sqrt_scale))


def unreduced(block: Block) -> Triangle:
    """The rows themselves. They are no triangle, and serve only as a part of `merge_triangles`."""
    return Triangle(*scaled_copy(block), block.A.shape[-1])


def with_ridge(plain: Triangle, ridge: Tensor | None, x: Tensor | None = None) -> Triangle:
    """The rows of the ridge come first, which keeps a small x accurate under a large penalty.

    With an x, they have their residual at that x on the right.
    """
    if ridge is None:
        return plain
    sqrt_ridge = ridge.sqrt().expand(*plain.T.shape[:-2], -1)
    point = plain.T.new_zeros(plain.z.shape[-1]) if x is None else x
    b = -sqrt_ridge.unsqueeze(-1) * point
    A = torch.diag_embed(sqrt_ridge).to(b.dtype)
    return merge_triangles([unreduced(Block(A, b)), plain])


def scaled_copy(block: Block, *, may_wait: bool = True) -> tuple[Tensor, ColumnScale]:
    """[A b] in float64, weighted and in range. Without `may_wait`, no step looks at it."""
    A, b, weights, _ = block
    looks = may_wait and A.is_cpu
    for_lapack = looks and A.ndim == 2  # which would transpose it more slowly itself
    M = torch.cat([A.mT, b.mT]).mT if for_lapack else torch.cat([A, b], dim=-1)
    M = M.to(ops.wide_dtype(A.dtype))
    if looks and weights is None and M.numel() and _is_in_range(M):  # as nearly always
        return M, ColumnScale.ones(M)
    scale = ColumnScale.of(M, weights)
    # Half of the scaling before the weights and half after: then neither leaves the range.
    half = scale.sqrt.reciprocal().unsqueeze(-2)
    M.mul_(half)
    if weights is not None:
        sqrt_weights = weights.sqrt().unsqueeze(-1)
        M.mul_(sqrt_weights).masked_fill_(sqrt_weights == 0, 0)
    return M.mul_(half), scale


def _is_in_range(M: Tensor) -> bool:
    entries = M.abs() if M.is_complex() else M  # a copy costs more than two reads
    largest = entries.amax(-2).maximum(-entries.amin(-2))
    low, high = largest.aminmax()
    return bool(SQRT_RANGE**-2 <= low <= high <= SQRT_RANGE**2)


def householder_tree(M: Tensor, n: int) -> Tensor:
    """The T of a triangle, for M = [A b] with n columns in A. M may be overwritten."""
    d = M.shape[-2]
    leaf = _leaf_rows(M, n)
    if d < 2 * leaf:
        return householder(M, n)
    leaves, rest = M.tensor_split([d // leaf * leaf], dim=-2)
    triangles = householder(leaves.unflatten(-2, (-1, leaf)), n)
    return householder_tree(torch.cat([triangles.flatten(-3, -2), rest], dim=-2), n)


def _leaf_rows(M: Tensor, n: int) -> int:
    if M.is_cpu:
        return max(_LEAF_ROWS, ROWS_A_COLUMN * n)
    if 4 * n <= _LEAF_ROWS:  # a leaf still shrinks to a quarter
        return _LEAF_ROWS
    return max(_TALL_LEAF_ROWS, ROWS_A_COLUMN * n, M.shape[-2] // _MOST_LEAVES_ON_GPU)


def householder(M: Tensor, n: int) -> Tensor:
    """The same by one QR."""
    *batch, d, columns = M.shape
    k = min(d, n)
    T = M.new_empty(*batch, columns, k + 1).mT  # LAPACK's layout saves transposing
    has_few_right_hand_sides = columns <= min(2 * n + 2, d + d // 8)
    if has_few_right_hand_sides:  # they ride along as further columns
        factored, _ = ops.geqrf(M)
        upper = factored[..., :columns, :].mT.tril_().mT  # in the order of its memory
        T[..., :k, :] = upper[..., :k, :]
        residual = upper[..., k:, n:]
    else:
        factored, tau = ops.geqrf(M[..., :n])
        z = M[..., n:]
        if z.numel() and k:
            z = ops.ormqr(factored[..., :k], tau, z, adjoint=True)
        T[..., :k, :n] = factored[..., :k, :].triu_()
        T[..., :k, n:] = z[..., :k, :]
        residual = z[..., k:, :]
    T[..., k, :n] = 0
    T[..., k, n:] = norms(residual)
    return T
