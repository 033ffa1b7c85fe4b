"""What the solvers for a tall matrix of full rank share: their arguments and their errors."""

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..factors.factor import extreme_singular_values
from ..factors.fold import fold
from ..factors.pilot import Pilot, default_sketch, from_reduced, is_short
from ..factors.rank import may_lack_rank, rank_cutoff, revealed_rank
from ..inputs import as_array, as_tensor, home_device, is_dense_tensor
from ..ops.gradients import refusing, tracked
from ..rows.arrays import check_shapes
from ..rows.base import Rows
from ..rows.passes import sketch_rows
from ..rows.scaling import original_solution, within_range
from ..sketches import Sketch
from .arrays import each_member
from .calls import check_factor_fits, check_sketch, require_tall
from .gradients import differentiable, wants_gradient
from .options import Options
from .problem import Problem
from .solve import solve
from .solved import Solved

# x, and the triangle of A if that was made.
Found = tuple[Tensor, Tensor | None]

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


def solve_tall(
    name: str,
    A: Tensor,
    b: Tensor,
    sketch: Sketch | None,
    solver: Callable[[Rows], Found | None],
    seed: int = 0,
) -> Tensor:
    """The x of `solver`, with its gradient. It is run again on rescaled rows if need be, and if it
    finds no x, that is the one of `lstsq`."""

    def attempt(rows: Rows) -> Solved | None:
        check_factor_fits(rows)
        if (found := solver(rows)) is None:
            return None
        x, R = original_solution(rows, found[0]), found[1]
        is_plain = R is not None and rows.units is None
        return Solved(x, x.real[0], rows.zeros(0, rows.n) if R is None else R, is_plain=is_plain)

    def one(member: Problem) -> Solved:
        return within_range(member.rows(), attempt) or solve(member.rows(), Options(seed=seed))

    problem, name = tall_problem(name, A, b, sketch), f"torchsketch.{name}"
    if wants_gradient((A, b)) and not problem.is_sparse:
        x = differentiable(name, problem, functools.partial(each_member, solver=one))[0][0]
    else:
        followed = tracked(name, (A, b))
        x = refusing(
            name, one(problem.checked()).x.to(problem.device, copy=bool(followed)), followed
        )
    return x.squeeze(-1) if np.ndim(b) == 1 else x


def lost_rank_error() -> torch.linalg.LinAlgError:
    return torch.linalg.LinAlgError(
        "the sketch lost rank, though A has full rank: a few rows carry a direction alone, and the "
        "sketch merged or missed them; use sketch=None, a SparseSign or torchsketch.lstsq"
    )


def full_rank_pilot(rows: Rows, S: Sketch | None, seed: int, k: int | None = None) -> Pilot:
    """S A = Q R0 and z = Q^H S b. Where R0 looks singular, a pass tells whether A is."""
    if S is None and is_short(rows.d, rows.n) and rows.can_sample:  # A is its own default sketch
        pilot = from_reduced(rows, *rows.sample(rows.d or 1).weighted(rows.wide)[1:3])
    else:
        pilot = from_reduced(
            rows, *sketch_rows(rows, default_sketch(rows, seed, k) if S is None else S)
        )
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
