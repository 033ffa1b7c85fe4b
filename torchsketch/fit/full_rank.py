"""What the solvers for a tall matrix of full rank share: their arguments and their errors."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..factors.factor import extreme_singular_values
from ..factors.fold import fold
from ..factors.pilot import Pilot, default_sketch, from_reduced, is_short
from ..factors.rank import may_lack_rank, rank_cutoff, revealed_rank
from ..inputs import as_array, as_tensor, home_device, is_dense_tensor
from ..ops import refusing, tracked
from ..rows import Rows, check_shapes, original_solution, within_range
from ..sketches import Sketch, resolve_seed
from .arguments import Options, check_factor_fits, wants_gradient
from .arrays import each_member
from .gradients import differentiable
from .problem import Problem
from .result import Solved
from .solve import solve

# x, and the triangle of A if that was made.
Found = tuple[Tensor, Tensor | None]
Solver = Callable[[Rows, Sketch | None, int], Found | None]

# Below this many eps, a relative singular value of a sketch may be the sketch's own rounding.
_DOUBT = 256
# A sketch whose condition number is this many times that of A has lost a direction.
_LOST = 30


def check_sketch(sketch: Sketch | None, d: int | None, n: int) -> None:
    if sketch is None:
        return
    if not isinstance(sketch, Sketch):
        raise TypeError(f"sketch must be a torchsketch sketch or None, not {type(sketch).__name__}")
    if d is not None and sketch.shape[1] != d:
        raise ValueError(f"the sketch takes d = {sketch.shape[1]} rows, but A has {d}")
    k = min(stage.shape[0] for stage in sketch._chain())
    if k < n:
        raise ValueError(f"the sketch has k = {k} rows, fewer than the n = {n} columns of A")


def require_tall(name: str, d: int, n: int) -> None:
    if not d >= n >= 1:
        raise ValueError(
            f"{name} needs A of shape (d, n) with d >= n >= 1, not {(d, n)}; torchsketch.lstsq "
            "takes any shape"
        )


def tall_problem(name: str, A: Tensor, b: Tensor, sketch: Sketch | None = None) -> Problem:
    """Checks the arguments. Arrays become tensors, and nothing else is converted."""
    A, b = (t if isinstance(t, Tensor) else as_tensor(s, t) for s, t in (("A", A), ("b", b)))
    if A.dtype.to_real() not in (torch.float32, torch.float64) or b.dtype != A.dtype:
        raise TypeError(
            f"{name} needs one dtype for A and b, float32, float64 or complex, not {A.dtype} "
            f"and {b.dtype}; torchsketch.lstsq converts"
        )
    device = home_device(A, b)
    matrix, sides = (t if is_dense_tensor(t) else as_array(s, t) for s, t in (("A", A), ("b", b)))
    check_shapes(matrix, sides)
    require_tall(name, *matrix.shape)
    check_sketch(sketch, *matrix.shape)
    return Problem(matrix, b[:, None] if b.ndim == 1 else sides, None, None, A.dtype, device)


def solve_tall(name: str, solver: Solver, A: Any, b: Any, S: Sketch | None, seed: Any) -> Tensor:
    """The x of `solver`, with its gradient. It is run again on rescaled rows if need be, and if it
    finds no x, that is the one of `lstsq`."""

    def attempt(rows: Rows) -> Solved | None:
        check_factor_fits(rows)
        if (found := solver(rows, S, seed)) is None:
            return None
        x, R = original_solution(rows, found[0]), found[1]
        is_plain = R is not None and rows.units is None
        return Solved(x, x.real[0], rows.zeros(0, rows.n) if R is None else R, is_plain=is_plain)

    def one(member: Problem) -> Solved:
        return within_range(member.rows(), attempt) or solve(member.rows(), Options(seed=seed))

    seed, problem, name = resolve_seed(seed), tall_problem(name, A, b, S), f"torchsketch.{name}"
    if wants_gradient((A, b)) and not problem.is_sparse:
        x = differentiable(name, problem, functools.partial(each_member, solver=one))[0][0]
    else:
        followed, x = tracked(name, (A, b)), one(problem.checked()).x
        x = refusing(name, x.to(problem.device, copy=bool(followed)), followed)
    return x.squeeze(-1) if np.ndim(b) == 1 else x


def lost_rank_error() -> torch.linalg.LinAlgError:
    return torch.linalg.LinAlgError(
        "the sketch lost rank, though A has full rank: a few rows carry a direction alone, and the "
        "sketch merged or missed them; use sketch=None, a SparseSign or torchsketch.lstsq"
    )


def full_rank_pilot(rows: Rows, S: Sketch | None, seed: int, k: int | None = None) -> Pilot:
    """S A = Q R0 and z = Q^H S b. Where R0 looks singular, a pass tells whether A is."""
    if S is None and is_short(rows.d, rows.n) and rows.can_sample:  # A is its own default sketch
        Y, z = rows.sample(rows.d or 1).weighted(rows.wide)[1:3]
    else:
        Y, z = rows.sketched(default_sketch(rows, seed, k) if S is None else S)
    pilot = from_reduced(rows, Y, z)
    if not may_lack_rank(pilot.R, _DOUBT * rows.eps / 2, pilot.growth):
        return pilot
    if (rank := revealed_rank(R := fold(rows).R, rank_cutoff(rows.n, rows.dtype))) < rows.n:
        raise torch.linalg.LinAlgError(
            f"A is rank-deficient: its numerical rank is {rank}, for {rows.n} columns; use "
            "torchsketch.lstsq, which gives the minimum-norm solution"
        )
    ours, true = (largest / least for largest, least in map(extreme_singular_values, (pilot.R, R)))
    if not ours <= _LOST * true:
        raise lost_rank_error()
    return pilot
