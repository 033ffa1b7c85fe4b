"""Compresses a layer to 90% of its energy, and rotates one before rounding it to 4 bits.

The weights are synthetic, with what trained ones have: a falling spectrum, and some large columns.
"""

import torch
from torch import Tensor

import torchsketch as ts

torch.manual_seed(0)
WIDTH = 768
x = torch.randn(1000, WIDTH)


def error(found: Tensor, expected: Tensor) -> float:
    return float((found - expected).norm() / expected.norm())


W = torch.randn(WIDTH, WIDTH) / torch.arange(1, WIDTH + 1) ** 0.7 @ torch.randn(WIDTH, WIDTH)
U, S, Vh = ts.truncated_svd(W, energy=0.9)
compressed = error(x @ Vh.T @ (U * S).T, x @ W.T)
share = (U.numel() + Vh.numel()) / W.numel()
print(f"90% of the energy: rank {len(S)}, {share:.0%} of the weights, error {compressed:.3f}")


def in_four_bits(W: Tensor) -> Tensor:
    """With a scale for each row."""
    step = W.abs().amax(1, keepdim=True) / 7
    return (W / step).round() * step


W = torch.randn(WIDTH, WIDTH)
W[:, ::100] *= 20
R = ts.RandomHadamard(WIDTH)
plain = error(x @ in_four_bits(W).T, x @ W.T)
rotated = error(x @ R.inverse(in_four_bits(R(W))).T, x @ W.T)
print(f"4 bits: error {plain:.3f} as it is, and {rotated:.3f} after a rotation")
