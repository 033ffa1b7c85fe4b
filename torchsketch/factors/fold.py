"""The fold: Householder QR without Q. It reads A once, and takes any rank and any scale.

Each block of rows becomes a triangle, and triangles are joined by folding one into another.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..rows import Block, Rows, unit_ratios
from .factor import norms

# A column keeps its own units if the root of its largest entry is within this factor of 1.
_ROOT_RANGE = 2.0**100
# LAPACK's rounding grows with the height, so it gets leaves. CUDA runs these as one batch.
_LEAF = 256
# Joining triangles costs little beside folding this many rows for each column.
_ROWS_A_COLUMN = 16


class Triangle(NamedTuple):
    """[R z; 0 tail] of [A b] with its weights, after each column was divided by a unit."""

    T: Tensor  # (..., k + 1, n + m) in float64, where k <= n
    roots: Tensor  # (..., n + m): roots of the units, which might overflow. Inf marks NaN or Inf
    n: int

    @property
    def R(self) -> Tensor:
        return self.T[..., :-1, : self.n]

    @property
    def z(self) -> Tensor:
        return self.T[..., :-1, self.n :]

    @property
    def tail(self) -> Tensor:
        """The norm of what no x can fit, for each right-hand side."""
        return self.T[..., -1, self.n :].real

    def given(self, x: Tensor, power: int = 1) -> Tensor:
        """x in the caller's units. A power of -1 brings it back."""
        ratios = unit_ratios(self.roots[..., : self.n], self.roots[..., self.n :]) ** power
        return x * ratios * ratios


def _roots(t: Tensor, weights: Tensor | None) -> Tensor:
    if not t.shape[-2]:
        return t.real.new_ones(*t.shape[:-2], t.shape[-1], dtype=torch.float64)
    sizes = t.real.abs().maximum(t.imag.abs()) if t.is_complex() else t.abs()
    if weights is None:
        largest = sizes.amax(-2).sqrt()
    else:
        shares = weights.unsqueeze(-1) ** 0.25
        largest = (sizes.sqrt() * shares).masked_fill_(shares == 0, 0).amax(-2)
    usual = (largest == 0) | ((largest <= _ROOT_RANGE) & (largest >= 1 / _ROOT_RANGE))
    powers = largest.log2().floor().exp2().nan_to_num(torch.inf, torch.inf)
    return powers.masked_fill_(usual, 1)


def in_units(block: Block, *, may_look: bool = True) -> tuple[Tensor, Tensor]:
    """A copy of [A b] in float64, weighted and in range, and the roots of its units."""
    _, A, b, _ = block
    for_lapack = may_look and A.is_cpu and A.ndim == 2  # which would transpose it more slowly
    joined = torch.cat([A.mT, b.mT]).mT if for_lapack else torch.cat([A, b], dim=-1)
    joined = joined.to(ops.wide_dtype(A.dtype))
    if may_look and joined.is_cpu and block.weights is None and joined.numel():
        parts = joined.abs() if joined.is_complex() else joined  # a copy costs more than two reads
        low, high = parts.amax(-2).maximum(-parts.amin(-2)).aminmax()
        if _ROOT_RANGE**-2 <= low <= high <= _ROOT_RANGE**2:  # as nearly always
            return joined, joined.real.new_ones(*joined.shape[:-2], joined.shape[-1])
    roots = _roots(joined, block.weights)
    # Half of the scaling before the weights and half after: then neither leaves the range.
    halves = roots.reciprocal().unsqueeze(-2)
    joined.mul_(halves)
    if block.weights is not None:
        shares = block.weights.sqrt().unsqueeze(-1)
        joined.mul_(shares).masked_fill_(shares == 0, 0)
    return joined.mul_(halves), roots


def _geqrf(Y: Tensor) -> tuple[Tensor, Tensor]:
    """Overwrites Y. On a CPU, the fresh pages of a copy cost a tenth as much as the reflections."""
    in_place = Y.is_cpu and Y.ndim == 2 and Y.mT.is_contiguous()
    return torch.geqrf(Y, out=(Y, Y.new_empty(min(Y.shape)))) if in_place else torch.geqrf(Y)


