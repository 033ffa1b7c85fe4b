"""The gradient of a fit of full rank or of least norm, in a few products with A."""

import math
from typing import Any

import torch
from torch import Tensor

from ..factors.factor import growth_of, norms
from ..ops import no_autocast, product_dtype, substituted, torch_qr
from ..rows import to_host, unit_ratios
from .gradient_formulas import Basis, Data

# Products in float32 lose as many digits as the growth has. With a ridge they lose twice as many,
# which the problem itself need not. And they square the norms of the columns.
_FLOAT32_GROWTH, _RIDGE_GROWTH, _FLOAT32_RANGE = 1e3, 8, 2.0**20
# Up to this many elements, products in float64 cost less than finding out if float32 will do.
_SMALL = 2**16


def _dtype_of_products(data: Data, R: Tensor) -> torch.dtype:
    if data.A.dtype == R.dtype or data.A.numel() <= _SMALL or product_dtype(data.A) == R.dtype:
        return R.dtype
    scale = norms(R)
    growth, sizes = to_host(growth_of(R, scale), scale)
    limit = _FLOAT32_GROWTH if data.ridge is None else _RIDGE_GROWTH * math.sqrt(R.shape[-1])
    fits = sizes.min() > 1 / _FLOAT32_RANGE and sizes.max() < _FLOAT32_RANGE
    return data.A.dtype if fits and growth.max() < limit else R.dtype


def _products(data: Data, basis: Basis, x: Tensor, wanted: Any, bars: Any) -> Any:
    """With z = H^-1 x_bar and r = b - A x, the gradient of A is W (r z^H - A z x^H).

    With the whitener of least norm in the place of R, the row space turns too. That adds
    W A H^+ x u^H, for the part u of x_bar in the null space (Golub and Pereyra, 1973).
    """
    (A, b, _, _), (x_bar, squares_bar), R, dtype = data, bars, basis.R, data.A.dtype
    x, x_bar = x.to(dtype), torch.zeros_like(x, dtype=dtype) if x_bar is None else x_bar.to(dtype)
    s = None if squares_bar is None else 2 * squares_bar.unsqueeze(-2)
    x_bar = x_bar if s is None else x_bar - s * data.penalised(x)  # since A^H W r = ridge x

    def divided(v: Tensor) -> Tensor:
        if basis.is_whitener:
            return R @ (R.mH @ v)
        return substituted(R, substituted(R.mH, v.to(R.dtype), upper=False)).to(dtype)

    def refined(v: Tensor) -> Tensor:  # R may come from a Gram matrix
        return (z := divided(v)) + divided(v - data.times_H(z))

    Az, r = A @ (z := refined(x_bar)), b - A @ x
    p, of_A = Az if s is None else Az + s * r, None
    lefts, rights, of_w = [r, -p], [z, x], ((Az + p) / 2).conj() * r if wanted[2] else None
    if basis.is_whitener:
        Q = torch_qr(R).Q * R.any(-2, keepdim=True)
        lefts, rights = [*lefts, A @ refined(x)], [*rights, x_bar - Q @ (Q.mH @ x_bar)]
        of_w = None if of_w is None else of_w + (A @ rights[2]).conj() * lefts[2]
    if wanted[0]:
        left, right = data.weighted(torch.cat(lefts, -1)), torch.cat(rights, -1)
        if left.ndim > 2 and A.shape[:-2].numel() == 1:  # all members share A
            left, right = (t.mT.reshape(-1, t.shape[-2]).mT for t in (left, right))
        of_A = (left @ right.mH).reshape(A.shape) if left.ndim == 2 else left @ right.mH
    return (
        of_A,
        data.weighted(p) if wanted[1] else None,
        None if of_w is None else of_w.real.sum(-1),
        -(z.conj() * x).real.sum(-1) if wanted[3] else None,
    )


def closed_form(data: Data, basis: Basis, x: Tensor, wanted: Any, bars: Any) -> Any:
    """With roots, which are for squares that may leave the range, it takes the bar of x alone."""
    A, b, weights, _ = data
    with no_autocast(x.device):
        if basis.roots is None:
            dtype = basis.R.dtype if basis.is_whitener else _dtype_of_products(data, basis.R)
            finite = weights is None or bool((A.sum() + b.sum()).isfinite())
            return _products(data.cleaned(dtype, finite), basis, x, wanted, bars)
        ratios = unit_ratios(*(own := basis.roots.tensor_split([x.shape[-2]], -1)))
        x, bars = x / ratios / ratios, (bars[0] * ratios * ratios, None)
        found = _products(data.cleaned(basis.R.dtype).in_units(*own), basis, x, wanted, bars)
    back = own[0].unsqueeze(-2), own[1].unsqueeze(-2), 1, own[0] * own[0]
    return tuple(
        None if g is None or t is None else (g / root / root).sum_to_size(t.shape).to(t.dtype)
        for g, root, t in zip(found, back, data, strict=True)
    )
