"""A solve that autograd and `torch.func` can follow. Its values are always those of the solver.

The usual case, one backward through a fit of full rank or of least norm, has a closed form. Every
other differentiates `formula`, since torch cannot take the rules of a Function forward twice.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from ...inputs import converted, working_device
from ...ops import is_followed, leading, refusal, transformed
from ...rows import CORE_DIMENSIONS, Problem
from ..solved import Solved
from .basis import Constants, constants_for
from .closed_form import closed_form
from .data import Bars, Basis, Data, Gradients, Wanted, derivative_only
from .formula import formula, gradients_by_formula

# A backward returns one for the `_Call`, and one for each field of `Data`.
_NO_GRADIENTS = (None,) * (1 + len(Data._fields))


class Differentiable(NamedTuple):
    x: Tensor
    residuals: Tensor
    rank: Tensor
    sigma: Tensor
    fill_sigma: Callable[[], Tensor] | None  # None if it is filled already


def _checked(data: Data) -> Problem:
    return Problem(*data, data.A.dtype, data.A.device).checked()


class _Call:
    """What the forward finds out that is no tensor, and so may steer a branch under `vmap`."""

    solved: Solved

    def __init__(self, name: str, solver: Callable[[Problem], Solved], rcond: float | None) -> None:
        self._name = name
        self._solver = solver
        self._rcond = rcond
        self._constants: Constants | None = None

    def run(self, data: Data) -> tuple[Tensor, ...]:
        """x, its squares, the singular values still to be filled, and the rank."""
        solved = self.solved = self._solver(_checked(data))
        self._constants = None
        sigma = solved.blank_singular_values(data.A.shape[-2])
        return solved.x.clone(), solved.squares.clone(), sigma, solved.ranks()  # callers may write

    def constants(self, data: Data) -> Constants:
        if self._constants is None:
            self._constants = constants_for(_checked(data), self.solved, self._rcond)
        return self._constants

    def refuse(self, sigma_bar: Tensor | None) -> None:
        if sigma_bar is not None:
            raise refusal(f"the singular_values of {self._name}")

    def gradients(self, data: Data, wanted: Wanted, bars: Bars) -> Gradients:
        if torch.is_grad_enabled() or not data.A.numel():
            return gradients_by_formula(data, self.constants(data).basis, wanted, bars)
        x = self.solved.x
        if data.ridge is None:
            whitener = self.solved.minimum_norm_whitener
            W = self.constants(data).whitener if whitener is None else whitener.dense()
            if W is not None:
                return closed_form(data, Basis(W, is_whitener=True), x, wanted, bars)
        basis = self.constants(data).basis
        has_scaled_squares = basis.scale is not None and bars.squares is not None
        if basis.is_dual or basis.parts or has_scaled_squares:
            return gradients_by_formula(data, basis, wanted, bars)
        return closed_form(data, basis, x, wanted, bars)


class _Solution(torch.autograd.Function):
    """For autograd alone."""

    @staticmethod
    def forward(ctx: Any, call: _Call, *operands: Any) -> tuple[Tensor, ...]:
        ctx.call = call
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*operands)
        return call.run(Data(*operands))

    @staticmethod
    def backward(ctx: Any, x_bar: Any, squares_bar: Any, sigma_bar: Any, _: None) -> Any:
        ctx.call.refuse(sigma_bar)
        if x_bar is None and squares_bar is None:
            return _NO_GRADIENTS
        data = Data(*ctx.saved_tensors)
        return None, *ctx.call.gradients(data, ctx.needs_input_grad[1:], Bars(x_bar, squares_bar))


class _Constants(torch.autograd.Function):
    """For `torch.func` and forward mode: the four fields, and then the tensors of the basis."""

    @staticmethod
    def forward(call: _Call, *operands: Any) -> tuple[Tensor, ...]:
        data = Data(*operands)
        x, squares, sigma, rank = call.run(data)
        sigma.copy_(call.solved.deferred_singular_values(data.A.shape[-2])())
        leaves = pytree.tree_leaves(call.constants(data).basis)
        return x, squares, sigma, rank, *(t.clone() for t in leaves if isinstance(t, Tensor))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        x, squares, sigma, *others = output
        ctx.call = inputs[0]
        ctx.sigma = sigma.detach()
        ctx.other_outputs = len(others)
        ctx.mark_non_differentiable(x, squares, *others)
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *bars: Tensor | None) -> tuple[None, ...]:
        _, _, sigma_bar, *_ = bars
        ctx.call.refuse(sigma_bar)
        return _NO_GRADIENTS

    @staticmethod
    def jvp(ctx: Any, *_: Any) -> tuple[Tensor | None, ...]:
        # A tangent cannot wait to be read before it is refused.
        sigma_tangent = torch.full_like(ctx.sigma, torch.nan)
        return None, None, sigma_tangent, *(None,) * ctx.other_outputs

    @staticmethod
    def vmap(info: Any, dims: Any, call: _Call, *operands: Any) -> tuple[Any, int]:
        return _Constants.apply(call, *leading(operands, dims[1:], CORE_DIMENSIONS)), 0


def differentiable_solve(
    name: str, problem: Problem, solver: Callable[[Problem], Solved], rcond: float | None = None
) -> Differentiable:
    """The fields of `solver(problem)`, on the caller's device."""
    device = working_device(problem.device)
    A = converted(problem.A, problem.dtype, device)
    b = converted(problem.b, problem.dtype, device)
    data = Data(A, b, problem.weights, problem.ridge)
    d, n = A.shape[-2:]
    call = _Call(name, solver, rcond)
    if transformed():
        x, squares, sigma, rank, *tensors = _Constants.apply(call, *data)
        fill_sigma = None
        if is_followed(data):
            basis = pytree.tree_map_only(
                Tensor, lambda _: tensors.pop(0), call.constants(data).basis
            )
            x_formula, squares_formula = formula(data, basis)
            x = x + derivative_only(x_formula).to(x.dtype)
            squares = squares + derivative_only(squares_formula).to(squares.dtype)
    else:
        x, squares, sigma, rank = _Solution.apply(call, *data)
        fill_sigma = call.solved.deferred_singular_values(d)
    residuals = squares if call.solved.rank is None and d > n else squares.new_empty(0)
    x, residuals, rank, sigma = (t.to(problem.device) for t in (x, residuals, rank, sigma))
    return Differentiable(x, residuals, rank, sigma, fill_sigma)
