"""The factor of an A that is well conditioned but for exactly dependent columns, as dummies are.

The Gram matrix suggests which columns depend on the others, and how. It cannot tell an exact
dependence from one to eight digits, so a product with A confirms it.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..ops.lapack import torch_qr
from ..rows.base import Rows, to_host
from ..rows.passes import Sums, passable, penalised, residual_sums
from ..rows.scaling import without_zeros
from .factor import USABLE, Factor, Start, norms, triangular_inverse
from .gram import cholesky

# The second makes up for a Gram matrix in which the dependence shows to half its digits.
_PASSES = 2
# Taking the null space out of a tiny column's entry cancels, and a repeat takes out the rounding.
_PROJECTIONS = 3
# No larger entry of a null vector is taken for noise, however ill-conditioned the rest of A is.
MOST_NOISE = 1e-3
# Rounding an x that is at most this many times another costs about as much.
ALIKE = 8


def by_dependence(
    rows: Rows, G: Tensor, sums: Sums, dependent: np.ndarray, cutoff: float
) -> Start | None:
    """None unless the `dependent` columns lie, to within `cutoff`, in the span of the others."""
    if dependent.all():
        return None
    kept, rest = (torch.from_numpy(np.flatnonzero(d)).to(G.device) for d in (~dependent, dependent))
    G = G.triu() + G.triu(1).mH
    top = G.index_select(0, kept)
    basic = cholesky(rows, top.index_select(1, kept))
    (contraction,) = to_host(basic.contraction)
    if not contraction <= USABLE:
        return None
    scale = without_zeros(G.diagonal().real.sqrt())
    null = rows.zeros(rows.n, len(rest))
    null.index_copy_(0, rest, torch.eye(len(rest), dtype=G.dtype, device=G.device))
    null.index_copy_(0, kept, -basic.unwhiten(basic.whiten(top.index_select(1, rest))))

    for _ in range(_PASSES):
        null = passable(rows, null)
        gradient, squares = penalised(rows, null, residual_sums(rows, null, use_b=False))
        y = basic.whiten(gradient.index_select(0, kept))
        null = null.index_add(0, kept, basic.unwhiten(y))
        before, length, size = to_host(squares, norms(y), norms(scale.unsqueeze(1) * null))
        (own,) = to_host(scale.index_select(0, rest))
        allowed = (cutoff * np.minimum(size, own * math.sqrt(rows.n))) ** 2
        after, doubt = before - length**2, (2 * contraction + 8 * rows.rounding) * length**2
        if (after - doubt > allowed).any():
            return None
        if (after + doubt <= allowed).all():
            R = rows.zeros(len(kept), rows.n).index_copy_(1, kept, basic.R)
            R.index_copy_(1, rest, -basic.R @ null.index_select(0, kept))
            W = rows.zeros(rows.n, len(kept)).index_copy_(0, kept, triangular_inverse(basic.R))
            square = _square_factor(G, null, scale)
            factor = Factor(R, scale, basic.growth, basic.contraction, W, square)
            return Start("normal equations", rows, _shortest(factor, null, cutoff), None, sums)
    return None


def _shortest(factor: Factor, null: Tensor, cutoff: float) -> Factor:
    """With a whitener that has no part in the null space, if that costs no accuracy.

    Noise in `null` would pass for a dependence between a large column and a tiny one.
    """
    scale, margin = factor.scale.unsqueeze(1), cutoff * math.sqrt(factor.rank)
    sizes, noise = (scale * null).abs(), (margin * factor.growth).clamp(max=MOST_NOISE)
    N = null.masked_fill(sizes < noise * sizes.amax(0), 0)
    N = N / N.abs().amax(0)
    # Seminormal equations with refinement, which unlike an explicit Q keep the zeros of N.
    T, W = torch_qr(N, mode="r").R, factor.explicit_whitener()
    shares = N.new_zeros(N.shape[1], W.shape[1])
    for _ in range(_PROJECTIONS):
        more = torch.cholesky_solve(N.mH @ W, T, upper=True)
        W, shares = W - (last := N @ more), shares + more
    growth, drift = (torch.linalg.vector_norm(t) for t in (scale * W, factor.R @ N @ shares))
    settled = (norms(last) <= norms(W)).all()
    (holds,) = to_host((growth <= ALIKE * factor.growth) & (drift <= margin * growth) & settled)
    if not holds:
        return factor
    contraction = factor.contraction + 2 * drift
    return replace(factor, growth=growth, contraction=contraction, whitener=W, is_shortest=True)


def _square_factor(G: Tensor, null: Tensor, scale: Tensor) -> Tensor:
    """Unlike the R of the kept columns, this does not depend on how well they were chosen."""
    N = torch_qr(scale.unsqueeze(1) * null).Q
    filled = torch.addmm(G / scale / scale.unsqueeze(1), N, N.mH)
    R = torch.linalg.cholesky_ex(filled, upper=True).L
    return torch.addmm(R, R @ N, N.mH, alpha=-1) * scale
