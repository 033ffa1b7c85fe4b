"""A solve that autograd and `torch.func` can follow.

The usual case, one backward through a fit of full rank or of least norm, has a closed form. Every
other differentiates `formula`, since torch cannot take the rules of a Function forward twice.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from ..inputs import converted, working_device
from ..ops import is_followed, leading, refusal, transformed
from .arguments import free_columns
from .by_fold import solve_by_fold
from .gradient_closed_form import closed_form
from .gradient_formulas import Basis, Data, change, formula
from .least_norm import Rule
from .problem import CORES, Problem, unflattened
from .result import Solved


def _checked(data: Data) -> Problem:
    return Problem(*data, data.A.dtype, data.A.device).checked()


def _free(problem: Problem) -> list[int] | None:
    d, n = problem.A.shape[-2:]
    return None if problem.ridge is None else (d < n and free_columns(problem.ridge, d)) or []


@dataclass
class _Call:
    """What the forward finds out that is no tensor, and so may steer a branch under `vmap`."""

    name: str
    solver: Callable[[Problem], Solved]
    rcond: float | None
    solved: Any = None
    basis: Any = None  # None until it is needed, if the solve has all that the closed form takes

    def run(self, data: Data, may_wait: bool) -> tuple[Tensor, ...]:
        problem, (d, n) = _checked(data), data.A.shape[-2:]
        self.solved, self.basis = self.solver(problem), None
        if self.solved.is_plain:
            self.basis = Basis(self.solved.R, None, d < n, _free(problem))
        elif not may_wait or self.solved.shortest is None:
            self.basis, again = self.by_fold(problem)
            self.solved = again if self.basis.parts or self.solved.rank is not None else self.solved
        x, _, rank, sigma = self.solved.fields(d)
        return x.clone(), self.solved.squares.clone(), sigma, rank  # the caller may change them

    def by_fold(self, problem: Problem) -> tuple[Basis, Solved]:
        """The fold gives every member's constants one form."""
        rows, has_gap = problem.rows(), True
        found = solve_by_fold(rows, Rule.of(rows, self.rcond), True, True)[:3]
        solved, whole, parts = unflattened(found, problem.batch())
        for cut, *_ in (parts := [part for part in parts if part.chosen.any()]):
            least = cut.sigma.masked_fill(~cut.kept, torch.inf).amin(-1, keepdim=True)
            has_gap &= bool((cut.kept | (cut.sigma <= math.sqrt(rows.eps) * least)).all())
        roots = None if solved.roots is None else whole.roots
        is_dual = rows.d < rows.n and not parts
        clear = has_gap and len(parts) == 1 and solved.rank is not None and roots is None
        if clear and parts[0].is_shortest and not parts[0].cut.as_given.any():
            solved = solved._replace(shortest=parts[0].W)
        return Basis(whole.R, roots, is_dual, _free(problem), parts, has_gap), solved

    def refuse(self, sigma_bar: Tensor | None) -> None:
        if sigma_bar is not None:
            raise refusal(f"the singular_values of {self.name}")


def by_formula(saved: Any, wanted: Any, bars: Any, basis: Basis) -> tuple[Tensor | None, ...]:
    """The gradients for the `bars` of x and of its squares, with a graph if one is being made."""
    again = torch.is_grad_enabled()
    with torch.enable_grad():  # the views keep apart inputs that depend on each other
        views = [t.view_as(t) if want else t for t, want in zip(saved, wanted, strict=True)]
        found = formula(Data(*views), basis, once=not again and not wanted[2])
        pairs = zip(found, bars, strict=True)
        outputs, bars = zip(*((t, b.to(t.dtype)) for t, b in pairs if b is not None), strict=True)
    leaves = [t for t, want in zip(views, wanted, strict=True) if want]
    own = iter(torch.autograd.grad(outputs, leaves, bars, create_graph=again, allow_unused=True))
    return tuple(next(own) if want else None for want in wanted)


class _Solution(torch.autograd.Function):
    """For autograd alone."""

    @staticmethod
    def forward(ctx: Any, call: _Call, *data: Any) -> tuple[Tensor, ...]:
        ctx.call = call
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*data)
        return call.run(Data(*data), True)

    @staticmethod
    def backward(ctx: Any, x_bar: Any, squares_bar: Any, sigma_bar: Any, _: None) -> Any:
        call, data, wanted = ctx.call, Data(*ctx.saved_tensors), ctx.needs_input_grad[1:]
        call.refuse(sigma_bar)
        if x_bar is None and squares_bar is None:
            return (None,) * 5
        W, basis, bars = call.solved.shortest, call.basis, (x_bar, squares_bar)
        once = data.A.numel() > 0 and not torch.is_grad_enabled()
        if once and W is not None and data.ridge is None:
            basis = Basis(W, is_whitener=True)
        basis = basis or call.by_fold(_checked(data))[0]
        in_range = basis.roots is None or squares_bar is None
        if once and in_range and not basis.is_dual and not basis.parts:
            return None, *closed_form(data, basis, call.solved.x, wanted, bars)
        return None, *by_formula(data, wanted, bars, basis)


class _Constants(torch.autograd.Function):
    """For `torch.func` and forward mode: the four fields, and then the tensors of the basis."""

    @staticmethod
    def forward(call: _Call, *data: Any) -> tuple[Tensor, ...]:
        fields = call.run(Data(*data), False)
        fields[2].copy_(call.solved.singular_values(data[0].shape[-2])())
        leaves = pytree.tree_leaves(call.basis)
        return *fields, *(t.clone() for t in leaves if isinstance(t, Tensor))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.call, ctx.count, ctx.sigma = inputs[0], len(output), output[2].detach()
        ctx.mark_non_differentiable(*output[:2], *output[3:])
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *bars: Tensor | None) -> tuple[None, ...]:
        ctx.call.refuse(bars[2])
        return (None,) * 5

    @staticmethod
    def jvp(ctx: Any, *_: Any) -> tuple[Tensor | None, ...]:
        # A tangent cannot wait to be read before it is refused.
        return None, None, torch.full_like(ctx.sigma, torch.nan), *(None,) * (ctx.count - 3)

    @staticmethod
    def vmap(info: Any, dims: Any, call: _Call, *data: Any) -> tuple[Any, int]:
        return _Constants.apply(call, *leading(data, dims[1:], CORES)), 0


def differentiable(
    name: str, problem: Problem, solver: Callable[[Problem], Solved], rcond: float | None = None
) -> tuple[tuple[Tensor, ...], Callable[[], Tensor] | None]:
    """The four fields of `solver(problem)`, and what fills the last if that is still to be done."""
    device, (d, n) = working_device(problem.device), problem.A.shape[-2:]
    call, function = _Call(name, solver, rcond), _Constants if transformed() else _Solution
    data = Data._make([*(converted(a, problem.dtype, device) for a in problem[:2]), *problem[2:4]])
    x, squares, sigma, rank, *tensors = function.apply(call, *data)
    if tensors and is_followed(data):
        found = formula(data, pytree.tree_map_only(Tensor, lambda _: tensors.pop(0), call.basis))
        x, squares = (t + change(f).to(t.dtype) for t, f in zip((x, squares), found, strict=True))
    fields = x, squares if call.solved.rank is None and d > n else squares.new_empty(0), rank, sigma
    pending = None if transformed() else call.solved.singular_values(d)
    return tuple(t.to(problem.device) for t in fields), pending
