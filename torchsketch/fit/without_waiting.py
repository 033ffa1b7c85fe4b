"""A solve at full rank whose steps follow from the shapes alone, so that it never waits.

It is one op, which torch can compile, export, map and differentiate.
"""

import math
from typing import Any

import torch
from torch import Tensor

from .. import ops
from ..factors.factor import growth_of, norms
from ..factors.fold import Triangle, by_lapack, in_units
from ..factors.pilot import DEFAULT_NNZ, default_size, good_growth
from ..factors.rank import rank_cutoff
from ..rows import Block, tall_product
from ..sketches import SparseSign
from .by_fold import fold_rule
from .gradient_closed_form import closed_form
from .gradient_formulas import Basis, Data, change, formula
from .gradients import by_formula
from .problem import CORES, Problem, unflattened
from .wide import sorted_qr

# With fewer rows than this many sketches have, Householder's method is as fast.
_SKETCHED_HEIGHT = 4
# The later ones make up for the rounding that a large column of a wide A leaves in small ones.
_WIDE_STEPS = 3


def _solve_rows(block: Block, ridge: Tensor | None, dual: bool) -> tuple[Tensor, ...]:
    """x, its flags, R and the roots of the units. With `dual`, R is that of A^H."""
    A, (d, n), m = block.A, block.A.shape[-2:], block.b.shape[-1]
    most = 1 / rank_cutoff(n, A.dtype if ridge is None else torch.float64)
    if not dual and ops.can_fold(n, m, A.dtype, A.device):
        rule = most, *fold_rule(d, n, A.dtype, False)
        T, roots, x, _, flags = ops.fold_solve(*block[1:], ridge, rule)
        return x, flags & (ops.DOUBTFUL | ops.NOT_FINITE | ops.OVERFLOW), T[..., :n, :n], roots
    with ops.no_autocast(A.device):
        x, R, roots, growth = (_wide if dual else _tall)(block, ridge)
    x = x.to(A.dtype).contiguous()
    flags = ops.DOUBTFUL * (~(growth <= most)).int()
    flags.add_(roots.amax(-1) == math.inf, alpha=ops.NOT_FINITE)
    return x, flags.add_((x * 0).sum((-2, -1)).isnan(), alpha=ops.OVERFLOW), R, roots


def _tall(block: Block, ridge: Tensor | None) -> tuple[Tensor, ...]:
    (_, A, b, weights), n = block, block.A.shape[-1]
    if ridge is not None:  # its rows come first, as in the fold
        identity = torch.eye(n, dtype=A.dtype, device=A.device).expand(*A.shape[:-2], n, n)
        weights = ridge.new_ones(A.shape[:-1]) if weights is None else weights
        A, b = torch.cat([identity, A], -2), torch.nn.functional.pad(b, (0, 0, n, 0))
        weights = torch.cat([ridge, weights], -1)
    joined, roots = in_units(Block(0, A, b, weights), may_look=False)
    d, k = joined.shape[-2], default_size(n)
    sketched = d >= _SKETCHED_HEIGHT * k
    small = Triangle(
        by_lapack(SparseSign(d, k, DEFAULT_NNZ)(joined) if sketched else joined, n), roots, n
    )
    R, z = small.R, small.z
    if not sketched:
        return small.given(ops.substituted(R, z)), R, roots, growth_of(R, norms(R))
    Q = ops.substituted(
        R, joined[..., :n], left=False
    )  # for Cholesky QR, from the sketched solution
    second, failed = torch.linalg.cholesky_ex(tall_product(Q, Q), upper=True)
    y = ops.substituted(second.mH, tall_product(Q, joined[..., n:] - Q @ z), upper=False)
    x, R = small.given(ops.substituted(R, z + ops.substituted(second, y))), second @ R
    holds = (failed == 0) & (growth_of(second, norms(second)) <= good_growth(n))
    return x, R, roots, growth_of(R, norms(R)).where(holds, math.inf)


