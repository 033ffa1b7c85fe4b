"""Random linear maps from d rows to k, one kind a file."""

from .arguments import check_fits, resolve_seed
from .base import Sketch
from .gaussian import GaussianSketch
from .multi import MultiSketch
from .sparse_sign import CountSketch, SparseSign
from .srht import SRHT

__all__ = ["SRHT", "CountSketch", "GaussianSketch", "MultiSketch", "Sketch", "SparseSign"]
