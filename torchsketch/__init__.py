"""Random sketching and tall least squares for PyTorch.

The names in `__all__`, and `countsketch` and `fwht` under `torch.ops.sketch`, are the public
interface.
"""

import torch

from . import distributed, linalg, streaming
from .hadamard import fwht
from .models.accumulator import Accumulator
from .models.linear_fit import LinearFit
from .models.pca import PCAResult, pca
from .models.ridge_cv import RidgeCVResult, ridge_cv
from .models.truncated_svd import truncated_svd
from .rotation import RandomHadamard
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
from .solvers.qr import PivotedQRResult, PivotedRResult, QRResult
from .solvers.solve import LstsqReport, LstsqResult
from .solvers.svd import SVDResult

__version__ = "0.3.0"

__all__ = [
    "SRHT",
    "Accumulator",
    "CountSketch",
    "GaussianSketch",
    "LinearFit",
    "LstsqReport",
    "LstsqResult",
    "MultiSketch",
    "PCAResult",
    "PivotedQRResult",
    "PivotedRResult",
    "QRResult",
    "RandomHadamard",
    "RidgeCVResult",
    "SVDResult",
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

# These hold only tensors and plain values, so `torch.load` may open them with `weights_only=True`.
torch.serialization.add_safe_globals(
    [
        LinearFit,
        LstsqReport,
        LstsqResult,
        PCAResult,
        PivotedQRResult,
        PivotedRResult,
        QRResult,
        RidgeCVResult,
        SVDResult,
    ]
)
