"""Least squares at full rank, for the inside of a compiled or captured training step."""

from typing import Any

from torch import Tensor

from ..fit.arguments import as_ridge
from ..fit.gradient_formulas import Data
from ..fit.without_waiting import solve_without_waiting
from ..inputs import home_device, is_dense_tensor, working_device, working_dtype
from ..rows import as_weights, is_vector


def lstsq_ex(
    A: Tensor, b: Tensor, *, ridge: Any = 0.0, weights: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The x of `lstsq` for dense tensors of full rank, tall or wide, and an int32 `info`.

    It never waits for the device and never raises for the values of its input, so it can be
    compiled, exported and captured in a CUDA graph. `info` has the shape of the batch, and is
    nonzero where x is not to be trusted. Its bits are 1 for lost rank, 2 for NaN or Inf in the data
    or a negative weight or ridge, and 4 for an x that is not finite.

    Equivalent to `torch.linalg.lstsq(A, b, driver="gels").solution`.
    """
    for name, t in (("A", A), ("b", b)):
        if not is_dense_tensor(t):
            raise TypeError(
                f"lstsq_ex needs {name} as a dense tensor, not this {type(t).__name__}; "
                "torchsketch.lstsq takes sparse matrices and other arrays"
            )
    vector, (d, n), home = is_vector(A, b), A.shape[-2:], home_device(A, b, weights)
    device, dtype = working_device(home), working_dtype(A, b)
    weights = None if weights is None else as_weights(weights, d, device)
    A, b = (t.to(device).to(dtype) for t in (A, b.unsqueeze(-1) if vector else b))
    x, info = solve_without_waiting(Data(A, b, weights, as_ridge(ridge, n, device)))
    return (x.squeeze(-1) if vector else x).to(home), info.to(home)
