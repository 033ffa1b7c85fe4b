"""The gradient of a fit of full rank or of least norm, in a few products with A.

With z = H^-1 x_bar and r = b - A x, the gradient of A is W (r z^H - A z x^H). Where A lacks rank,
its row space turns too. That adds W A H^+ x u^H, for the part u of x_bar in the null space (Golub
and Pereyra, 1973).
"""

import math

import torch
from torch import Tensor

from ...factors.columns import ColumnScale, norms
from ...factors.condition import inverse_norm_of
from ...ops import full_precision, product_dtype, solve_triangular, torch_qr
from ...rows import to_host
from .data import Bars, Basis, Data, Gradients, Wanted

# Products in float32 lose as many digits as the norm of the inverse has, and do up to this one.
_FLOAT32_INVERSE_NORM = 1e3
# With a ridge they lose twice as many, which the problem itself need not: up to this times sqrt(n).
_FLOAT32_INVERSE_NORM_WITH_RIDGE = 8
# They square the norms of the columns, which have to be within this factor of 1.
_FLOAT32_RANGE = 2.0**20
# Up to this many entries, products in float64 cost less than finding out if float32 will do.
_SMALL = 2**16


def closed_form(data: Data, basis: Basis, x: Tensor, wanted: Wanted, bars: Bars) -> Gradients:
    """With a column scale it takes `bars.x` alone, since the squares may be out of range."""
    with full_precision(x.device):
        if basis.scale is not None:
            assert bars.x is not None
            return _of_scaled(data, basis, basis.scale, x, wanted, bars.x)
        dtype = basis.R.dtype if basis.is_whitener else _dtype_of_products(data, basis.R)
        is_finite = data.weights is None or bool((data.A.sum() + data.b.sum()).isfinite())
        return _gradients(data.cleaned(dtype, is_finite), basis, x, wanted, bars)


def _dtype_of_products(data: Data, R: Tensor) -> torch.dtype:
    if data.A.numel() <= _SMALL or product_dtype(data.A) == R.dtype:
        return R.dtype
    column_norms = norms(R)
    inverse_norm, sizes = to_host(inverse_norm_of(R, column_norms), column_norms)
    limit = _FLOAT32_INVERSE_NORM
    if data.ridge is not None:
        limit = _FLOAT32_INVERSE_NORM_WITH_RIDGE * math.sqrt(R.shape[-1])
    in_range = sizes.min() > 1 / _FLOAT32_RANGE and sizes.max() < _FLOAT32_RANGE
    return data.A.dtype if in_range and inverse_norm.max() < limit else R.dtype


def _of_scaled(
    data: Data, basis: Basis, scale: ColumnScale, x: Tensor, wanted: Wanted, x_bar: Tensor
) -> Gradients:
    scaled = data.cleaned(basis.R.dtype).scaled(scale)
    bars = Bars(scale.undo_on_solution(x_bar), squares=None)  # a gradient scales the other way
    found = _gradients(scaled, basis, scale.apply_to_solution(x), wanted, bars)
    n = x.shape[-2]
    sqrt_of_A = scale.of_A(n).sqrt
    sqrt_of_b = scale.of_b(n).sqrt
    of_weights = sqrt_of_A.new_ones(())
    sqrt_scales = sqrt_of_A.unsqueeze(-2), sqrt_of_b.unsqueeze(-2), of_weights, sqrt_of_A**2
    return tuple(
        None if bar is None or t is None else (bar / sqrt / sqrt).sum_to_size(t.shape).to(t.dtype)
        for bar, sqrt, t in zip(found, sqrt_scales, data, strict=True)
    )


def _solve_with_H(data: Data, basis: Basis, v: Tensor) -> Tensor:
    """H^+ v, with a step of refinement, since R may come from a Gram matrix."""
    R = basis.R

    def roughly(v: Tensor) -> Tensor:
        if basis.is_whitener:
            return R @ (R.mH @ v)
        y = solve_triangular(R.mH, v.to(R.dtype), upper=False)
        return solve_triangular(R, y).to(v.dtype)

    z = roughly(v)
    return z + roughly(v - data.times_H(z))


def _gradients(data: Data, basis: Basis, x: Tensor, wanted: Wanted, bars: Bars) -> Gradients:
    A = data.A
    wants_A, wants_b, wants_weights, wants_ridge = wanted
    x = x.to(A.dtype)
    x_bar = torch.zeros_like(x) if bars.x is None else bars.x.to(A.dtype)
    twice_squares_bar = None if bars.squares is None else 2 * bars.squares.unsqueeze(-2)
    if twice_squares_bar is not None:
        x_bar = x_bar - twice_squares_bar * data.penalised(x)  # since A^H W r = ridge x

    z = _solve_with_H(data, basis, x_bar)
    A_z = A @ z
    r = data.b - A @ x
    p = A_z if twice_squares_bar is None else A_z + twice_squares_bar * r  # b_bar = W p

    # A_bar = W sum(left right^H).
    lefts = [r, -p]
    rights = [z, x]
    weight_terms = ((A_z + p) / 2).conj() * r if wants_weights else None
    if basis.is_whitener:
        Q = torch_qr(basis.R).Q * basis.R.any(-2, keepdim=True)
        in_null_space = x_bar - Q @ (Q.mH @ x_bar)
        turned = A @ _solve_with_H(data, basis, x)
        lefts.append(turned)
        rights.append(in_null_space)
        if weight_terms is not None:
            weight_terms = weight_terms + (A @ in_null_space).conj() * turned

    return (
        _outer_product(data, lefts, rights) if wants_A else None,
        data.weighted(p) if wants_b else None,
        None if weight_terms is None else weight_terms.real.sum(-1),
        -(z.conj() * x).real.sum(-1) if wants_ridge else None,
    )


def _outer_product(data: Data, lefts: list[Tensor], rights: list[Tensor]) -> Tensor:
    left = data.weighted(torch.cat(lefts, -1))
    right = torch.cat(rights, -1)
    if left.ndim > 2 and data.A.shape[:-2].numel() == 1:  # all members share A: sum over them too
        left = left.mT.reshape(-1, left.shape[-2]).mT
        right = right.mT.reshape(-1, right.shape[-2]).mT
    product = left @ right.mH
    return product.reshape(data.A.shape) if left.ndim == 2 else product
