"""Keeps TF32 from this thread's products on CUDA, and leaves the caller's setting as it is.

torch has a guard for that, `at::NoTF32Guard`, which its own `linalg` functions use. It is local to
a thread. Neither Python nor the stable ABI offers it, so it is looked up by name, and tried once.
"""

import ctypes
import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from .waiting import may_wait

_CONSTRUCTOR, _DESTRUCTOR = "_ZN2at11NoTF32GuardC1Ev", "_ZN2at11NoTF32GuardD1Ev"
# The guard holds one flag.
_GUARD_BYTES = 64
# Large enough for cuBLAS to choose its tensor cores.
_TRIED_ORDER = 256

_verdicts: dict[torch.device, bool] = {}


@functools.cache
def _guard_functions() -> tuple[Any, Any] | None:
    try:
        library = ctypes.CDLL(torch._C.__file__)
        return library[_CONSTRUCTOR], library[_DESTRUCTOR]
    except (OSError, AttributeError):
        return None


@contextmanager
def guarded() -> Iterator[None]:
    functions = _guard_functions()
    if functions is None:
        yield
        return
    construct, destroy = functions
    guard = ctypes.create_string_buffer(_GUARD_BYTES)
    construct(guard)
    try:
        yield
    finally:
        destroy(guard)


def guard_works(device: torch.device) -> bool:
    """To be asked while TF32 is allowed. The first call waits, or else says no for now."""
    if not torch.cuda.is_available():  # the tensor is a fake one
        return False
    # cuBLASLt does not heed the guard.
    if torch.backends.cuda.preferred_blas_library() == torch._C._BlasBackend.Cublaslt:
        return False
    if device not in _verdicts and may_wait():
        _verdicts[device] = _keeps_all_digits(device)
    return _verdicts.get(device, False)


def _keeps_all_digits(device: torch.device) -> bool:
    with torch._C._DisableFuncTorch(), torch.autocast("cuda", enabled=False), guarded():
        identity = torch.eye(_TRIED_ORDER, dtype=torch.float32, device=device)
        M = torch.full_like(identity, 1 + 2.0**-20)
        products = M @ identity, torch.stack([M, M]) @ torch.stack([identity, identity])
        return all(bool((product == M).all()) for product in products)
