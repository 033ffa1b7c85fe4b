"""`lstsq`, `qr`, `svd` and `svdvals` with the signatures and results of `torch.linalg`.

Whatever torch does as well, and whatever it would refuse, goes straight to torch.
"""

import contextlib
from typing import Any

import torch
from torch import Tensor

from .decompositions.householder import by_batched_kernel, is_for_batched_kernel, is_long, long_qr
from .decompositions.qr import is_small, is_tall, r_factor, thin_qr
from .decompositions.svd import is_oblong, oblong_svd
from .ops import eager, singular_values, wants_gradient
from .ops.lapack import torch_lstsq, torch_qr, torch_svd, torch_svdvals
from .rows import Problem
from .solvers.lstsq import lstsq as _lstsq

__all__ = ["lstsq", "qr", "svd", "svdvals"]

_TYPES: Any = torch.return_types
_DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)
_DRIVERS = ("gels", "gelsy", "gelsd", "gelss")


def _is_plain(t: Any) -> bool:
    plain = type(t) in (Tensor, torch.nn.Parameter) and t.layout == torch.strided
    return plain and t.dtype in _DTYPES and t.device.type in ("cpu", "cuda") and t.numel() > 0


def _is_eager_call(A: Any, out: object) -> bool:
    return out is None and not torch.compiler.is_compiling() and isinstance(A, Tensor)


def _may_be_ours(A: Any, out: object) -> bool:
    return _is_eager_call(A, out) and not is_small(A) and A.ndim >= 2 and _is_plain(A)


def _is_small_batch_on_gpu(A: Any, out: object) -> bool:
    if not (_is_eager_call(A, out) and A.is_cuda and A.ndim > 2 and _is_plain(A)):
        return False
    return is_for_batched_kernel(A) and not is_tall(A.shape, A.dtype)


@eager
def _tall_qr(A: Tensor, mode: str) -> Any:
    if mode == "r":
        return _TYPES.linalg_qr((A.new_empty(0), r_factor(Problem.of_matrix(A), 0).to(A.dtype)))
    return _TYPES.linalg_qr(thin_qr(Problem.of_matrix(A), 0))


def qr(A: Tensor, mode: str = "reduced", *, out: Any = None) -> Any:
    """As `torch.linalg.qr`."""
    if mode == "reduced" and _is_small_batch_on_gpu(A, out):
        return _TYPES.linalg_qr(by_batched_kernel(A, as_torch=True))
    ours = _may_be_ours(A, out)
    if ours and mode == "reduced" and is_long(A):
        return _TYPES.linalg_qr(long_qr(A))
    tall = ours and is_tall(A.shape, A.dtype)
    if tall and (mode == "reduced" or (mode == "r" and not wants_gradient([A]))):
        with contextlib.suppress(torch.linalg.LinAlgError):  # torch passes NaN on
            return _tall_qr(A, mode)
    return torch_qr(A, mode) if out is None else torch_qr(A, mode, out=out)


def svd(
    A: Tensor, full_matrices: bool = True, *, driver: str | None = None, out: Any = None
) -> Any:
    """As `torch.linalg.svd`."""
    if (
        full_matrices is False
        and driver is None
        and _may_be_ours(A, out)
        and is_oblong(A.shape, A.dtype)
    ):
        with contextlib.suppress(torch.linalg.LinAlgError):
            return _TYPES.linalg_svd(eager(oblong_svd)(Problem.of_matrix(A), 0))
    return torch_svd(A, full_matrices, driver=driver, **({} if out is None else {"out": out}))


def svdvals(A: Tensor, *, driver: str | None = None, out: Tensor | None = None) -> Tensor:
    """As `torch.linalg.svdvals`."""
    if driver is None and _may_be_ours(A, out) and is_oblong(A.shape, A.dtype):
        if wants_gradient([A]):
            return svd(A, False).S
        with contextlib.suppress(torch.linalg.LinAlgError):
            R = eager(r_factor)(Problem.of_matrix(A if A.shape[-2] > A.shape[-1] else A.mT), 0)
            return singular_values(R).to(A.dtype.to_real())
    return torch_svdvals(A, driver=driver, **({} if out is None else {"out": out}))


def _is_problem(A: Any, B: Any) -> bool:
    if not (_is_plain(A) and _is_plain(B) and A.dtype == B.dtype and A.device == B.device):
        return False
    if A.ndim < 2 or A.ndim - B.ndim not in (0, 1):
        return False
    if A.ndim > B.ndim:
        return B.shape == A.shape[:-1]
    sizes = zip(A.shape[:-2], B.shape[:-2], strict=True)
    return A.shape[-2] == B.shape[-2] and all(a == b or 1 in (a, b) for a, b in sizes)


def lstsq(
    input: Tensor,
    b: Tensor,
    rcond: float | None = None,
    *,
    driver: str | None = None,
    out: Any = None,
) -> Any:
    """As `torch.linalg.lstsq`. `driver` only says which fields are filled."""
    A, name = input, driver.lower() if isinstance(driver, str) else driver
    if not _is_problem(A, b) or name not in (None, *_DRIVERS):
        return torch_lstsq(A, b, rcond, driver=driver, **({} if out is None else {"out": out}))
    name = name or ("gels" if A.is_cuda else "gelsy")
    found = _lstsq(A, b, None if name == "gels" else rcond)
    empty = found.residuals.new_empty(0)
    fields = (
        found.solution,
        empty if name == "gelsy" else found.residuals,
        found.rank.new_empty(0) if name == "gels" else found.rank,
        found.singular_values.detach() if name in ("gelsd", "gelss") else empty,
    )
    if name == "gels" and A.shape[-2] > A.shape[-1] and not found.residuals.numel():
        x, sides = (t if b.ndim == A.ndim else t.unsqueeze(-1) for t in (fields[0], b))
        fields = (fields[0], (sides - A @ x).abs().square().sum(-2), *fields[2:])
    if out is None:
        return _TYPES.linalg_lstsq(fields)
    if wants_gradient([A, b]):
        raise RuntimeError("lstsq(): out= has no gradient, but an argument requires one")
    pairs = zip(out, fields, strict=True)
    return _TYPES.linalg_lstsq([torch.add(t, 0, out=into) for into, t in pairs])
