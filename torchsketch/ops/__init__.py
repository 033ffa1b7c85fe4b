"""Loads the binaries and completes `torch.ops.sketch`. Nothing in this package is public."""

from . import binaries, composite, cuda, plain, rules

__all__ = ["binaries", "composite", "cuda", "plain", "rules"]
