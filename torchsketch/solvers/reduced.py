"""The reduced problem min |Y x - z|, with Y = S A and z = S b, that the solvers start from."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..ops.checks import MAX_ROWS
from ..sketches import Sketch, SparseSign
from .factor import is_doubtful, preconditioned_factor, ratio
from .passes import sketch_rows
from .rows import Rows
from .scaling import column_norms, rescaled, sketch_in_range

# A sketch whose condition number is this many times that of A has lost a direction.
_LOST = 30


def default_size(n: int) -> int:
    """Sketch-and-solve's residual is about sqrt(1 + n / (k - n)) times the best: under 1.07."""
    return 8 * n + 256


def default_sketch(rows: Rows, seed: int) -> Sketch:
    """The cheapest that keeps the rank of coherent matrices. Its entries do not depend on d."""
    return SparseSign(MAX_ROWS, default_size(rows.n), nnz=4, seed=seed)


def is_short(rows: Rows) -> bool:
    """Whether factorising A costs little more than sketching it and factorising that."""
    return rows.d is not None and rows.d <= 2 * default_size(rows.n)


class Reduced(NamedTuple):
    rows: Rows  # rescaled if the data needed that
    R0: Tensor  # Y = Q R0
    z: Tensor  # Q^H z
    exact: bool  # Y is A itself

    def solution(self) -> Tensor:
        return torch.linalg.solve_triangular(self.R0, self.z, upper=True)


def factorise(rows: Rows, Y: Tensor, z: Tensor, exact: bool = False) -> Reduced:
    reflectors, tau = torch.geqrf(Y)
    size = len(tau)
    z = torch.ormqr(reflectors[:, :size], tau, z, transpose=True)
    return Reduced(rows, reflectors[:size].triu(), z[:size], exact)


def reduce(rows: Rows, sketch: Sketch | None, seed: int) -> Reduced:
    """Sketches and factorises. A short problem is its own default sketch."""

    def reduced(rows: Rows) -> tuple[Tensor, Tensor, bool]:
        whole = rows.sample(rows.d or 0) if sketch is None and is_short(rows) else None
        if whole is not None:
            return whole.A.to(rows.wide), whole.b.to(rows.wide), True
        return *sketch_rows(rows, default_sketch(rows, seed) if sketch is None else sketch), False

    Y, z, exact = reduced(rows)
    if not sketch_in_range(rows, Y, z):
        rows = rescaled(rows)
        Y, z, exact = reduced(rows)
    return factorise(rows, Y, z, exact)


def rank_error(rank: int, n: int) -> torch.linalg.LinAlgError:
    return torch.linalg.LinAlgError(
        f"A is rank-deficient: its numerical rank is {rank}, for {n} columns; use "
        "torchsketch.lstsq, which gives the minimum-norm solution"
    )


def lost_rank_error() -> torch.linalg.LinAlgError:
    return torch.linalg.LinAlgError(
        "the sketch lost rank, though A has full rank: a few rows carry a direction alone, and the "
        "sketch merged or missed them; use sketch=None, a SparseSign or torchsketch.lstsq"
    )


def require_full_rank(reduced: Reduced) -> None:
    """Where the sketch looks singular, takes passes over A to learn which of the two is."""
    rows, scale = reduced.rows, column_norms(reduced.R0)
    condition = ratio(rows, torch.linalg.svdvals(reduced.R0 / scale))
    if not is_doubtful(rows, condition):
        return
    factor, _ = preconditioned_factor(rows, reduced.R0 / scale, scale, rows.zeros(rows.n, rows.m))
    if factor.rank < rows.n:
        raise rank_error(factor.rank, rows.n)
    if condition > _LOST * ratio(rows, factor.sigma):
        raise lost_rank_error()
