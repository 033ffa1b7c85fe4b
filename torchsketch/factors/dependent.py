"""The factor of an A that is well conditioned but for exactly dependent columns, as dummies are.

The Gram matrix suggests which columns depend on the others, and how. It cannot tell an exact
dependence from one to eight digits, so a product with A confirms it, at the rank rule's cut-off.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..ops import solve_triangular, torch_qr
from ..rows import Rows, to_host
from .cholesky import cholesky_factor, judged_factor
from .columns import norms, without_zeros
from .condition import norm_probes
from .factor import USABLE, Factor
from .preconditioner import Preconditioner
from .rank import RankRule
from .whitener import BasicWhitener, NullSpace

# From so many columns, factorising is nearly all the time of a sparse A. So its triangles are cut
# from the shifted one, whose shift is no larger than the rounding of its sums.
_LEAST_REUSED_COLUMNS = 1024
# The second makes up for a Gram matrix in which the dependence shows to half its digits.
_PASSES = 2
# The roundings in the squared norm of a step, beside the error that the factor leaves in it.
_STEP_ROUNDINGS = 8
# No larger entry of a null vector is taken for noise, however ill-conditioned the rest of A is.
MOST_NOISE = 1e-3
# Rounding an x that is at most this many times another costs about as much.
ALIKE = 8


def factor_without_dependent(
    rows: Rows, G: Tensor, shifted: Preconditioner, rule: RankRule
) -> Factor | None:
    """None unless the dependent columns lie, to within the cut-off, in the span of the others.

    `shifted` is from the upper triangle G.
    """
    assert shifted.dependent is not None
    basic = torch.from_numpy(np.flatnonzero(~shifted.dependent)).to(G.device)
    dependent = torch.from_numpy(np.flatnonzero(shifted.dependent)).to(G.device)
    column_norms = without_zeros(G.diagonal().real.sqrt())
    reuses = rows.is_sparse and rows.n >= _LEAST_REUSED_COLUMNS
    if reuses:
        of_basic = _cut_from(shifted, rows, basic, dependent)
    else:
        of_basic = cholesky_factor(rows, G[basic.unsqueeze(1), basic])

    # Each null vector is a dependent column less its fit by the basic ones.
    is_upper = basic.unsqueeze(1) < dependent
    products = G[:, dependent][basic].where(is_upper, G[dependent][:, basic].mH)
    guess = rows.zeros(rows.n, len(dependent))
    guess[dependent] = torch.eye(len(dependent), dtype=G.dtype, device=G.device)
    guess[basic] = -of_basic.solve(products)
    null = _confirmed(guess, of_basic, basic, column_norms, column_norms[dependent], rule)
    if null is None:
        return None

    N = torch_qr(column_norms.unsqueeze(1) * null).Q
    R = shifted.R if reuses else _filled_factor(G, N, column_norms)
    along_null = R @ (N / column_norms.unsqueeze(1))
    R = torch.addmm(R, along_null, N.mH * column_norms, alpha=-1)
    whitener = BasicWhitener(of_basic.R, basic, rows.n)
    factor = of_basic._replace(R=R, column_norms=column_norms, whitener=whitener)
    return _with_minimum_norm(factor, whitener, null, rule)


def _cut_from(shifted: Preconditioner, rows: Rows, basic: Tensor, dependent: Tensor) -> Factor:
    """The factor of the basic columns. It errs by the shift, and by the rows that it leaves out."""
    R = shifted.R.mT[basic.unsqueeze(1), basic].mT  # by columns, as LAPACK has it
    factor = judged_factor(rows, R, shifted.column_norms[basic], failed=basic.new_zeros(()))
    left_out = solve_triangular(R.mH, shifted.R[dependent][:, basic].mH, upper=False)
    error = shifted.shift * factor.inverse_norm**2 + torch.linalg.matrix_norm(left_out) ** 2
    return factor._replace(contraction=factor.contraction + error)


def _confirmed(
    null: Tensor,
    of_basic: Factor,
    basic: Tensor,
    column_norms: Tensor,
    dependent_norms: Tensor,
    rule: RankRule,
) -> Tensor | None:
    """The null vectors after refinement, if A takes each of them below the cut-off."""
    rows = of_basic.rows
    contraction, own_norms = to_host(of_basic.contraction, dependent_norms)
    if not contraction <= USABLE:
        return None
    for _ in range(_PASSES):
        null = rows.passable(null)
        gradient, squares = rows.penalised(null, rows.residuals(null, use_b=False))
        y = of_basic.whiten(gradient[basic])
        null = null.index_add(0, basic, of_basic.unwhiten(y))
        before, step, size = to_host(squares, norms(y), norms(column_norms.unsqueeze(1) * null))
        after = before - step**2
        doubt = (2 * contraction + _STEP_ROUNDINGS * rows.rounding) * step**2
        allowed = (rule.cutoff * np.minimum(size, own_norms * math.sqrt(rows.n))) ** 2
        if (after - doubt > allowed).any():
            return None
        if (after + doubt <= allowed).all():
            return null
    return None


def _filled_factor(G: Tensor, N: Tensor, column_norms: Tensor) -> Tensor:
    """Of G with ones in its null space N, which does not depend on which columns are basic."""
    filled = torch.addmm(G / column_norms / column_norms.unsqueeze(1), N, N.mH)
    return torch.linalg.cholesky_ex(filled, upper=True).L * column_norms


def _with_minimum_norm(
    factor: Factor, whitener: BasicWhitener, null: Tensor, rule: RankRule
) -> Factor:
    """With a whitener that has no part in the null space, if that costs no accuracy.

    Noise in `null` would pass for a dependence between a large column and a tiny one.
    """
    column_norms = factor.column_norms.unsqueeze(1)
    margin = rule.cutoff * math.sqrt(whitener.rank)
    noise = (margin * factor.inverse_norm).clamp(max=MOST_NOISE)
    sizes = (column_norms * null).abs()
    N = null.masked_fill(sizes < noise * sizes.amax(0), 0)
    N = N / N.abs().amax(0)

    null_space = NullSpace(N, torch_qr(N, mode="r").R)
    W, coefficients, last_change = null_space.taken_from(whitener.times(norm_probes(whitener.R)))
    inverse_norm = torch.linalg.matrix_norm(column_norms * W)
    drift = torch.linalg.matrix_norm(factor.R @ N @ coefficients)  # of A W, as N is not quite null
    has_settled = (norms(last_change) <= norms(W)).all()
    is_accurate = (inverse_norm <= ALIKE * factor.inverse_norm) & (drift <= margin * inverse_norm)
    if not is_accurate & has_settled:
        return factor
    return factor._replace(
        inverse_norm=inverse_norm,
        contraction=factor.contraction + 2 * drift,
        whitener=whitener._replace(null=null_space),
        gives_minimum_norm=True,
    )
