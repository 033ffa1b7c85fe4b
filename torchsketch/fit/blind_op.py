"""The solve that never waits, as one op that torch can compile, export, map and differentiate."""

import math
from typing import Any

import torch
from torch import Tensor

from ..ops.binaries import library
from ..ops.gradients import is_followed, leading, transformed
from ..ops.precision import wide_dtype
from .blind import solve_blind
from .closed_form import closed_form_in_units
from .formulas import Basis, Data, change, formula
from .gradients import by_formula
from .problem import CORES, Problem, unflattened


def _is_dual(A: Tensor, ridge: Tensor | None) -> bool:
    return A.shape[-2] < A.shape[-1] and (ridge is None or ridge.shape[-1] == 1)


def _fake(A: Tensor, b: Tensor, weights: Tensor | None, ridge: Tensor | None) -> tuple[Tensor, ...]:
    shapes = Problem(A, b, weights, ridge, A.dtype, A.device).batch_shapes()
    batch, (d, n), m = torch.broadcast_shapes(*shapes), A.shape[-2:], b.shape[-1]
    order, columns = (d, d) if _is_dual(A, ridge) else (n, n + m)
    return (
        A.new_empty(*batch, n, m),
        A.new_empty(batch, dtype=torch.int32),
        A.new_empty(*batch, order, order, dtype=wide_dtype(A.dtype)),
        A.new_empty(*batch, columns, dtype=torch.float64),
    )


def _solve(A: Tensor, b: Tensor, weights: Any, ridge: Any) -> tuple[Tensor, ...]:
    problem, dual = Problem(A, b, weights, ridge, A.dtype, A.device), _is_dual(A, ridge)
    if not math.prod(batch := problem.batch()) * A.shape[-1] or (dual and not A.shape[-2]):
        x, info, R, roots = (t.zero_() for t in _fake(A, b, weights, ridge))
        return x, info, R, roots + 1
    found = solve_blind((rows := problem.rows()).whole(), rows.ridge, dual)
    return unflattened(tuple(t.contiguous() for t in found), batch)


def _keep(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    ctx.mark_non_differentiable(*output[1:])
    ctx.save_for_backward(*inputs, output[0], *output[2:])


def _backward(ctx: Any, x_bar: Tensor, *_: object) -> tuple[Tensor | None, ...]:
    *saved, x, R, roots = ctx.saved_tensors
    if torch.is_grad_enabled():
        return by_formula(saved, ctx.needs_input_grad, (x_bar, None), Basis(R, roots))
    return closed_form_in_units(Data(*saved), Basis(R, roots), x, ctx.needs_input_grad, x_bar)


def _mapped(info: Any, dims: Any, *data: Any) -> tuple[Any, tuple[int, ...]]:
    return torch.ops.sketch._solve(*leading(data, dims, CORES)), (0,) * 4


library.define(
    "_solve(Tensor A, Tensor b, Tensor? weights, Tensor? ridge) -> (Tensor, Tensor, Tensor, Tensor)"
)
library.impl("_solve", _solve, "CompositeExplicitAutograd")
torch.library.register_fake("sketch::_solve", _fake, lib=library)
torch.library.register_autograd("sketch::_solve", _backward, setup_context=_keep, lib=library)
torch.library.register_vmap("sketch::_solve", _mapped, lib=library)


def solve_without_waiting(data: Data) -> tuple[Tensor, Tensor]:
    """x and its info."""
    if (data.A.shape[-2] >= data.A.shape[-1] > 0 and not transformed()) or not is_followed(data):
        return torch.ops.sketch._solve(*data)[:2]
    x, info, R, roots = torch.ops.sketch._solve(*(t if t is None else t.detach() for t in data))
    exact = formula(data, Basis(R, roots, _is_dual(data.A, data.ridge)))[0]
    return x + change(exact).to(x.dtype), info
