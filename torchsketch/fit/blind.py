"""A solve at full rank whose steps follow from the shapes alone, so that it never waits."""

import math

import torch
from torch import Tensor

from ..factors.factor import growth_of, norms
from ..factors.fold import Triangle, by_lapack, in_units
from ..factors.pilot import DEFAULT_NNZ, default_size
from ..factors.preconditioned import good_growth
from ..factors.rank import rank_cutoff
from ..ops import factorise
from ..ops.factorise import DOUBTFUL, NOT_FINITE, OVERFLOW, substituted
from ..ops.lapack import torch_qr
from ..ops.precision import no_autocast, wide_dtype
from ..rows.base import Block
from ..rows.products import tall_product
from ..rows.scaling import unit_ratios
from ..sketches import SparseSign
from .by_fold import fold_rule

# With fewer rows than this many sketches have, Householder's method is as fast.
_SKETCHED_HEIGHT = 4


def solve_blind(
    A: Tensor, b: Tensor, weights: Tensor | None, ridge: Tensor | None, dual: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """x, its flags, R and the roots of the units, for a matrix or a batch with one axis.

    `dual` is for a wide A whose columns have one ridge. Its R is that of A^H.
    """
    (d, n), m = A.shape[-2:], b.shape[-1]
    most = 1 / rank_cutoff(n, A.dtype if ridge is None else torch.float64)
    if not dual and factorise.can_fold(n, m, A.dtype, A.device):
        rule = most, *fold_rule(d, n, A.dtype, False)
        T, roots, x, _, flags = factorise.fold_solve(A, b, weights, ridge, rule)
        return x, flags, T[..., :n, :n], roots
    with no_autocast(A.device):
        x, R, roots, growth = (_wide if dual else _tall)(Block(0, A, b, weights), ridge)
    x = x.to(A.dtype).contiguous()
    flags = DOUBTFUL * (~(growth <= most)).int()
    flags.add_(roots.amax(-1) == math.inf, alpha=NOT_FINITE)
    return x, flags.add_((x * 0).sum((-2, -1)).isnan(), alpha=OVERFLOW), R, roots


def _tall(block: Block, ridge: Tensor | None) -> tuple[Tensor, ...]:
    _, A, b, weights = block
    n = A.shape[-1]
    if ridge is not None:  # its rows come first, as in the fold
        identity = torch.eye(n, dtype=A.dtype, device=A.device).expand(*A.shape[:-2], n, n)
        weights = ridge.new_ones(A.shape[:-1]) if weights is None else weights
        A, b = torch.cat([identity, A], -2), torch.nn.functional.pad(b, (0, 0, n, 0))
        weights = torch.cat([ridge, weights], -1)
    joined, roots = in_units(Block(0, A, b, weights), may_look=False)
    d, k = joined.shape[-2], default_size(n)
    sketched = d >= _SKETCHED_HEIGHT * k
    reduced = SparseSign(d, k, DEFAULT_NNZ)(joined) if sketched else joined
    small = Triangle(by_lapack(reduced, n), roots, n)
    R, z, doubt = small.R, small.z, None
    if sketched:  # Cholesky QR of Q = A R^-1, from the sketched solution
        Q = substituted(R, joined[..., :n], left=False)
        second, failed = torch.linalg.cholesky_ex(tall_product(Q, Q), upper=True)
        y = substituted(second.mH, tall_product(Q, joined[..., n:] - Q @ z), upper=False)
        z = z + substituted(second, y)
        doubt = (failed != 0) | ~(growth_of(second, norms(second)) <= good_growth(n))
    ratios = unit_ratios(*small.split_roots)
    x = substituted(R, z) * ratios * ratios
    R = second @ R if sketched else R
    growth = growth_of(R, norms(R))
    return x, R, roots, growth if doubt is None else growth.masked_fill(doubt, math.inf)


def _wide(block: Block, ridge: Tensor | None) -> tuple[Tensor, ...]:
    """The shortest [x; s] with A x + sqrt(ridge) s = b, by the QR of the adjoint.

    Its largest rows go first, which keeps the errors of each column of A small beside that column.
    """
    (d, n), (_, M, b, _) = block.A.shape[-2:], block.weighted(wide_dtype(block.A.dtype))
    if ridge is not None:
        M = torch.cat([M, torch.diag_embed(ridge[..., :d].sqrt())], -1)
    M, roots = in_units(Block(0, M.mH, M.mH[..., :0]), may_look=False)
    order = M.abs().amax(-1, keepdim=True).argsort(-2, descending=True)
    Q, R = torch_qr(M.take_along_dim(order, -2))
    y = Q @ substituted(R.mH, b / roots.unsqueeze(-1) / roots.unsqueeze(-1), upper=False)
    x = torch.empty_like(y).scatter_(-2, order.expand_as(y), y)[..., :n, :]
    roots = roots.where(b.isfinite().all(-1), math.inf)
    return x, R, roots, growth_of(R, norms(R))
