"""What the solvers for a tall matrix of full rank share: their arguments and their errors."""

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..factors import pilot as pilots
from ..factors.factor import extreme_singular_values
from ..factors.fold import by_fold
from ..factors.pilot import Pilot
from ..factors.rank import may_lack_rank, rank_cutoff, revealed_rank
from ..inputs import as_array, as_tensor, home_device, is_dense_tensor, is_sparse
from ..ops.gradients import refusing, tracked
from ..rows.arrays import check_shapes
from ..rows.base import Rows, to_host
from ..rows.scaling import within_range
from ..sketches import Sketch
from .arrays import each_member
from .calls import check_factor_fits, check_sketch, require_tall
from .gradients import differentiable, wants_gradient
from .problem import Problem
from .solved import Solved

# Below this many eps, a relative singular value of a sketch may be the sketch's own rounding.
_DOUBT = 256
# A sketch whose condition number is this many times that of A has lost a direction.
_LOST = 30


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


def rows_of(problem: Problem) -> Rows:
    rows = problem._replace(A=as_array("A", problem.A), b=as_array("b", problem.b)).rows()
    if rows.is_sparse:
        check_factor_fits(rows.n, rows)
    return rows


def solve_tall(
    name: str,
    A: Tensor,
    b: Tensor,
    sketch: Sketch | None,
    solver: Callable[[Rows], Solved],
    has_own_R: bool = True,
) -> Tensor:
    """The x of `solver`, which is run again on rescaled rows if need be, with its gradient."""
    problem, name = tall_problem(name, A, b, sketch), f"torchsketch.{name}"
    solve = functools.partial(each_member, solver=lambda one: within_range(rows_of(one), solver))
    if wants_gradient((A, b)) and not is_sparse(problem.A) and not is_sparse(problem.b):
        x = differentiable(name, problem, solve, has_own_R)[0][0]
    else:
        followed = tracked(name, (A, b))
        x = refusing(name, solve(problem).x.to(problem.device, copy=bool(followed)), followed)
    return x.squeeze(-1) if np.ndim(b) == 1 else x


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


def reduced(rows: Rows, sketch: Sketch | None, seed: int, k: int | None = None) -> Pilot:
    """S A = Q R0 and z = Q^H S b. A short dense problem is its own default sketch."""
    if sketch is None and pilots.is_short(rows) and rows.can_sample:
        _, A, b, _ = rows.sample(rows.d or 1).weighted(rows.wide)
        return pilots.from_reduced(rows, A, b)
    return pilots.from_sketch(
        rows, pilots.default_sketch(rows, seed, k) if sketch is None else sketch, seed
    )


def full_rank_pilot(rows: Rows, sketch: Sketch | None, seed: int, k: int | None = None) -> Pilot:
    """Where the sketch looks singular, takes a pass over A to learn which of the two is."""
    pilot = reduced(rows, sketch, seed, k)
    if not may_lack_rank(pilot.R, _DOUBT * rows.eps / 2, pilot.growth):
        return pilot
    factor = by_fold(rows).factor
    if (rank := revealed_rank(factor.R, rank_cutoff(rows.n, rows.dtype))) < rows.n:
        raise rank_error(rank, rows.n)
    extremes = (extreme_singular_values(f.R, f.scale) for f in (pilot, factor))
    ours, true = to_host(*(largest / smallest for largest, smallest in extremes))
    if not ours <= _LOST * true:
        raise lost_rank_error()
    return pilot
