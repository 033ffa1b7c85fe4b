"""Checks the Gram kernels once on each device, against float64 on the host."""

import math
import warnings

import numpy as np
import torch
from torch import Tensor

from . import costs
from .gram import GramLimits, Method, column_rounding, gram_solve, gram_sums
from .waiting import may_wait

# Two patches of either engine, a thin tile, and a last stage that is not full.
_ROWS, _COLUMNS, _SIDES = 333, 165, 2
# These fit one tile.
_FEW_COLUMNS = 13
# Of an entry, for unit columns, beside the rounding of the method.
_SUM_TOLERANCE = 1e-13
_SOLUTION_TOLERANCE = 1e-5

_verdicts: dict[torch.device, bool] = {}


def is_gram_trusted(device: torch.device) -> bool:
    """The first call waits. Where that is not allowed, the answer is no, and only for now."""
    if device not in _verdicts:
        if not may_wait():
            return False
        _verdicts[device] = False
        try:
            _check(device)
            _verdicts[device] = True
        except (torch.OutOfMemoryError, KeyboardInterrupt):
            del _verdicts[device]
            raise
        except (RuntimeError, ValueError) as error:
            warnings.warn(
                f"torchsketch's tensor-core Gram matrix failed its check on {device} ({error}), so "
                "float64 products take its place. Results are as accurate, but come more slowly",
                RuntimeWarning,
                stacklevel=1,
            )
    return _verdicts[device]


def _check(device: torch.device) -> None:
    random = np.random.default_rng(0)
    M = random.standard_normal((_ROWS, _COLUMNS + _SIDES), dtype=np.float32)
    M[_ROWS // 2] *= 100  # which changes the scale of the bytes
    weights = random.integers(0, 3, _ROWS) ** 2.0
    shift = np.full(M.shape[1], 0.5)
    M_there, weights_there, shift_there = (
        torch.from_numpy(a).to(device) for a in (M, weights, shift)
    )
    A, b = M_there.split([_COLUMNS, _SIDES], 1)

    with_ones = np.insert(M - shift, _COLUMNS, 1, axis=1)
    G = with_ones.T @ (weights[:, None] * with_ones)
    for method in _methods_of(device):
        _compare_sums(gram_sums(A, b, weights_there, shift_there, method), G, method)

    few = M[:, :_FEW_COLUMNS].astype(np.float64)
    expected = np.linalg.solve(few.T @ few, few.T @ M[:, _COLUMNS:])
    limits = GramLimits(math.inf, math.inf, 0.0, 0.0)
    for method in set(_methods_of(device)) - {Method.SLICES}:
        x = gram_solve(A[:, :_FEW_COLUMNS], b, None, None, method, limits)[2].cpu().numpy()
        if not np.linalg.norm(x - expected) <= _SOLUTION_TOLERANCE * np.linalg.norm(expected):
            raise RuntimeError(f"a wrong solution by {method.name.lower()}")


def _methods_of(device: torch.device) -> list[Method]:
    """Those that it may be asked for."""
    many = 2**20
    methods = [Method.DOUBLES]
    if costs.bytes_beat_doubles(many, device):
        methods.append(Method.BYTES)
    if costs.slices_beat_kernel(many, device):
        methods.append(Method.SLICES)
    return methods


def _compare_sums(sums: Tensor, G: np.ndarray, method: Method) -> None:
    left = len(sums) - 1
    norms = np.sqrt(G.diagonal())
    found = sums.cpu().numpy()
    errors = (found[:left] - np.triu(G)[:left]) / np.outer(norms[:left], norms)
    errors_of_squares = found[left, left:] / G.diagonal()[left:] - 1
    tolerance = _SUM_TOLERANCE + column_rounding(method)
    if not ((abs(errors) <= tolerance).all() and (abs(errors_of_squares) <= tolerance).all()):
        raise RuntimeError(f"wrong sums by {method.name.lower()}")
