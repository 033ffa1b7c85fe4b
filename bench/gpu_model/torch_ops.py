"""What one of torch's ops costs: its launches, and the larger of its bytes and its flops."""

import math
from collections.abc import Callable
from typing import NamedTuple

from . import cards
from .cards import Card
from .record import Op, Operand

# These write their first argument, or take only its dtype, without reading it.
_WRITES_ONLY = ("copy_", "fill_", "zero_", "normal_", "new_zeros", "new_ones", "new_full")
# These read no more than they write.
_PICKS = ("index", "index_select", "gather")
# A radix sort passes over its keys once for each of their bytes.
_SORT_PASSES = 8
# A Householder QR passes over what is left of its matrix once for each panel of so many columns.
_PANEL = 32
# cuSOLVER's call, and torch's copy of the matrix, zeroing of `info` and of a triangle.
_FACTORISATION_LAUNCHES = 4


class Cost(NamedTuple):
    seconds: float  # in the kernels
    launches: int = 1
    bytes_moved: float = 0
    waits: bool = False


class Matrices(NamedTuple):
    members: int
    rows: int
    columns: int

    @classmethod
    def of(cls, t: Operand) -> "Matrices":
        return cls(math.prod(t.shape[:-2]), *t.shape[-2:])


def bytes_of(op: Op) -> int:
    """A matrix that is given twice, as in A.T @ A, is read once."""
    skips_first = op.name in _WRITES_ONLY or op.name.endswith("_like")
    inputs = op.inputs[1:] if skips_first else op.inputs
    read = sum({(t.place, t.nbytes): t.nbytes for t in inputs}.values())
    written = sum(t.nbytes for t in op.outputs)
    return 2 * written if op.name in _PICKS else read + written


def _bounded(card: Card, bytes_moved: float, flops: float, rate: float, launches: int) -> Cost:
    return Cost(max(bytes_moved / card.achievable_bytes, flops / rate), launches, bytes_moved)


def _elementwise(op: Op, card: Card, passes: int = 1) -> Cost:
    largest = max([*op.inputs, *op.outputs], key=lambda t: t.nbytes)
    operations = largest.nbytes / largest.dtype.itemsize
    rate = min(card.flops(largest.dtype), card.float32_flops) / 2  # no sum is fused here
    return _bounded(card, passes * bytes_of(op), operations, rate, passes)


def _product(op: Op, card: Card, tf32: bool) -> Cost:
    left = op.inputs[-2]
    depth = left.shape[-1]
    entries = math.prod(op.outputs[0].shape)
    rate = cards.PRODUCT_SHARE * card.flops(left.dtype, tf32)
    launches = 2 if depth > entries else 1  # a long sum is split, and then added up
    return _bounded(card, bytes_of(op), 2 * entries * depth, rate, launches)


def _integer_product(op: Op, card: Card) -> Cost:
    """The left factor is a part of the right one."""
    right, result = op.inputs[1], op.outputs[0]
    tiles = math.prod(math.ceil(size / cards.INT8_TILE) for size in result.shape)
    slots = math.ceil(tiles / card.multiprocessors) * card.multiprocessors
    flops = 2 * slots * cards.INT8_TILE**2 * right.shape[0]
    rate = cards.INT8_SHARE * card.int8_flops
    return _bounded(card, right.nbytes + result.nbytes, flops, rate, launches=1)


def _chain(op: Op, card: Card, flops: float, share: float, chain_seconds: float) -> Cost:
    """The short kernels of the chain do not overlap with the large ones. torch copies first."""
    rate = share * card.flops(op.inputs[0].dtype)
    large = _bounded(card, 2 * bytes_of(op), flops, rate, _FACTORISATION_LAUNCHES)
    return large._replace(seconds=large.seconds + chain_seconds)


def _looped(cost: Cost, members: int, chain_seconds: float) -> Cost:
    """`cost` has the work of all members, and the chain of one."""
    further = (members - 1) * max(chain_seconds, cards.MEMBER_SECONDS)
    return cost._replace(seconds=cost.seconds + further, launches=cost.launches + members - 1)


def _cholesky(op: Op, card: Card) -> Cost:
    members, n, _ = Matrices.of(op.inputs[0])
    chain = n * cards.CHOLESKY_COLUMN_SECONDS
    return _chain(op, card, members * n**3 / 3, cards.TRIANGULAR_SHARE, chain)


