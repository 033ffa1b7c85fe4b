"""`lstsq_ex` as one op, which torch can compile, export, map and differentiate."""

import math
from typing import Any

import torch
from torch import Tensor

from .. import ops
from ..factors.columns import ColumnScale
from ..ops.precision import acc_dtype
from ..plan import Ridge
from ..rows import CORE_DIMENSIONS, Problem, unflattened
from .gradients.closed_form import closed_form
from .gradients.data import Bars, Basis, Data, derivative_only
from .gradients.formula import formula, gradients_by_formula
from .without_waiting import Unchecked, solve_without_waiting


def _kind_of_ridge(ridge: Tensor | None) -> Ridge:
    """By its shape alone, which is all that the compiler knows."""
    if ridge is None:
        return Ridge.NONE
    return Ridge.UNIFORM if ridge.shape[-1] == 1 else Ridge.PER_COLUMN


def _is_dual(A: Tensor, ridge: Tensor | None) -> bool:
    return A.shape[-2] < A.shape[-1] and _kind_of_ridge(ridge) is not Ridge.PER_COLUMN


def _fake(A: Tensor, b: Tensor, weights: Tensor | None, ridge: Tensor | None) -> tuple[Tensor, ...]:
    batch = torch.broadcast_shapes(*Problem(A, b, weights, ridge, A.dtype, A.device).batch_shapes())
    d, n = A.shape[-2:]
    m = b.shape[-1]
    order, columns = (d, d) if _is_dual(A, ridge) else (n, n + m)
    return (
        A.new_empty(*batch, n, m, dtype=acc_dtype(A.dtype)),
        A.new_empty(batch, dtype=torch.int32),
        A.new_empty(*batch, order, order, dtype=ops.wide_dtype(A.dtype)),
        A.new_empty(*batch, columns, dtype=torch.float64),
    )


def _solve(
    A: Tensor, b: Tensor, weights: Tensor | None, ridge: Tensor | None
) -> tuple[Tensor, ...]:
    problem = Problem(A, b, weights, ridge, acc_dtype(A.dtype), A.device)
    batch = problem.batch()
    d, n = A.shape[-2:]
    if not math.prod(batch) or not n or (not d and _is_dual(A, ridge)):
        x, info, R, sqrt_scale = _fake(A, b, weights, ridge)
        return x.zero_(), info.zero_(), R.zero_(), sqrt_scale.fill_(1)
    rows = problem.rows()
    found = solve_without_waiting(rows, rows.task()._replace(ridge=_kind_of_ridge(ridge)))
    return unflattened(tuple(t.contiguous() for t in found), batch)


def _save_for_backward(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    x, info, R, sqrt_scale = output
    ctx.mark_non_differentiable(info, R, sqrt_scale)
    ctx.save_for_backward(*inputs, x, R, sqrt_scale)


def _backward(ctx: Any, x_bar: Tensor, *_: object) -> tuple[Tensor | None, ...]:
    *operands, x, R, sqrt_scale = ctx.saved_tensors
    data = Data(*operands)
    basis = Basis(R, ColumnScale(sqrt_scale))
    bars = Bars(x_bar, squares=None)
    if torch.is_grad_enabled():
        return gradients_by_formula(data, basis, ctx.needs_input_grad, bars)
    return closed_form(data, basis, x, ctx.needs_input_grad, bars)


def _mapped(info: Any, dims: Any, *operands: Any) -> tuple[Any, tuple[int, ...]]:
    found = torch.ops.sketch._solve(*ops.leading(operands, dims, CORE_DIMENSIONS))
    return found, (0,) * len(Unchecked._fields)


ops.library.define(
    "_solve(Tensor A, Tensor b, Tensor? weights, Tensor? ridge) -> (Tensor, Tensor, Tensor, Tensor)"
)
ops.library.impl("_solve", _solve, "CompositeExplicitAutograd")
torch.library.register_fake("sketch::_solve", _fake, lib=ops.library)
torch.library.register_autograd(
    "sketch::_solve", _backward, setup_context=_save_for_backward, lib=ops.library
)
torch.library.register_vmap("sketch::_solve", _mapped, lib=ops.library)


def solve_by_op(data: Data) -> tuple[Tensor, Tensor]:
    """x and its info. The op's own backward is for a tall A. Anything else takes the formula.

    A may be of a half type where b is float32. A GPU reads that as it is, if it has no gradient.
    """
    d, n = data.A.shape[-2:]
    if data.A.dtype != data.b.dtype and (
        ops.transformed() or ops.is_followed(data) or not data.A.is_cuda
    ):
        data = data._replace(A=data.A.to(data.b.dtype))
    has_own_backward = d >= n > 0 and not ops.transformed()
    if has_own_backward or not ops.is_followed(data):
        x, info, _, _ = torch.ops.sketch._solve(*data)
        return x, info
    x, info, R, sqrt_scale = torch.ops.sketch._solve(*data.detached())
    basis = Basis(R, ColumnScale(sqrt_scale), is_dual=_is_dual(data.A, data.ridge))
    differentiable_x, _ = formula(data, basis)
    return x + derivative_only(differentiable_x).to(x.dtype), info
