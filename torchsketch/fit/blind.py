"""A solve at full rank whose steps follow from the shapes alone, so that it never waits."""

import math

import torch
from torch import Tensor

from ..factors.factor import growth_of, norms
from ..factors.fold import Triangle, by_lapack, in_units
from ..factors.pilot import DEFAULT_NNZ, default_size, good_growth
from ..factors.rank import rank_cutoff
from ..ops import factorise
from ..ops.factorise import DOUBTFUL, NOT_FINITE, OVERFLOW, substituted
from ..ops.precision import no_autocast, wide_dtype
from ..rows.base import Block
from ..rows.products import tall_product
from ..sketches import SparseSign
from .by_fold import fold_rule
from .wide import sorted_qr

# With fewer rows than this many sketches have, Householder's method is as fast.
_SKETCHED_HEIGHT = 4
# The later ones make up for the rounding that a large column of a wide A leaves in small ones.
_WIDE_STEPS = 3


def solve_blind(block: Block, ridge: Tensor | None, dual: bool) -> tuple[Tensor, ...]:
    """x, its flags, R and the roots of the units. With `dual`, R is that of A^H."""
    A, (d, n), m = block.A, block.A.shape[-2:], block.b.shape[-1]
    most = 1 / rank_cutoff(n, A.dtype if ridge is None else torch.float64)
    if not dual and factorise.can_fold(n, m, A.dtype, A.device):
        rule = most, *fold_rule(d, n, A.dtype, False)
        T, roots, x, _, flags = factorise.fold_solve(*block[1:], ridge, rule)
        return x, flags & (DOUBTFUL | NOT_FINITE | OVERFLOW), T[..., :n, :n], roots
    with no_autocast(A.device):
        x, R, roots, growth = (_wide if dual else _tall)(block, ridge)
    x = x.to(A.dtype).contiguous()
    flags = DOUBTFUL * (~(growth <= most)).int()
    flags.add_(roots.amax(-1) == math.inf, alpha=NOT_FINITE)
    return x, flags.add_((x * 0).sum((-2, -1)).isnan(), alpha=OVERFLOW), R, roots


def _tall(block: Block, ridge: Tensor | None) -> tuple[Tensor, ...]:
    (_, A, b, weights), n = block, block.A.shape[-1]
    if ridge is not None:  # its rows come first, as in the fold
        identity = torch.eye(n, dtype=A.dtype, device=A.device).expand(*A.shape[:-2], n, n)
        weights = ridge.new_ones(A.shape[:-1]) if weights is None else weights
        A, b = torch.cat([identity, A], -2), torch.nn.functional.pad(b, (0, 0, n, 0))
        weights = torch.cat([ridge, weights], -1)
    joined, roots = in_units(Block(0, A, b, weights), may_look=False)
    d, k = joined.shape[-2], default_size(n)
    sketched = d >= _SKETCHED_HEIGHT * k
    small = Triangle(
        by_lapack(SparseSign(d, k, DEFAULT_NNZ)(joined) if sketched else joined, n), roots, n
    )
    R, z = small.R, small.z
    if not sketched:
        return small.given(substituted(R, z)), R, roots, growth_of(R, norms(R))
    Q = substituted(R, joined[..., :n], left=False)  # for Cholesky QR, from the sketched solution
    second, failed = torch.linalg.cholesky_ex(tall_product(Q, Q), upper=True)
    y = substituted(second.mH, tall_product(Q, joined[..., n:] - Q @ z), upper=False)
    x, R = small.given(substituted(R, z + substituted(second, y))), second @ R
    holds = (failed == 0) & (growth_of(second, norms(second)) <= good_growth(n))
    return x, R, roots, growth_of(R, norms(R)).where(holds, math.inf)


def _wide(block: Block, ridge: Tensor | None) -> tuple[Tensor, ...]:
    """The shortest [x; s] with A x + sqrt(ridge) s = b, by the QR of the adjoint."""
    (d, n), (_, M, b, _) = block.A.shape[-2:], block.weighted(wide_dtype(block.A.dtype))
    M = M if ridge is None else torch.cat([M, torch.diag_embed(ridge[..., :d].sqrt())], -1)
    M, roots = in_units(Block(0, M.mH, M.mH[..., :0]), may_look=False)
    times_Q, R = sorted_qr(M)
    x, side = M.new_zeros(*M.shape[:-1], b.shape[-1]), b / roots.unsqueeze(-1) / roots.unsqueeze(-1)
    for _ in range(_WIDE_STEPS):
        x += times_Q(substituted(R.mH, side - M.mH @ x, upper=False))
    return x[..., :n, :], R, roots.where(b.isfinite().all(-1), math.inf), growth_of(R, norms(R))
