"""torch's own factorisations, under names that stay when `torch.linalg` is patched with ours."""

import torch
from torch import Tensor
from torch._C._linalg import linalg_lstsq as torch_lstsq
from torch._C._linalg import linalg_qr as torch_qr
from torch._C._linalg import linalg_svd as torch_svd
from torch._C._linalg import linalg_svdvals as torch_svdvals

__all__ = [
    "accurate_svd",
    "accurate_svdvals",
    "torch_lstsq",
    "torch_qr",
    "torch_svd",
    "torch_svdvals",
]


def _svd_driver(t: Tensor) -> str | None:
    """torch's default on CUDA is Jacobi, which is less accurate. MAGMA takes no driver."""
    if not t.is_cuda or "magma" in str(torch.backends.cuda.preferred_linalg_library()).lower():
        return None
    return "gesvd"


def accurate_svd(t: Tensor, full_matrices: bool = False) -> tuple[Tensor, Tensor, Tensor]:
    return torch_svd(t, full_matrices, driver=_svd_driver(t))


def accurate_svdvals(t: Tensor) -> Tensor:
    return torch_svdvals(t, driver=_svd_driver(t))
