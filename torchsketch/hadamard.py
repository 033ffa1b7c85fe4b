"""The differentiable fast Walsh-Hadamard transform."""

import torch
from torch import Tensor

from .ops.gradients import linear


def fwht(x: Tensor, dim: int = -1, scale: float = 1.0) -> Tensor:
    """The unnormalised Walsh-Hadamard transform along `dim`, in Sylvester order, times `scale`.

    The length along `dim` must be a power of two. The result is a new contiguous tensor with the
    shape and dtype of `x`. Half types are summed in float32. Results repeat bit for bit.

    Equivalent to `scale * x @ scipy.linalg.hadamard(x.shape[-1])` for `dim=-1`.
    """
    if not isinstance(x, Tensor):
        raise TypeError(f"x must be a torch.Tensor, not {type(x).__name__}")
    if x.is_complex():
        if not -x.ndim <= dim < x.ndim:
            raise ValueError(f"dim {dim} is out of range for a tensor of {x.ndim} dimensions")
        return torch.view_as_complex(
            fwht(torch.view_as_real(x.resolve_conj()), dim % x.ndim, scale)
        )

    def transform(t: Tensor) -> Tensor:
        return torch.ops.sketch.fwht.default(t, dim, scale)

    return linear(x, transform, transform)
