"""Test matrices, and the plain-torch peers and measures that several sections share."""

import torch
from torch import Tensor

from .run import Run

_BLOCK = 2**14


def normal(run: Run, d: int, n: int) -> Tensor:
    A = torch.empty(d, n, dtype=run.dtype, device=run.device)
    for block in A.split(_BLOCK):
        block.copy_(torch.randn(block.shape, device=run.device))  # float32 draws faster
    return A


def worsen(A: Tensor, condition: float) -> Tensor:
    """Multiplies A in place by a matrix of that condition number, which no scaling undoes."""
    n = A.shape[1]
    V = torch.linalg.qr(torch.randn(n, n, dtype=torch.float64, device=A.device)).Q
    sigma = condition ** -torch.linspace(0, 1, n, dtype=V.dtype, device=A.device)
    M = (sigma.unsqueeze(1) * V).to(A.dtype)
    for block in A.split(_BLOCK):
        block.copy_(block @ M)
    return A


def hard_condition(run: Run) -> float:
    """Beyond the normal equations, and within reach of QR."""
    return 1e10 if run.dtype == torch.float64 else 1e4


def plain_normal_equations(A: Tensor, b: Tensor) -> Tensor:
    L = torch.linalg.cholesky(A.T @ A)
    return torch.cholesky_solve((A.T @ b).unsqueeze(1), L).squeeze(1)


def torch_lstsq(A: Tensor, b: Tensor, driver: str | None = None) -> Tensor:
    return torch.linalg.lstsq(A, b.unsqueeze(1), driver=driver).solution.squeeze(1)


def relative_residual(A: Tensor, x: Tensor, b: Tensor) -> float:
    return float((b - A @ x).double().norm() / b.double().norm())


def backward_error(A: Tensor, x: Tensor, b: Tensor) -> float:
    """The Karlson-Walden estimate, relative to |A|, from LAPACK alone."""
    A, x, b = A.double(), x.double(), b.double()
    r = b - A @ x
    _, sigma, Vh = torch.linalg.svd(torch.linalg.qr(A, mode="r").R)
    return float((Vh @ (A.T @ r) / torch.hypot(sigma * x.norm(), r.norm())).norm() / sigma[0])