def _wide(block: Block, ridge: Tensor | None) -> tuple[Tensor, ...]:
    """The shortest [x; s] with A x + sqrt(ridge) s = b, by the QR of the adjoint."""
    (d, n), (_, M, b, _) = block.A.shape[-2:], block.weighted(ops.wide_dtype(block.A.dtype))
    M = M if ridge is None else torch.cat([M, torch.diag_embed(ridge[..., :d].sqrt())], -1)
    M, roots = in_units(Block(0, M.mH, M.mH[..., :0]), may_look=False)
    times_Q, R = sorted_qr(M)
    x, side = M.new_zeros(*M.shape[:-1], b.shape[-1]), b / roots.unsqueeze(-1) / roots.unsqueeze(-1)
    for _ in range(_WIDE_STEPS):
        x += times_Q(ops.substituted(R.mH, side - M.mH @ x, upper=False))
    return (x[..., :n, :], R, roots.where(b.isfinite().all(-1), math.inf), growth_of(R, norms(R)))


def _is_dual(A: Tensor, ridge: Tensor | None) -> bool:
    return A.shape[-2] < A.shape[-1] and (ridge is None or ridge.shape[-1] == 1)


def _fake(A: Tensor, b: Tensor, weights: Tensor | None, ridge: Tensor | None) -> tuple[Tensor, ...]:
    shapes = Problem(A, b, weights, ridge, A.dtype, A.device).batch_shapes()
    batch, (d, n), m = torch.broadcast_shapes(*shapes), A.shape[-2:], b.shape[-1]
    order, columns = (d, d) if _is_dual(A, ridge) else (n, n + m)
    return (
        A.new_empty(*batch, n, m),
        A.new_empty(batch, dtype=torch.int32),
        A.new_empty(*batch, order, order, dtype=ops.wide_dtype(A.dtype)),
        A.new_empty(*batch, columns, dtype=torch.float64),
    )


def _solve(A: Tensor, b: Tensor, weights: Any, ridge: Any) -> tuple[Tensor, ...]:
    problem, dual = Problem(A, b, weights, ridge, A.dtype, A.device), _is_dual(A, ridge)
    if not math.prod(batch := problem.batch()) * A.shape[-1] or (dual and not A.shape[-2]):
        x, info, R, roots = (t.zero_() for t in _fake(A, b, weights, ridge))
        return x, info, R, roots + 1
    found = _solve_rows((rows := problem.rows()).whole(), rows.ridge, dual)
    return unflattened(tuple(t.contiguous() for t in found), batch)


def _keep(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    ctx.mark_non_differentiable(*output[1:])
    ctx.save_for_backward(*inputs, output[0], *output[2:])


def _backward(ctx: Any, x_bar: Tensor, *_: object) -> tuple[Tensor | None, ...]:
    *saved, x, R, roots = ctx.saved_tensors
    if torch.is_grad_enabled():
        return by_formula(saved, ctx.needs_input_grad, (x_bar, None), Basis(R, roots))
    return closed_form(Data(*saved), Basis(R, roots), x, ctx.needs_input_grad, (x_bar, None))


def _mapped(info: Any, dims: Any, *data: Any) -> tuple[Any, tuple[int, ...]]:
    return torch.ops.sketch._solve(*ops.leading(data, dims, CORES)), (0,) * 4


ops.library.define(
    "_solve(Tensor A, Tensor b, Tensor? weights, Tensor? ridge) -> (Tensor, Tensor, Tensor, Tensor)"
)
ops.library.impl("_solve", _solve, "CompositeExplicitAutograd")
torch.library.register_fake("sketch::_solve", _fake, lib=ops.library)
torch.library.register_autograd("sketch::_solve", _backward, setup_context=_keep, lib=ops.library)
torch.library.register_vmap("sketch::_solve", _mapped, lib=ops.library)


def solve_without_waiting(data: Data) -> tuple[Tensor, Tensor]:
    """x and its info."""
    if (data.A.shape[-2] >= data.A.shape[-1] > 0 and not ops.transformed()) or not ops.is_followed(
        data
    ):
        return torch.ops.sketch._solve(*data)[:2]
    x, info, R, roots = torch.ops.sketch._solve(*(t if t is None else t.detach() for t in data))
    exact = formula(data, Basis(R, roots, _is_dual(data.A, data.ridge)))[0]
    return x + change(exact).to(x.dtype), info
