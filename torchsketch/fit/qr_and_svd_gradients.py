"""The gradients of a tall QR and SVD. They are made of torch's ops, and so have gradients too."""

from typing import Any

import torch
from torch import Tensor

from ..ops import substituted


class Factorisation(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, A: Tensor, factorise: Any, gradient: Any) -> tuple[Tensor, ...]:
        factors, ctx.gradient = [t if t._base is None else t.clone() for t in factorise()], gradient
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*factors)
        return tuple(factors)

    @staticmethod
    def backward(ctx: Any, *bars: Tensor | None) -> tuple[Tensor, None, None]:
        return ctx.gradient(*ctx.saved_tensors, *bars), None, None


def qr_gradient(Q: Tensor, R: Tensor, Q_bar: Tensor | None, R_bar: Tensor | None) -> Tensor:
    M = torch.zeros_like(R) if R_bar is None else R_bar @ R.mH
    M = M if Q_bar is None else M - Q.mH @ Q_bar
    B = Q @ (M.triu(1) + M.triu(1).mH + M.diagonal(0, -2, -1).real.diag_embed())
    return substituted(R.mH, B if Q_bar is None else B + Q_bar, upper=False, left=False)


def svd_gradient(U: Tensor, S: Tensor, Vh: Tensor, U_bar: Any, S_bar: Any, Vh_bar: Any) -> Tensor:
    M = torch.zeros_like(Vh) if S_bar is None else S_bar.diag_embed().to(Vh.dtype)
    if U_bar is None and Vh_bar is None:  # which holds at any rank
        return U @ (M @ Vh)
    along = torch.zeros_like(M) if U_bar is None else U.mH @ U_bar
    across = torch.zeros_like(M) if Vh_bar is None else Vh @ Vh_bar.mH
    of_U, of_V, row, column = along - along.mH, across - across.mH, S[..., None, :], S[..., None]
    if U.is_complex():
        phases = of_U.diagonal(0, -2, -1)
        if not torch.allclose(phases, -of_V.diagonal(0, -2, -1), rtol=1e-2, atol=1e-2):
            raise RuntimeError("the loss depends on the arbitrary phases of the singular vectors")
        M = M + (phases / (2 * S)).diag_embed()
    # In two factors, since the difference of the squares might leave the range.
    apart = ~torch.eye(S.shape[-1], dtype=torch.bool, device=S.device)
    turn = (of_U * row + column * of_V) / (row + column).where(apart, 1)
    M = M + turn * apart / (row - column).where(apart, 1)
    return U @ (M @ Vh) if U_bar is None else U @ ((M - along / row) @ Vh) + U_bar @ (Vh / column)
