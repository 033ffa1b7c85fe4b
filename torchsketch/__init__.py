"""Random sketching and tall least squares for PyTorch.

The names in `__all__`, and `countsketch` and `fwht` under `torch.ops.sketch`, are the public
interface.
"""

from . import distributed, linalg, streaming
from .hadamard import fwht
from .models.pca import pca
from .models.ridge_cv import ridge_cv
from .models.truncated_svd import truncated_svd
from .sketches import SRHT, CountSketch, GaussianSketch, MultiSketch, Sketch, SparseSign
from .solvers import (
    leverage_scores,
    lstsq,
    lstsq_ex,
    normal_equations,
    qr,
    rand_cholqr,
    rand_cholqr_lstsq,
    sketch_and_precondition,
    sketch_and_solve,
    svd,
)
from .solvers.solve import LstsqReport, LstsqResult

__version__ = "0.2.0"

__all__ = [
    "SRHT",
    "CountSketch",
    "GaussianSketch",
    "LstsqReport",
    "LstsqResult",
    "MultiSketch",
    "Sketch",
    "SparseSign",
    "distributed",
    "fwht",
    "leverage_scores",
    "linalg",
    "lstsq",
    "lstsq_ex",
    "normal_equations",
    "pca",
    "qr",
    "rand_cholqr",
    "rand_cholqr_lstsq",
    "ridge_cv",
    "sketch_and_precondition",
    "sketch_and_solve",
    "streaming",
    "svd",
    "truncated_svd",
]
