"""Least squares at full rank, for the inside of a compiled or captured training step."""

from typing import Any

import torch
from torch import Tensor

from ..inputs import home_device, is_dense_tensor, working_device, working_dtype
from ..least_squares.gradients.data import Data
from ..least_squares.solve_op import solve_by_op
from ..rows import as_ridge, as_weights, is_vector


def lstsq_ex(
    A: Tensor, b: Tensor, *, ridge: Any = 0.0, weights: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The x of `lstsq` for dense tensors of full rank, tall or wide, and an int32 `info`.

    It never waits for the device and never raises for the values of its input, so it can be
    compiled, exported and captured in a CUDA graph. `info` has the shape of the batch, and is
    nonzero where x is not to be trusted. Its bits are 1 wherever `lstsq` would cut the rank or is
    near to that, 2 for NaN or Inf in the data or a negative weight or ridge, and 4 for an x that is
    not finite.

    Equivalent to `torch.linalg.lstsq(A, b, driver="gels").solution`.
    """
    for name, t in (("A", A), ("b", b)):
        if not is_dense_tensor(t):
            raise TypeError(
                f"lstsq_ex needs {name} as a dense tensor, not this {type(t).__name__}; "
                "torchsketch.lstsq takes sparse matrices and other arrays"
            )
    b_is_vector = is_vector(A, b)
    d, n = A.shape[-2:]
    home = home_device(A, b, weights)
    device = working_device(home)
    dtype = working_dtype(A, b)
    data = Data(
        A=A.to(device) if dtype == torch.float32 else A.to(device).to(dtype),
        b=(b.unsqueeze(-1) if b_is_vector else b).to(device).to(dtype),
        weights=as_weights(weights, d, device),
        ridge=as_ridge(ridge, n, device),
    )
    x, info = solve_by_op(data)
    return (x.squeeze(-1) if b_is_vector else x).to(home), info.to(home)