def _substitution(op: Op, card: Card) -> Cost:
    solves, triangle = (2, op.inputs[1]) if op.name == "cholesky_solve" else (1, op.inputs[0])
    n = triangle.shape[-1]
    flops = solves * n * math.prod(op.outputs[0].shape)
    chain = solves * n * cards.SUBSTITUTION_COLUMN_SECONDS
    return _chain(op, card, flops, cards.TRIANGULAR_SHARE, chain)._replace(launches=1 + solves)


def _reflections(op: Op, card: Card, flops_a_member: float, column_seconds: float) -> Cost:
    members, d, n = Matrices.of(op.inputs[0])
    chain = min(d, n) * column_seconds
    cost = _chain(op, card, members * flops_a_member, cards.REFLECTION_SHARE, chain)
    return _looped(cost, members, chain)


def _geqrf(op: Op, card: Card) -> Cost:
    members, d, n = Matrices.of(op.inputs[0])
    flops = 2 * max(d, n) * min(d, n) ** 2 - 2 / 3 * min(d, n) ** 3
    if d <= cards.BATCHED_QR_ROWS and members >= max(2, d // cards.BATCHED_QR_ROWS_A_MEMBER):
        waves = math.ceil(members / card.multiprocessors)
        return Cost(waves * flops / cards.BATCHED_QR_FLOPS, _FACTORISATION_LAUNCHES, bytes_of(op))
    cost = _reflections(op, card, flops, cards.QR_COLUMN_SECONDS)
    of_panels = op.inputs[0].nbytes * min(d, n) / _PANEL
    seconds = cost.seconds + of_panels / card.achievable_bytes
    return cost._replace(seconds=seconds, bytes_moved=cost.bytes_moved + of_panels)


def _apply_q(op: Op, card: Card) -> Cost:
    members, d, n = Matrices.of(op.inputs[0])
    flops = 4 * min(d, n) * math.prod(op.outputs[0].shape) / members
    return _reflections(op, card, flops, cards.SUBSTITUTION_COLUMN_SECONDS)


def _qr(op: Op, card: Card) -> Cost:
    parts = [_geqrf(op, card), *([_apply_q(op, card)] if op.outputs[0].nbytes else [])]
    return Cost(
        seconds=sum(part.seconds for part in parts),
        launches=sum(part.launches for part in parts),
        bytes_moved=sum(part.bytes_moved for part in parts),
    )


def _lu(op: Op, card: Card) -> Cost:
    members, n, _ = Matrices.of(op.inputs[0])
    cost = _chain(op, card, members * 2 * n**3, cards.REFLECTION_SHARE, n * cards.LU_COLUMN_SECONDS)
    return cost._replace(waits=members > 1 and n > cards.BATCHED_LU_ORDER)


def _eigh(op: Op, card: Card) -> Cost:
    n = op.inputs[0].shape[-1]
    return _reflections(op, card, 14 / 3 * n**3, cards.EIGH_COLUMN_SECONDS)._replace(waits=True)


def _svd(op: Op, card: Card) -> Cost:
    n, d = sorted(op.inputs[0].shape[-2:])
    flops = 6 * d * n**2 + 20 * n**3  # Golub and Van Loan
    return _reflections(op, card, flops, cards.SVD_COLUMN_SECONDS)._replace(waits=True)


_PRODUCTS = ("mm", "bmm", "mv", "dot", "vdot", "addmm", "baddbmm", "addmv")
_ALGEBRA: dict[str, Callable[[Op, Card], Cost]] = {
    "_int_mm": _integer_product,
    "linalg_cholesky_ex": _cholesky,
    "linalg_solve_triangular": _substitution,
    "cholesky_solve": _substitution,
    "geqrf": _geqrf,
    "linalg_qr": _qr,
    "ormqr": _apply_q,
    "linalg_householder_product": _apply_q,
    "linalg_inv_ex": _lu,
    "linalg_lu_factor_ex": _lu,
    "_linalg_eigh": _eigh,
    "_linalg_svd": _svd,
}


def torch_op_cost(op: Op, card: Card, tf32: bool) -> Cost:
    if op.name.removesuffix("_") in _PRODUCTS:
        return _product(op, card, tf32)
    if op.name in _ALGEBRA:
        return _ALGEBRA[op.name](op, card)
    if "linalg" in op.name and op.name not in ("linalg_vector_norm", "_linalg_check_errors"):
        raise NotImplementedError(f"the model has no price for {op.name}")
    return _elementwise(op, card, _SORT_PASSES if op.name == "sort" else 1)
