"""Products with pinv(H) for H = A^H W A + ridge, differentiable to any order."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..ops.precision import no_autocast, product_dtype


def total(first: Tensor, *others: Tensor | None) -> Tensor:
    return sum((t for t in others if t is not None), first)


def leading(operands: Sequence[Any], dims: Sequence[Any], cores: Sequence[int]) -> list[Any]:
    """For a `vmap` rule: the mapped axis in front of all batch dimensions, which then broadcast."""
    moved = [
        t if t is None else t.unsqueeze(0) if dim is None else t.movedim(dim, 0)
        for t, dim in zip(operands, dims, strict=False)
    ]
    depth = max(t.ndim - core for t, core in zip(moved, cores, strict=True) if t is not None)
    return [
        t if t is None else t[(slice(None),) + (None,) * (depth + core - t.ndim)]
        for t, core in zip(moved, cores, strict=True)
    ]


@dataclass(frozen=True)
class Traits:
    """What may steer a branch, under `vmap` too."""

    deficient: bool = False  # some member is
    refines: bool = False  # products with A are accurate enough to improve on the factor

    @classmethod
    def of(cls, A: Tensor, W: Tensor, V: Tensor, deficient: Tensor) -> "Traits":
        refines = product_dtype(A) == A.dtype
        if A.dtype != W.dtype and W.numel():  # float32 products resolve less than W may
            sizes = torch.linalg.vector_norm(A, dim=-2).unsqueeze(-1)
            refines &= bool(torch.linalg.vector_norm(sizes * W, dim=(-2, -1)).max() < 1e4)
        return cls(V.shape[-1] > 0 and bool(deficient.any()), refines)


class Operator(NamedTuple):
    A: Tensor
    weights: Tensor | None
    ridge: Tensor | None
    state: tuple[Tensor, ...]  # the fields of an Inverse
    traits: Traits

    def weighted(self, t: Tensor) -> Tensor:
        return t if self.weights is None else (self.weights.unsqueeze(-1) * t).to(t.dtype)

    def penalised(self, v: Tensor) -> Tensor:
        assert self.ridge is not None
        return (self.ridge.unsqueeze(-1) * v).to(v.dtype)

    def times(self, v: Tensor) -> Tensor:
        product = self.A.mH @ self.weighted(self.A @ v)
        return product if self.ridge is None else product + self.penalised(v)

    def solve(self, v: Tensor) -> Tensor:
        return _Inverse.apply(self.A, self.weights, self.ridge, v, self.traits, *self.state)

    def roughly_solve(self, v: Tensor) -> Tensor:
        W, V, beyond, _ = self.state
        wide = v.to(W.dtype)
        z = W @ (W.mH @ wide)
        if V.shape[-1]:
            z = z + beyond[..., None, None] * (wide - V @ (V.mH @ wide))
        return z.to(v.dtype)

    def null_part(self, v: Tensor, z: Tensor) -> Tensor:
        """N v, given z = pinv(H) v. The value comes from V, and its derivative from v - H z."""
        _, V, _, deficient = self.state
        wide, formula = v.detach().to(V.dtype), v - self.times(z)
        value = (wide - V @ (V.mH @ wide)).to(v.dtype) + (formula - formula.detach())
        return value * deficient[..., None, None].to(v.dtype)

    def outer(self, left: list[Tensor], right: list[Tensor]) -> Tensor:
        """W times the sum of the products L R^H, in one product of the size of A."""
        L, R = (torch.cat(torch.broadcast_tensors(*side), dim=-1) for side in (left, right))
        L = self.weighted(L)
        if self.A.shape[:-2].numel() == 1 and L.ndim > 2:  # all members share A
            L, R = (t.expand(*L.shape[:-2], -1, -1).movedim(-2, 0).flatten(1) for t in (L, R))
            return (L @ R.mH).view(self.A.shape)
        return L @ R.mH

    def change(self, v: Tensor, dA: Tensor | None, dw: Tensor | None, dl: Tensor | None) -> Tensor:
        """dH v."""
        Av = self.A @ v
        return total(
            torch.zeros_like(v),
            None if dA is None else dA.mH @ self.weighted(Av) + self.A.mH @ self.weighted(dA @ v),
            None if dw is None else self.A.mH @ (dw.unsqueeze(-1).to(v.dtype) * Av),
            None if dl is None else dl.unsqueeze(-1).to(v.dtype) * v,
        )


class _Inverse(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(
        A: Tensor,
        weights: Tensor | None,
        ridge: Tensor | None,
        v: Tensor,
        traits: Traits,
        W: Tensor,
        V: Tensor,
        beyond: Tensor,
        deficient: Tensor,
    ) -> Tensor:
        H = Operator(A, weights, ridge, (W, V, beyond, deficient), traits)
        z = H.roughly_solve(v)
        with no_autocast(A.device):
            return z + H.roughly_solve(v - H.times(z)) if traits.refines else z

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        A, weights, ridge, v, ctx.traits, *state = inputs
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(A, weights, ridge, v, output, *state)
        ctx.save_for_forward(A, weights, ridge, v, output, *state)

    @staticmethod
    def backward(ctx: Any, z_bar: Tensor | None) -> tuple[Tensor | None, ...]:
        if z_bar is None:
            return (None,) * 9
        A, weights, ridge, v, z, *state = ctx.saved_tensors
        H = Operator(A, weights, ridge, tuple(state), ctx.traits)
        v_bar = H.solve(z_bar)
        # The gradient of H is the sum of the products L R^H.
        left, right = [-v_bar], [z]
        if H.traits.deficient:
            left += [H.solve(v_bar), H.null_part(z_bar, v_bar)]
            right += [H.null_part(v, z), H.solve(z)]
        L, R = (torch.cat(torch.broadcast_tensors(*side), dim=-1) for side in (left, right))
        AL, AR = A @ L, A @ R
        of_A, of_weights, of_ridge, *_ = ctx.needs_input_grad
        return (
            H.outer([AL, AR], [R, L]) if of_A else None,
            (AL.conj() * AR).real.sum(-1) if of_weights else None,
            (L.conj() * R).real.sum(-1) if of_ridge else None,
            v_bar,
            *(None,) * 5,
        )

    @staticmethod
    def jvp(ctx: Any, dA: Any, dw: Any, dl: Any, dv: Tensor | None, *_: None) -> Tensor:
        A, weights, ridge, v, z, *state = ctx.saved_tensors
        H = Operator(A, weights, ridge, tuple(state), ctx.traits)
        dz = H.solve(total(-H.change(z, dA, dw, dl), dv))
        if H.traits.deficient:
            turn = H.change(H.solve(z), dA, dw, dl)
            dz = dz + H.solve(H.solve(H.change(H.null_part(v, z), dA, dw, dl)))
            dz = dz + H.null_part(turn, H.solve(turn))
        return dz
