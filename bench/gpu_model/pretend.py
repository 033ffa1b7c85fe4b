"""Tensors that say that they are on a GPU, and hold a CPU or a meta tensor."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor

from torchsketch.least_squares import small
from torchsketch.ops import costs, gram_check

from .cards import Card

DEVICE = torch.device("cuda", 0)


class OnGpu(Tensor):
    """Its ops work only under a `Recorder`."""

    held: Tensor
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    @staticmethod
    def __new__(cls: Any, held: Tensor) -> "OnGpu":
        wrapper = Tensor._make_wrapper_subclass(
            cls,
            held.shape,
            held.stride(),
            held.storage_offset(),
            dtype=held.dtype,
            device=DEVICE,
        )
        wrapper.held = held
        return wrapper

    @classmethod
    def __torch_dispatch__(cls, op: Any, *_: Any, **__: Any) -> Any:  # type: ignore[override]
        raise RuntimeError(f"{op} was called on a pretended GPU, outside a recording")

    def tolist(self) -> Any:
        return self.cpu().tolist()


@contextmanager
def pretending(card: Card) -> Iterator[None]:
    """torch and torchsketch see that card. torch does not forget all of it, so use a process."""
    answers = {
        "torch.cuda._lazy_init": None,
        "torch.cuda.is_available": True,
        "torch.cuda.current_device": DEVICE.index,
        "torch.cuda.get_device_capability": card.capability,
        "torch.cuda.get_device_name": card.name,
        "torch.cuda.memory_reserved": 0,
        "torch.cuda.memory_allocated": 0,
        "torch.cuda.mem_get_info": (int(card.memory_bytes),) * 2,
        "torchsketch.ops.cuda.obstacle": "",
        "torchsketch.ops.tf32.guard_works": True,
        "torchsketch.ops.costs.shared_bytes_of": card.shared_bytes,
    }
    torch._C._ensureCUDADeviceGuardSet()
    with ExitStack() as stack:
        for name, answer in answers.items():
            stack.enter_context(patch(name, return_value=answer))
        stack.enter_context(patch.dict(gram_check._verdicts, {DEVICE: True}))
        # Or `lstsq` would not take the shortcut that it does for plain tensors.
        stack.enter_context(patch("torchsketch.solvers.lstsq.Tensor", OnGpu))
        for cached in (costs.rates_of, small._limits, small._gram_options):
            stack.callback(cached.cache_clear)
        stack.callback(torch._C._set_only_lift_cpu_tensors, torch._C._only_lift_cpu_tensors())
        torch._C._set_only_lift_cpu_tensors(True)  # or `torch.tensor` would go round the recorder
        yield
