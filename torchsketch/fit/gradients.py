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
from .by_fold import solve_by_fold
from .formulas import Basis, Data, change, formula
from .problem import CORES, Problem, unflattened
from .rank import Rule
from .solved import Solved
from .wide import free_columns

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
    rcond: float | None
    solved: Any = None
    basis: Any = None

    def run(self, *data: Any) -> tuple[Tensor, ...]:
        problem = Problem._make([*data, data[0].dtype, data[0].device]).checked()
        solved, (d, n), ridge = self.solver(problem), data[0].shape[-2:], problem.ridge
        free = None if ridge is None else (free_columns(ridge, d) or []) if d < n else []
        self.basis = Basis(solved.R, None, d < n, free)
        if not solved.is_plain:  # the fold gives every member's constants one form
            rows = problem.rows()
            found = solve_by_fold(rows, Rule.of(rows, self.rcond), True, True)[:3]
            again, whole, parts = unflattened(found, problem.batch())
            solved, has_gap = again if parts or solved.rank is not None else solved, True
            for cut, *_ in (parts := [part for part in parts if part.chosen.any()]):
                least = cut.sigma.masked_fill(~cut.kept, torch.inf).amin(-1, keepdim=True)
                has_gap &= bool((cut.kept | (cut.sigma <= math.sqrt(rows.eps) * least)).all())
            roots = None if again.roots is None else whole.roots
            self.basis = Basis(whole.R, roots, d < n and not parts, free, parts, has_gap)
        self.solved, (x, _, rank, sigma) = solved, solved.fields(d)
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


def by_formula(saved: Any, wanted: Any, bars: Any, basis: Basis) -> tuple[Tensor | None, ...]:
    """The gradients for the `bars` of x and of its squares, with a graph if one is being made."""
    again = torch.is_grad_enabled()
    with torch.enable_grad():  # the views keep apart inputs that depend on each other
        views = [t.view_as(t) if want else t for t, want in zip(saved, wanted, strict=True)]
        pairs = zip(formula(Data(*views), basis), bars, strict=True)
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
        data, wanted, basis = Data(*ctx.saved_tensors), ctx.needs_input_grad[1:], ctx.call.basis
        ctx.call.refuse(sigma_bar)
        if x_bar is None and squares_bar is None:
            return (None,) * 5
        usual = data.A.numel() and not basis.is_dual and not basis.parts and basis.roots is None
        if torch.is_grad_enabled() or not usual:
            return None, *by_formula(data, wanted, (x_bar, squares_bar), basis)
        with no_autocast(data.A.device):
            dtype, x = _product_dtype(data, basis.R), ctx.call.solved.x
            if data.weights is not None and not (data.A.sum() + data.b.sum()).isfinite():
                data = data.cleaned(dtype)
            return None, *closed_form(data, basis.R, x, dtype, wanted, x_bar, squares_bar)


class _Constants(torch.autograd.Function):
    """For `torch.func` and forward mode: the four fields, and then the tensors of the basis."""

    @staticmethod
    def forward(call: _Call, *data: Any) -> tuple[Tensor, ...]:
        fields = call.run(*data)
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