def reflected(joined: Tensor, n: int) -> Tensor:
    """The T of a triangle, by one Householder QR. `joined` may be overwritten."""
    (d, columns), k = joined.shape[-2:], min(joined.shape[-2], n)
    T = joined.new_empty(*joined.shape[:-2], columns, k + 1).mT  # LAPACK's layout saves transposing
    if columns <= min(2 * n + 2, d + d // 8):  # a few right-hand sides ride along as columns
        F = _geqrf(joined)[0][..., :columns, :].mT.tril_().mT  # in the order of its memory
        T[..., :k, :], left = F[..., :k, :], F[..., k:, n:]
    else:
        (F, tau), z = _geqrf(joined[..., :n]), joined[..., n:]
        z = torch.ormqr(F[..., :k], tau, z, transpose=True) if z.numel() and k else z
        T[..., :k, :n], T[..., :k, n:], left = F[..., :k, :].triu_(), z[..., :k, :], z[..., k:, :]
    T[..., k, :n], T[..., k, n:] = 0, norms(left)
    return T


def by_lapack(joined: Tensor, n: int) -> Tensor:
    """The same by a tree of them."""
    d, leaf = joined.shape[-2], max(_LEAF, _ROWS_A_COLUMN * n)
    leaf = _LEAF if not joined.is_cpu and 4 * n <= _LEAF else leaf
    if d < 2 * leaf:
        return reflected(joined, n)
    leaves, rest = joined.tensor_split([d // leaf * leaf], dim=-2)
    tops = reflected(leaves.unflatten(-2, (-1, leaf)), n).flatten(-3, -2)
    return by_lapack(torch.cat([tops, rest], dim=-2), n)


def triangle_of(block: Block) -> Triangle:
    (d, n), m = block.A.shape[-2:], block.b.shape[-1]
    if d >= n and ops.can_fold(n, m, block.A.dtype, block.A.device):
        return Triangle(*ops.fold(block.A, block.b, block.weights), n)
    joined, roots = in_units(block)
    return Triangle(by_lapack(joined, n), roots, n)


def join(parts: Sequence[Triangle]) -> Triangle:
    """The triangle of all their rows, in the largest of their units."""
    if len(parts) == 1:
        return parts[0]
    n = parts[0].n
    own = [part.roots * (part.T.any(-2) | part.roots.isinf()) for part in parts]
    common = torch.stack(own).amax(0)
    common.masked_fill_(common == 0, 1)
    shares = ((roots / common).square().unsqueeze(-2) for roots in own)
    T = torch.cat([part.T * share for part, share in zip(parts, shares, strict=True)], dim=-2)
    whole = triangle_of(Block(0, T[..., :n], T[..., n:]))
    return whole._replace(roots=(whole.roots * common).nan_to_num(torch.inf, torch.inf))


def fold(rows: Rows) -> Triangle:
    """Of the rows without their ridge, in one pass.

    Triangles are joined in a tree, so that rounding grows only with the log of their number.
    """
    n, native = rows.n, ops.can_fold(rows.n, rows.m, rows.dtype, rows.device)
    height = None if native else max(rows.height(), _ROWS_A_COLUMN * n)
    tree: list[tuple[int, Triangle]] = []
    for block in rows.dense_blocks(height):
        level, part = 0, triangle_of(block)
        while tree and tree[-1][0] == level:
            level, part = level + 1, join([tree.pop()[1], part])
        tree.append((level, part))
    nothing = Block(0, rows.zeros(0, n), rows.zeros(0, rows.m))
    own = join([part for _, part in tree] or [triangle_of(nothing)])
    return join([Triangle(T, roots, n) for T, roots in rows.gather(own.T, own.roots)])


def with_ridge(plain: Triangle, ridge: Tensor | None, x: Tensor | None = None) -> Triangle:
    """The rows of the ridge come first, which keeps a small x accurate under a large penalty.

    With an x, they have their residual on the right.
    """
    if ridge is None:
        return plain
    lengths = ridge.sqrt().expand(*plain.T.shape[:-2], -1).unsqueeze(-1)
    b = -lengths * (plain.T.new_zeros(plain.z.shape[-1]) if x is None else x)
    T, roots = in_units(Block(0, torch.diag_embed(lengths[..., 0]).to(b.dtype), b))
    return join([Triangle(T, roots, plain.n), plain])
