"""Least-squares solvers: sums over row blocks, then small dense algebra in float64."""

from .lstsq import lstsq
from .normal_equations import normal_equations
from .rand_cholqr import rand_cholqr, rand_cholqr_lstsq
from .sketch_and_solve import sketch_and_solve

__all__ = ["lstsq", "normal_equations", "rand_cholqr", "rand_cholqr_lstsq", "sketch_and_solve"]
