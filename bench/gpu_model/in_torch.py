"""What a rehearsal runs for the kernels that only CUDA has."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsketch import ops


def _residual_sums(A: Tensor, b: Tensor | None, x: Tensor, weights: Tensor | None) -> Tensor:
    r = (0 if b is None else b) - A.double() @ x
    weighted = r if weights is None else weights.unsqueeze(-1) * r
    return torch.cat([A.double().mT @ weighted, (r * weighted).sum(-2, keepdim=True)], -2)


def _gram(
    A: Tensor, b: Tensor, sqrt_weights: Tensor | None, shift: Tensor | None, _: bool
) -> Tensor:
    left = A.shape[-1]
    M = torch.cat([A.double(), b.double()], -1)
    if shift is not None:
        M -= shift.unsqueeze(-2)
        M = torch.cat([M[..., :left], torch.ones_like(M[..., :1]), M[..., left:]], -1)
        left += 1
    if sqrt_weights is not None:
        M *= sqrt_weights.unsqueeze(-1)
    squares = M.square().sum(-2, keepdim=True)
    return torch.cat([M[..., :left].mT @ M, squares], -2).triu_()


def _gram_solve(
    A: Tensor, b: Tensor, sqrt_weights: Tensor | None, ridge: Tensor | None, _: bool, *rule: float
) -> tuple[Tensor, ...]:
    """Of one matrix, by TSQR, with the flags that Cholesky's method would have raised."""
    limits = ops.GramLimits(*rule)
    weights = None if sqrt_weights is None else sqrt_weights**2
    dtype = torch.promote_types(A.dtype, torch.float32)
    T, sqrt_scale, x, squares, flags = torch.ops.sketch._fold_solve(
        A.to(dtype), b.to(dtype), weights, ridge, limits.clear_inverse_norm, torch.inf, 0, 0, 0
    )
    n = len(x)
    norms = T.norm(dim=0)
    inverse_norm = torch.linalg.inv(T[:n, :n] / norms[:n]).norm()
    terms = norms[n:] ** 2 + (norms[:n, None] * x).square().sum(0)
    flags |= ops.GRAM_FAILED * bool(inverse_norm > limits.most_inverse_norm)
    flags |= ops.CLOSE_FIT * bool((squares < limits.close_fit * terms).any())
    return T, sqrt_scale, x, squares, flags | ops.BY_GRAM


IN_TORCH: dict[str, Callable[..., Any]] = {
    "_residual_sums_cuda": _residual_sums,
    "_fold_refine_cuda": lambda *_: None,  # the CPU's kernel has done that
    "_gram_cuda": _gram,
    "_gram_solve_cuda": _gram_solve,
}
