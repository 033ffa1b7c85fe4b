"""The way of small tensors to the host, or to other processes, in one transfer."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor


def to_host(*tensors: Tensor) -> list[np.ndarray]:
    """Waits for the device once."""
    if tensors[0].is_cpu:
        return [t.numpy(force=True).copy() for t in tensors]
    # The device is idle from here on, and NumPy takes a fraction of torch's time over a view.
    moved = _joined(tensors).cpu().numpy(force=True).reshape(-1)
    ends = itertools.accumulate(t.numel() for t in tensors)
    return [
        (moved if t.is_complex() else moved.real)[end - t.numel() : end].reshape(t.shape)
        for t, end in zip(tensors, ends, strict=True)
    ]


def _joined(tensors: Sequence[Tensor]) -> Tensor:
    flat = torch.cat([t.reshape(-1) for t in tensors]) if len(tensors) > 1 else tensors[0]
    return flat.resolve_conj()


def moved_together(tensors: Sequence[Tensor], move: Callable[[Tensor], Tensor]) -> list[Tensor]:
    """The tensors after one `move` of them all, in the widest of their precisions."""
    moved = move(_joined(tensors)).reshape(-1)
    parts = moved.split([t.numel() for t in tensors])
    return [
        (part if t.is_complex() else part.real).view(t.shape)
        for t, part in zip(tensors, parts, strict=True)
    ]
