"""The gradient of a least-squares solution, by implicit differentiation.

With the weights W, H = A^H W A + ridge and x = pinv(H) A^H W b. Both rules are written in terms of
products with pinv(H), which reuse the forward factor and are differentiable themselves. Where H is
singular, the rank is taken to be constant, and N is the projector on its null space.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..inputs import converted, working_device
from ..ops.gradients import refusal, transformed
from .batches import Problem
from .gram_inverse import Operator, Traits, leading, total
from .result import Solved


def is_dense_tensor(value: object) -> bool:
    plain = isinstance(value, Tensor) and not hasattr(value, "placements")
    return plain and value.layout == torch.strided  # type: ignore[attr-defined]


def wants_gradient(operands: Iterable[object]) -> bool:
    tensors = (t for t in operands if isinstance(t, Tensor))
    return (torch.is_grad_enabled() and any(t.requires_grad for t in tensors)) or transformed()


@dataclass
class _Call:
    """What the forward finds out that is no tensor."""

    name: str
    solver: Callable[[Problem], Solved]
    eager_singular_values: bool
    singular_values: Callable[[], Tensor] | None = None
    smooth: bool = True
    full: bool = True
    dirty: bool = False  # rows of weight zero hold NaN or Inf
    traits: Traits = field(default_factory=Traits)


class _Solution(torch.autograd.Function):
    @staticmethod
    def forward(
        A: Tensor, b: Tensor, weights: Tensor | None, ridge: Tensor | None, call: _Call
    ) -> tuple[Tensor, ...]:
        solved = call.solver(Problem(A, b, weights, ridge, A.dtype, A.device))
        x, residuals, rank, sigma = solved.fields(A.shape[-2])
        if call.eager_singular_values:
            sigma.copy_(solved.singular_values())
        else:
            call.singular_values = solved.singular_values
        W, V, beyond, deficient = (t.clone() for t in solved.inverse())
        call.smooth, call.full = solved.smooth, residuals is solved.squares
        call.dirty = weights is not None and not math.isfinite(abs(A.sum() + b.sum()))
        call.traits = Traits.of(A, W, V, deficient)
        return x.clone(), solved.squares.clone(), sigma, rank, W, V, beyond, deficient

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        *operands, ctx.call = inputs
        x, _, sigma, rank, *state = output
        ctx.mark_non_differentiable(rank, *state)
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*operands, x, *state)
        ctx.save_for_forward(*operands, x, *state)
        ctx.sigma = sigma.shape, sigma.dtype

    @staticmethod
    def _recall(ctx: Any) -> tuple[Operator, Tensor, Tensor]:
        """H, x and the residual."""
        A, b, weights, ridge, x, *state = ctx.saved_tensors
        if not ctx.call.smooth:
            raise RuntimeError(
                f"{ctx.call.name} has no gradient here: rcond dropped a singular value, or "
                "rounding ruled out the solution of least norm; use a larger ridge instead, or "
                "rescale the columns"
            )
        if ctx.call.dirty:
            A, b = (torch.where(t.isfinite(), t, 0) for t in (A, b))
        return Operator(A, weights, ridge, tuple(state), ctx.call.traits), x, b - A @ x

    @staticmethod
    def backward(
        ctx: Any,
        x_bar: Tensor | None,
        squares_bar: Tensor | None,
        sigma_bar: Tensor | None,
        *_: None,
    ) -> tuple[Tensor | None, ...]:
        if sigma_bar is not None:
            raise refusal(f"the singular_values of {ctx.call.name}")
        if x_bar is None and squares_bar is None:
            return None, None, None, None, None
        H, x, r = _Solution._recall(ctx)
        of_A, of_b, of_weights, of_ridge, _ = ctx.needs_input_grad
        x_bar = torch.zeros_like(x) if x_bar is None else x_bar
        s = None if squares_bar is None else 2 * squares_bar.unsqueeze(-2)
        if s is not None and H.ridge is not None:
            x_bar = x_bar - s * H.penalised(x)  # since A^H W r = ridge x
        z = H.solve(x_bar)
        Az = H.A @ z
        p = Az if s is None else Az + s * r

        # The gradient of A is W (r z^H - p x^H), and more where the null space can turn.
        left, right = [r, -p], [z, x]
        if H.traits.deficient and of_A:
            left, right = [*left, H.A @ H.solve(x)], [*right, H.null_part(x_bar, z)]
        return (
            H.outer(left, right) if of_A else None,
            H.weighted(p) if of_b else None,
            (((Az + p) / 2).conj() * r).real.sum(-1) if of_weights else None,
            -(z.conj() * x).real.sum(-1) if of_ridge else None,
            None,
        )

    @staticmethod
    def jvp(
        ctx: Any,
        dA: Tensor | None,
        db: Tensor | None,
        dw: Tensor | None,
        dl: Tensor | None,
        _: None,
    ) -> tuple[Tensor | None, ...]:
        H, x, r = _Solution._recall(ctx)
        if ctx.call.dirty:
            dA, db = (t if t is None else torch.where(t.isfinite(), t, 0) for t in (dA, db))
        dr = total(torch.zeros_like(r), db, None if dA is None else -(dA @ x))
        pull = total(H.weighted(dr), None if dw is None else dw.unsqueeze(-1).to(x.dtype) * r)
        dx = H.solve(
            total(
                H.A.mH @ pull,
                None if dA is None else dA.mH @ H.weighted(r),
                None if dl is None else -dl.unsqueeze(-1).to(x.dtype) * x,
            )
        )
        if H.traits.deficient and dA is not None:
            turn = dA.mH @ H.weighted(H.A @ H.solve(x))
            dx = dx + H.null_part(turn, H.solve(turn))
        squares = (r.conj() * (pull + H.weighted(dr))).real.sum(-2)
        if H.ridge is not None:
            squares = squares - 2 * (H.penalised(x).conj() * dx).real.sum(-2)
        # A tangent cannot wait to be read before it is refused.
        sigma = torch.full(ctx.sigma[0], torch.nan, dtype=ctx.sigma[1], device=x.device)
        return dx, squares, sigma, None, None, None, None, None

    @staticmethod
    def vmap(info: Any, dims: Any, *args: Any) -> tuple[Any, int]:
        *operands, call = args
        return _Solution.apply(*leading(operands, dims, (2, 2, 1, 1)), call), 0


def differentiable(
    name: str, problem: Problem, solver: Callable[[Problem], Solved]
) -> tuple[tuple[Tensor, ...], Callable[[], Tensor] | None]:
    """The four fields of `solver(problem)`, and what fills the last if that is still to be done."""
    device = working_device(problem.device)
    A, b = (converted(a, problem.dtype, device) for a in problem[:2])
    call = _Call(name, solver, transformed() or device != problem.device)
    x, squares, sigma, rank, *_ = _Solution.apply(A, b, problem.weights, problem.ridge, call)
    # A copy, since the gradient needs x as it is, and the caller may change theirs.
    fields = x.clone(), squares if call.full else squares.new_empty(0), rank, sigma
    return tuple(t.to(problem.device) for t in fields), call.singular_values
