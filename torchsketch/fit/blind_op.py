"""The solve that never waits, as one op that torch can compile, export, map and differentiate."""

import math
from typing import Any

import torch
from torch import Tensor

from ..ops.binaries import library
from ..ops.factorise import DOUBTFUL, NOT_FINITE, OVERFLOW
from ..ops.gradients import leading, transformed
from ..ops.precision import no_autocast, wide_dtype
from ..rows.scaling import unit_ratios
from .blind import solve_blind
from .formulas import Data, change, formula
from .gradients import by_formula, closed_form
from .solved import Solved

_CORES = (2, 2, 1, 1)


def _is_dual(A: Tensor, ridge: Tensor | None) -> bool:
    return A.shape[-2] < A.shape[-1] and (ridge is None or ridge.shape[-1] == 1)


def _batch(*data: Tensor | None) -> torch.Size:
    pairs = zip(data, _CORES, strict=True)
    shapes = [t.shape[:-core] for t, core in pairs if t is not None]
    try:
        return torch.broadcast_shapes(*shapes) if any(shapes) else shapes[0]
    except RuntimeError:
        text = " and ".join(str(tuple(t.shape)) for t in data if t is not None)
        raise ValueError(f"the batch dimensions of the shapes {text} do not broadcast") from None


def _fake(A: Tensor, b: Tensor, weights: Tensor | None, ridge: Tensor | None) -> tuple[Tensor, ...]:
    batch, (d, n), m = _batch(A, b, weights, ridge), A.shape[-2:], b.shape[-1]
    order, columns = (d, d) if _is_dual(A, ridge) else (n, n + m)
    return (
        A.new_empty(*batch, n, m),
        A.new_empty(batch, dtype=torch.int32),
        A.new_empty(*batch, order, order, dtype=wide_dtype(A.dtype)),
        A.new_empty(*batch, columns, dtype=torch.float64),
    )


def _solve(
    A: Tensor, b: Tensor, weights: Tensor | None, ridge: Tensor | None
) -> tuple[Tensor, ...]:
    batch, (d, n), dual = _batch(A, b, weights, ridge), A.shape[-2:], _is_dual(A, ridge)
    if not math.prod(batch) * n or (dual and not d):
        x, info, R, roots = (t.zero_() for t in _fake(A, b, weights, ridge))
        return x, info, R, roots + 1

    def flat(t: Any, *core: int) -> Any:
        return t if t is None or not batch else t.expand(*batch, *core).flatten(0, len(batch) - 1)

    ridge = None if ridge is None else ridge.expand(*ridge.shape[:-1], n)
    data = flat(A, d, n), flat(b, d, b.shape[-1]), flat(weights, d), flat(ridge, n)
    x, flags, R, roots = solve_blind(*data, dual)
    found = x, flags & (DOUBTFUL | NOT_FINITE | OVERFLOW), R.contiguous(), roots.contiguous()
    return tuple(t.unflatten(0, batch) for t in found) if len(batch) > 1 else found


def _solved(x: Tensor, R: Tensor, roots: Tensor) -> Solved:
    n = x.shape[-2]
    return Solved(x, x, R, None, (roots[..., :n], roots[..., n:]))


def _keep(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    ctx.mark_non_differentiable(*output[1:])
    ctx.save_for_backward(*inputs, output[0], *output[2:])


def _backward(ctx: Any, x_bar: Tensor, *_: object) -> tuple[Tensor | None, ...]:
    *saved, x, R, roots = ctx.saved_tensors
    wanted, solved = ctx.needs_input_grad, _solved(x.detach(), R, roots)
    if torch.is_grad_enabled():
        return by_formula(saved, wanted, (x_bar, None), solved, False, True)
    assert solved.roots is not None
    (of_A, of_b), ratios = solved.roots, unit_ratios(*solved.roots)
    with no_autocast(x.device):
        data = Data(*saved).cleaned(R.dtype).in_units(of_A, of_b)
        x, x_bar = x / ratios / ratios, x_bar * ratios * ratios
        found = closed_form(data, R, x, R.dtype, wanted, x_bar, None)
    back = of_A.unsqueeze(-2), of_b.unsqueeze(-2), 1, of_A * of_A
    return tuple(
        g if g is None else (g / root / root).sum_to_size(t.shape).to(t.dtype)
        for g, root, t in zip(found, back, saved, strict=True)
    )


def _mapped(info: Any, dims: Any, *data: Any) -> tuple[Any, tuple[int, ...]]:
    return torch.ops.sketch._solve(*leading(data, dims, _CORES)), (0,) * 4


library.define(
    "_solve(Tensor A, Tensor b, Tensor? weights, Tensor? ridge) -> (Tensor, Tensor, Tensor, Tensor)"
)
library.impl("_solve", _solve, "CompositeExplicitAutograd")
torch.library.register_fake("sketch::_solve", _fake, lib=library)
torch.library.register_autograd("sketch::_solve", _backward, setup_context=_keep, lib=library)
torch.library.register_vmap("sketch::_solve", _mapped, lib=library)


def solve_without_waiting(data: Data, followed: bool) -> tuple[Tensor, Tensor]:
    """x and its info. `followed` says that a derivative may be taken."""
    closed = data.A.shape[-2] >= data.A.shape[-1] > 0 and not transformed()
    if closed or not followed:
        return torch.ops.sketch._solve(*data)[:2]
    x, info, R, roots = torch.ops.sketch._solve(*(t if t is None else t.detach() for t in data))
    exact = formula(data, _solved(x, R, roots), False, True, _is_dual(data.A, data.ridge))[0]
    return x + change(exact).to(x.dtype), info
