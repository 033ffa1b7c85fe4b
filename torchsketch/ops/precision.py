"""Which dtype a sum or a product is made in."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch

from . import tf32


def acc_dtype(dtype: torch.dtype) -> torch.dtype:
    """Half types accumulate in float32."""
    return torch.promote_types(dtype, torch.float32)


def wide_dtype(dtype: torch.dtype) -> torch.dtype:
    return torch.promote_types(dtype, torch.float64)


def is_single(dtype: torch.dtype) -> bool:
    """Whether it is float32 or complex64, whose products are exact in float64."""
    return dtype in (torch.float32, torch.complex64)


def is_reduced(device_type: str) -> bool:
    backend = {"cuda": torch.backends.cuda, "cpu": torch.backends.mkldnn}.get(device_type)
    return backend is not None and backend.matmul.fp32_precision in ("tf32", "bf16")


def _has_autocast(device_type: str) -> bool:
    return torch.amp.is_autocast_available(device_type)


# What `torch.compiler.assume_constant_result` sets, without importing the compiler. That cannot
# trace the setting, but does compile again when it changes. Nor can it trace the second before
# torch 2.12.
is_reduced._dynamo_marked_constant = True  # type: ignore[attr-defined]
_has_autocast._dynamo_marked_constant = True  # type: ignore[attr-defined]


def product_dtype(t: torch.Tensor) -> torch.dtype:
    """A dtype in which matrix products of `t` lose no digits under `full_precision`.

    That is float64 where the caller allows bfloat16 products on a CPU, or TF32 and no guard holds.
    Switching the setting off for a while would change it under the caller's other threads too.
    """
    if t.dtype == wide_dtype(t.dtype) or not is_reduced(t.device.type):
        return acc_dtype(t.dtype)
    is_guarded = _needs_guard(t.device) and tf32.guard_works(t.device)
    return acc_dtype(t.dtype) if is_guarded else wide_dtype(t.dtype)


def _needs_guard(device: torch.device) -> bool:
    """A guard would not reach the products of a compiled graph."""
    return device.type == "cuda" and is_reduced("cuda") and not torch.compiler.is_compiling()


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Keeps autocast and TF32 from the products of this thread."""
    context: AbstractContextManager[object] = nullcontext()
    if _has_autocast(device.type) and torch.is_autocast_enabled(device.type):
        context = torch.autocast(device.type, enabled=False)
    return _guarded(context) if _needs_guard(device) else context


@contextmanager
def _guarded(context: AbstractContextManager[object]) -> Iterator[None]:
    with context, tf32.guarded():
        yield
