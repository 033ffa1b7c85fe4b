"""The Gaussian sketch."""

import torch
from torch import Tensor

from .arguments import check_fits
from .seeded import SeededSketch


class GaussianSketch(SeededSketch):
    """Independent N(0, 1/k) entries, generated a tile at a time and never held whole.

    The smallest k for a given distortion, on any matrix, at the cost of a dense product.
    `seed=None` draws a seed from torch's generator.
    """

    _kind = "GaussianSketch"

    def _product(self, A: Tensor, offset: int) -> Tensor:
        check_fits("the sketch", self._k * max(A.shape[1], 16), A.dtype, A.device)
        return torch.ops.sketch._gaussian(A, self._k, self._key, offset)

    def _adjoint_product(self, Y: Tensor, offset: int, rows: int) -> Tensor:
        return torch.ops.sketch._gaussian_adjoint(Y, rows, self._key, offset)

    def _dense(self, like: Tensor) -> Tensor:
        normals = torch.ops.sketch._gaussian_tile(like, self._k, self._d, self._key, 0)
        return normals.mul_(self._k**-0.5)
