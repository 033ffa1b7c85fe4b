"""Hadamard matrices by Paley's two constructions (1933), and which one a length gets.

This is stored data: models are rotated by these matrices, so neither the choice nor an entry may
ever change. docs/architecture.md states the mapping. A later release may only add lengths.
"""

import functools
import itertools

import numpy as np
import torch
from torch import Tensor

from .ops.binaries import library

MAX_ORDER = 1024


def _prime_power(q: int) -> tuple[int, int] | None:
    p = next(p for p in range(2, q + 1) if q % p == 0)
    return next(((p, e) for e in range(1, 9) if p**e == q), None)


def _field_size(order: int) -> int | None:
    """q for the first construction, of order q + 1, or else for the second, of order 2 (q + 1)."""
    first, second = order - 1, order // 2 - 1
    return (
        first
        if _prime_power(first)
        else second
        if second % 4 == 1 and _prime_power(second)
        else None
    )


_ORDERS = [m for m in range(12, MAX_ORDER + 1, 4) if m.bit_count() > 1 and _field_size(m)]


def _order_or_none(length: int) -> int | None:
    fitting = (m for m in _ORDERS if length % m == 0 and (length // m).bit_count() == 1)
    return next(fitting, None) if length > 0 else None


def order_for(length: int) -> int:
    """The smallest order m that leaves a power of two."""
    if (order := _order_or_none(length)) is not None:
        return order
    lengths = {m << j for m in (1, *_ORDERS) for j in range(length.bit_length() + 1)}
    below, above = [n for n in lengths if n < length], [n for n in lengths if n > length]
    nearest = f"are {max(below)} and {min(above)}" if below else f"is {min(above)}"
    raise ValueError(
        f"fwht needs a power-of-two length, or that times an order of Paley's up to {MAX_ORDER}, "
        f"not {length}; the nearest {nearest}. Pad to one, or pass a matrix of your own as base="
    )


def _jacobsthal(q: int) -> np.ndarray:
    """Entry (a, b) is 1 if a - b is a square in the field of q elements, 0 if zero, and else -1.

    Element a is the polynomial whose coefficients are the digits of a to the base p, modulo the
    first monic irreducible polynomial in the same numbering.
    """
    p, e = _prime_power(q) or (q, 1)
    places = p ** np.arange(e)
    digits = np.arange(q)[:, None] // places % p

    def times(a: np.ndarray, b: np.ndarray, modulus: np.ndarray) -> int:
        full = np.convolve(a, b)
        for top in range(len(full) - 1, e - 1, -1):
            full[top - e : top] -= full[top] * modulus
        return int(full[:e] % p @ places)

    def is_field(modulus: np.ndarray) -> bool:
        low = digits[1 : p ** (e // 2 + 1)]  # a factor has at most half the degree
        return e == 1 or all(times(a, b, modulus) for a, b in itertools.product(low, digits[1:]))

    modulus = next(filter(is_field, digits))
    character = np.full(q, -1)
    character[[times(a, a, modulus) for a in digits]] = 1
    character[0] = 0
    return character[(digits[:, None] - digits) % p @ places]


@functools.cache
def _matrix(order: int) -> np.ndarray:
    q = _field_size(order)
    assert q is not None
    C = np.ones((q + 1, q + 1), dtype=np.int64)
    C[0, 0], C[1:, 1:] = 0, _jacobsthal(q)
    identity = np.eye(q + 1, dtype=np.int64)
    if q + 1 == order:
        C[1:, 0] = -1
        return C + identity
    return np.kron(C, [[1, 1], [1, -1]]) + np.kron(identity, [[1, -1], [-1, -1]])


@functools.cache
def _on_device(order: int, device: torch.device) -> Tensor:
    """Kept, since a copy to a GPU makes the host wait."""
    with torch.inference_mode(False), torch._C._DisableFuncTorch():
        return torch.from_numpy(_matrix(order) < 0).to(device)


def is_plain(x: Tensor) -> bool:
    """Whether x is a tensor with data, and nothing is tracing what is done with it."""
    if torch.compiler.is_compiling() or type(x) is not Tensor:
        return False
    return not torch._C._len_torch_dispatch_stack()


def negative_entries(order: int, like: Tensor) -> Tensor:
    """Where H_m is -1, on the device of `like`. Elsewhere it is 1. It must not be changed."""
    if is_plain(like):
        return _on_device(order, like.device)
    return torch.ops.sketch._paley(order, like.device)


# An op, so that the compiler does not trace the construction.
library.define("_paley(int order, Device device) -> Tensor")
library.impl("_paley", lambda *key: _on_device(*key).clone(), "CompositeExplicitAutograd")
torch.library.register_fake(
    "sketch::_paley",
    lambda order, device: torch.empty(order, order, dtype=torch.bool, device=device),
    lib=library,
)
