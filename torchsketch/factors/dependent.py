"""The factor of an A that is well conditioned but for exactly dependent columns, as dummies are.

The Gram matrix suggests which columns depend on the others, and how. It cannot tell an exact
dependence from one to eight digits, so a product with A confirms it.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..ops import torch_qr
from ..rows import Rows, to_host, without_zeros
from .factor import USABLE, Factor, norms, triangular_inverse
from .gram import cholesky

# The second makes up for a Gram matrix in which the dependence shows to half its digits.
_PASSES = 2
# Taking the null space out of a tiny column's entry cancels, and a repeat takes out the rounding.
_PROJECTIONS = 3
# No larger entry of a null vector is taken for noise, however ill-conditioned the rest of A is.
MOST_NOISE = 1e-3
# Rounding an x that is at most this many times another costs about as much.
ALIKE = 8


def by_dependence(rows: Rows, G: Tensor, dependent: np.ndarray, cutoff: float) -> Factor | None:
    """None unless the `dependent` columns lie, to within `cutoff`, in the span of the others."""
    kept, rest = (torch.from_numpy(np.flatnonzero(d)).to(G.device) for d in (~dependent, dependent))
    G = G.triu() + G.triu(1).mH
    top, scale = G.index_select(0, kept), without_zeros(G.diagonal().real.sqrt())
    basic = cholesky(rows, top.index_select(1, kept))
    contraction, own = to_host(basic.contraction, scale[rest])
    null = rows.zeros(rows.n, len(rest))
    null[rest] = torch.eye(len(rest), dtype=G.dtype, device=G.device)
    null[kept] = -basic.unwhiten(basic.whiten(top[:, rest]))
    for _ in range(_PASSES if contraction <= USABLE else 0):
        null = rows.passable(null)
        gradient, squares = rows.penalised(null, rows.residuals(null, use_b=False))
        null = null.index_add(0, kept, basic.unwhiten(y := basic.whiten(gradient[kept])))
        before, length, size = to_host(squares, norms(y), norms(scale.unsqueeze(1) * null))
        allowed = (cutoff * np.minimum(size, own * math.sqrt(rows.n))) ** 2
        after, doubt = before - length**2, (2 * contraction + 8 * rows.rounding) * length**2
        if (after - doubt > allowed).any():
            return None
        if (after + doubt <= allowed).all():
            W = rows.zeros(rows.n, len(kept)).index_copy_(0, kept, triangular_inverse(basic.R))
            # Unlike the R of the kept columns, this one does not depend on their choice.
            N = torch_qr(scale.unsqueeze(1) * null).Q
            filled = torch.addmm(G / scale / scale.unsqueeze(1), N, N.mH)
            R = torch.linalg.cholesky_ex(filled, upper=True).L
            R = torch.addmm(R, R @ N, N.mH, alpha=-1) * scale
            return _shortest(basic._replace(R=R, scale=scale, whitener=W), W, null, cutoff)
    return None


def _shortest(factor: Factor, W: Tensor, null: Tensor, cutoff: float) -> Factor:
    """With a whitener that has no part in the null space, if that costs no accuracy.

    Noise in `null` would pass for a dependence between a large column and a tiny one.
    """
    scale, margin = factor.scale.unsqueeze(1), cutoff * math.sqrt(W.shape[1])
    sizes, noise = (scale * null).abs(), (margin * factor.growth).clamp(max=MOST_NOISE)
    N = null.masked_fill(sizes < noise * sizes.amax(0), 0)
    N = N / N.abs().amax(0)
    # Seminormal equations with refinement, which unlike an explicit Q keep the zeros of N.
    T, shares = torch_qr(N, mode="r").R, N.new_zeros(N.shape[1], W.shape[1])
    for _ in range(_PROJECTIONS):
        more = torch.cholesky_solve(N.mH @ W, T, upper=True)
        W, shares = W - (last := N @ more), shares + more
    growth, drift = map(torch.linalg.matrix_norm, (scale * W, factor.R @ N @ shares))
    settled = (norms(last) <= norms(W)).all()
    if not (growth <= ALIKE * factor.growth) & (drift <= margin * growth) & settled:
        return factor
    contraction = factor.contraction + 2 * drift
    return factor._replace(growth=growth, contraction=contraction, whitener=W, is_shortest=True)
