"""The FWHT beside a copy and beside the other packages, all out of place."""

import importlib
from functools import partial
from typing import Any

from torch import Tensor

import torchsketch as ts

from .problems import normal
from .run import Run, Work


def _module(run: Run, name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        run.skip("fwht", name, "is not installed")
        return None


def _cases(x: Tensor, dim: int, peer: Any) -> dict[str, Work]:
    cases: dict[str, Work] = {"clone": x.clone, "fwht": partial(ts.fwht, x, dim)}
    if peer and x.is_cpu:
        cases["fht-cpu"] = partial(peer.fht, x.numpy(), axis=dim, inplace=False)
    elif peer and dim == -1 and x.shape[-1] <= 2**15 and x.itemsize < 8:
        cases["fast-hadamard-transform"] = partial(peer.hadamard_transform, x)
    return cases


def fwht(run: Run) -> None:
    peer = _module(run, "fht_cpu" if run.device.type == "cpu" else "fast_hadamard_transform")
    d = min(run.preset.heights)
    lengths = [length for length in (2**4, 2**8, 2**12, 2**16) if length < d]
    shapes = [(8 * d // length, length, -1) for length in (*lengths, d)]
    shapes += [(max(d // 8 // length, 1), length, -1) for length in lengths[1:]]  # in cache
    for rows, columns, dim in [*shapes, (1, d, -1), (d, 32, 0)]:
        if run.fits("fwht", "all", rows, columns, 4):
            cases = _cases(normal(run, rows, columns), dim, peer)
            run.time("fwht", cases, rows=rows, columns=columns, dim=dim)


def model_sizes(run: Run) -> None:
    """Hidden sizes of language models, beside the next power of two."""
    rows = min(4096, min(run.preset.heights) // 256)
    for length in (1536, 3584, 5120, 13_824, 14_336):
        x, padded = normal(run, rows, length), normal(run, rows, 1 << length.bit_length())
        cases = {"fwht": partial(ts.fwht, x), "power of two": partial(ts.fwht, padded)}
        run.time("model size", cases, rows=rows, length=length)
