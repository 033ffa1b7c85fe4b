"""Conjugate gradients on the normal equations, preconditioned by a sketch.

Plain preconditioned iteration is not backward stable. Starting from the sketched solution and
solving again on the true residual makes it so: SPIR, of Epperly, Meier and Nakatsukasa (2024).
"""

import functools
import math

import torch
from torch import Tensor

from ..factors.factor import USABLE, Factor, norms, stable_contraction
from ..factors.pilot import default_size
from ..fit.arguments import eager
from ..fit.full_rank import Found, full_rank_pilot, solve_tall
from ..fit.refinement import refine
from ..rows import Rows, to_host, widened
from ..sketches import Sketch

# A good sketch needs under 50, so this only bounds the iteration after a poor one.
_MAX_ITERATIONS = 200
# On a GPU a solve takes this many, unseen, and refinement's own verdict says if another is needed.
_BLIND_ITERATIONS = 10
# The flops of a Householder QR that take as long as a pass needs for one byte of A.
_FLOPS_A_BYTE = 1.5
# A sparse row costs about as much as so many entries, and a QR as if it had so many more columns.
_SPARSE_ROW, _QR_OVERHEAD = 16, 100
# The iteration stops at this share of the rounding of x, or of its own drift from the truth.
_ENOUGH, _DRIFT_SHARE = 0.02, 1 / 16


@eager
def sketch_and_precondition(
    A: Tensor, b: Tensor, sketch: Sketch | None = None, *, seed: int | None = 0
) -> Tensor:
    """Solves min |A x - b| for a tall A of full rank, dense or sparse, with no d n^2 product.

    b is (d,) or (d, m), and x matches it. It is as accurate as Householder QR, and takes a few
    dozen reads of A at any condition number. If the iteration does not converge, as after a poor
    sketch, the answer is that of `lstsq`. `seed` is for the default sketch.

    Equivalent to `torch.linalg.lstsq(A, b, driver="gels").solution`.
    """
    return solve_tall("sketch_and_precondition", _solve, A, b, sketch, seed)


def _solve(rows: Rows, sketch: Sketch | None, seed: int) -> Found | None:
    pilot = full_rank_pilot(rows, sketch, seed, _cheapest_size(rows))  # S A = Q R0
    rows, growth = widened(rows), pilot.scale.new_full((), pilot.growth)  # x is then in float64
    R0 = Factor(
        rows, pilot.R, pilot.scale, growth, stable_contraction(rows, growth), pilot.solution()
    )
    found = refine(R0, functools.partial(_conjugate_gradients, R0)) if rows.m else None
    return found and (found.x, None)


def _cheapest_size(rows: Rows) -> int:
    """The QR costs 2 k n^2, and each pass shrinks the error by sqrt(n / k)."""
    n, d, least = rows.n, rows.d or 0, default_size(rows.n)
    entries = _SPARSE_ROW * d if rows.is_sparse else d * n
    passes = -2 * math.log(rows.eps) * max(rows.m / 2, 1)
    flops = _FLOPS_A_BYTE * entries * rows.dtype.itemsize

    def cost(k: int) -> float:
        return 2 * k * n * (n + _QR_OVERHEAD) + passes / math.log(k / n) * flops

    sizes = [4 * n + 256, 6 * n + 256, *(least * 3**i // 2**i for i in range(6))]
    return min(sizes, key=cost)


def _conjugate_gradients(factor: Factor, x: Tensor, gradient: Tensor, objective: Tensor) -> tuple:
    """Solves M y = R0^-H gradient for M = R0^-H A^H A R0^-1. An iteration is one pass."""
    rows, scale, blind = factor.rows, factor.scale.unsqueeze(1), factor.rows.device.type != "cpu"
    residual = direction = factor.whiten(gradient)
    first = squares = norms(residual) ** 2
    dx, energy = torch.zeros_like(x), torch.zeros_like(squares)
    # Rayleigh quotients of M, which for a good sketch lie near 1.
    lowest, highest = torch.full_like(squares, 0.25), torch.ones_like(squares)
    for _ in range(_BLIND_ITERATIONS if blind else _MAX_ITERATIONS):
        v = rows.passable(factor.unwhiten(direction))
        pull, curvature = rows.residuals(v, use_b=False)
        alpha = torch.where(curvature > 0, squares / curvature, 0)
        quotient = torch.where(curvature > 0, curvature / norms(direction) ** 2, 1)
        lowest, highest = lowest.minimum(quotient), highest.maximum(quotient)
        dx, energy = dx + alpha * v, energy + alpha * squares
        residual = residual + alpha * factor.whiten(pull)
        previous, squares = squares, norms(residual) ** 2
        direction = residual + torch.where(previous > 0, squares / previous, 0) * direction
        if blind:
            continue
        drift = factor.contraction + rows.rounding * highest / lowest
        misfit = (objective - 1.01 * energy).clamp(min=0).sqrt()
        enough = _ENOUGH * rows.eps * norms(scale * (x + dx)).maximum(misfit)
        goal = (enough * lowest.sqrt()).maximum(_DRIFT_SHARE * drift * first.sqrt())
        reached, worst = to_host((squares <= goal**2).all(), drift.max())
        if reached or not worst <= USABLE:
            break
    # Rounding lets the recurrence drift from the true residual by this share of the first.
    drift = rows.rounding * highest / lowest
    left = (squares / lowest).sqrt() + drift * first.sqrt()
    return dx, energy.sqrt(), left.where(drift <= USABLE, torch.nan)
