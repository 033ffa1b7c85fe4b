"""A solve that autograd and `torch.func` can follow.

The usual case, one backward through a tall fit of full rank, has a closed form. Every other
differentiates `formula`, since torch cannot take the rules of a Function forward twice.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from ..factors.factor import growth_of, norms
from ..inputs import converted, working_device
from ..ops.factorise import substituted
from ..ops.gradients import is_followed, leading, refusal, transformed
from ..ops.precision import no_autocast, product_dtype
from ..rows.base import to_host
from .formulas import Data, change, formula
from .problem import Problem
from .solved import Solved

# Products in float32 lose as many digits as the growth has. With a ridge they lose twice as many,
# which the problem itself need not. And they square the norms of the columns.
_FLOAT32_GROWTH, _RIDGE_GROWTH, _FLOAT32_RANGE = 1e3, 8, 2.0**20
# Up to this many elements, products in float64 cost less than finding out if float32 will do.
_SMALL = 2**16


def wants_gradient(operands: Iterable[object]) -> bool:
    followed = [t for t in operands if getattr(t, "requires_grad", False)]
    return (bool(followed) and torch.is_grad_enabled()) or transformed()


@dataclass
class _Call:
    """What the forward finds out that is no tensor, and so may steer a branch under `vmap`."""

    name: str
    solver: Callable[[Problem], Solved]
    has_own_R: bool  # and not that of a sketch
    solved: Any = None
    singular_values: Any = None
    penalised: bool = False
    has_gap: bool = True

    def run(self, A: Tensor, *others: Any) -> tuple[Tensor, ...]:
        solved = self.solver(Problem(A, *others, A.dtype, A.device))  # type: ignore[call-arg]
        self.solved = solved._replace(parts=tuple(p for p in solved.parts if p.chosen.any()))
        self.singular_values = solved.singular_values(A.shape[-2])
        for cut, *_ in self.solved.parts:
            least = cut.sigma.masked_fill(~cut.kept, torch.inf).amin(-1, keepdim=True)
            small = cut.sigma <= math.sqrt(torch.finfo(A.dtype).eps) * least
            self.has_gap &= bool((cut.kept | small).all())
            self.penalised = others[2] is not None and bool(others[2].any())
        x, _, rank, sigma = solved.fields(A.shape[-2])
        return x.clone(), solved.squares.clone(), sigma, rank  # the caller may change them

    def refuse(self, sigma_bar: Tensor | None) -> None:
        if sigma_bar is not None:
            raise refusal(f"the singular_values of {self.name}")


def _product_dtype(data: Data, R: Tensor) -> torch.dtype:
    if data.A.dtype == R.dtype or data.A.numel() <= _SMALL or product_dtype(data.A) == R.dtype:
        return R.dtype
    scale = norms(R)
    growth, sizes = to_host(growth_of(R, scale), scale)
    limit = _FLOAT32_GROWTH if data.ridge is None else _RIDGE_GROWTH * math.sqrt(R.shape[-1])
    fits = sizes.min() > 1 / _FLOAT32_RANGE and sizes.max() < _FLOAT32_RANGE
    return data.A.dtype if fits and growth.max() < limit else R.dtype


def closed_form(
    data: Data, R: Tensor, x: Tensor, dtype: torch.dtype, wanted: Any, x_bar: Any, squares_bar: Any
) -> Any:
    """With z = H^-1 x_bar and r = b - A x, the gradient of A is W (r z^H - A z x^H)."""
    A, b, x = data.A.to(dtype), data.b.to(dtype), x.to(dtype)
    data, x_bar = data._replace(A=A), torch.zeros_like(x) if x_bar is None else x_bar.to(dtype)
    s = None if squares_bar is None else 2 * squares_bar.unsqueeze(-2)
    x_bar = x_bar if s is None else x_bar - s * data.penalised(x)  # since A^H W r = ridge x

    def divided(v: Tensor) -> Tensor:
        y = substituted(R.mH, v.to(R.dtype), upper=False)
        return substituted(R, y).to(dtype)

    z = divided(x_bar)
    z = z + divided(x_bar - data.times_H(z))  # R may come from a Gram matrix
    Az, r = A @ z, b - A @ x
    p, of_A = Az if s is None else Az + s * r, None
    if wanted[0]:
        left, right = data.weighted(torch.cat([r, -p], -1)), torch.cat([z, x], -1)
        if left.ndim > 2 and A.shape[:-2].numel() == 1:  # all members share A
            left, right = (t.mT.reshape(-1, t.shape[-2]).mT for t in (left, right))
        of_A = (left @ right.mH).reshape(A.shape) if left.ndim == 2 else left @ right.mH
    return (
        of_A,
        data.weighted(p) if wanted[1] else None,
        (((Az + p) / 2).conj() * r).real.sum(-1) if wanted[2] else None,
        -(z.conj() * x).real.sum(-1) if wanted[3] else None,
    )


def by_formula(saved: Any, wanted: Any, bars: Any, *found: Any) -> tuple[Tensor | None, ...]:
    """The gradients for the `bars` of x and of its squares, with a graph if one is being made."""
    again = torch.is_grad_enabled()
    with torch.enable_grad():  # the views keep apart inputs that depend on each other
        views = [t.view_as(t) if want else t for t, want in zip(saved, wanted, strict=True)]
        pairs = zip(formula(Data(*views), *found), bars, strict=True)
        outputs, bars = zip(*((t, b.to(t.dtype)) for t, b in pairs if b is not None), strict=True)
    inputs = [t for t, want in zip(views, wanted, strict=True) if want]
    own = iter(torch.autograd.grad(outputs, inputs, bars, create_graph=again, allow_unused=True))
    return tuple(next(own) if want else None for want in wanted)


class _Solution(torch.autograd.Function):
    """For autograd alone."""

    @staticmethod
    def forward(ctx: Any, call: _Call, *data: Any) -> tuple[Tensor, ...]:
        ctx.call = call
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*data)
        return call.run(*data)

    @staticmethod
    def backward(ctx: Any, x_bar: Any, squares_bar: Any, sigma_bar: Any, _: None) -> Any:
        call, saved, wanted = ctx.call, ctx.saved_tensors, ctx.needs_input_grad[1:]
        data = Data(*saved)
        call.refuse(sigma_bar)
        solved, again = call.solved, torch.is_grad_enabled()
        if x_bar is None and squares_bar is None:
            return (None,) * 5
        usual = data.A.shape[-2] >= data.A.shape[-1] and data.A.numel() and call.has_own_R
        if again or not usual or solved.parts or solved.roots is not None:
            bars = x_bar, squares_bar
            return None, *by_formula(saved, wanted, bars, solved, call.penalised, call.has_gap)
        with no_autocast(data.A.device):
            dtype = _product_dtype(data, solved.R)
            if data.weights is not None and not (data.A.sum() + data.b.sum()).isfinite():
                data = data.cleaned(dtype)
            return None, *closed_form(data, solved.R, solved.x, dtype, wanted, x_bar, squares_bar)


class _Constants(torch.autograd.Function):
    """For `torch.func` and forward mode: the four fields, and then the tensors of the solve."""

    @staticmethod
    def forward(call: _Call, *data: Any) -> tuple[Tensor, ...]:
        fields = call.run(*data)
        fields[2].copy_(call.singular_values())
        leaves = pytree.tree_leaves(call.solved._replace(free=None))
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
        return _Constants.apply(call, *leading(data, dims[1:], (2, 2, 1, 1))), 0


def differentiable(
    name: str, problem: Problem, solver: Callable[[Problem], Solved], has_own_R: bool = True
) -> tuple[tuple[Tensor, ...], Callable[[], Tensor] | None]:
    """The four fields of `solver(problem)`, and what fills the last if that is still to be done."""
    device, call = working_device(problem.device), _Call(name, solver, has_own_R)
    A, b = (converted(a, problem.dtype, device) for a in problem[:2])
    data = Data(A, b, problem.weights, problem.ridge)
    if not transformed():
        x, squares, sigma, rank = _Solution.apply(call, *data)
    else:
        x, squares, sigma, rank, *tensors = _Constants.apply(call, *data)
        call.singular_values, own = None, iter(tensors)
        if is_followed(data):
            solved = call.solved._replace(free=None)
            solved = pytree.tree_map_only(Tensor, lambda _: next(own), solved)
            solved = solved._replace(free=call.solved.free)
            found = formula(data, solved, call.penalised, call.has_gap)
            x, squares = (
                t + change(f).to(t.dtype) for t, f in zip((x, squares), found, strict=True)
            )
    full = call.solved.rank is None and data.A.shape[-2] > data.A.shape[-1]
    fields = x, squares if full else squares.new_empty(0), rank, sigma
    return tuple(t.to(problem.device) for t in fields), call.singular_values
