"""Trains a network whose last layer is a ridge regression, solved in closed form for each batch."""

import torch
from torch import Tensor, nn

import torchsketch as ts

torch.manual_seed(0)
features = nn.Sequential(nn.Linear(4, 32), nn.Tanh(), nn.Linear(32, 16), nn.Tanh())
log_ridge = nn.Parameter(torch.zeros(()))
optimiser = torch.optim.Adam([*features.parameters(), log_ridge], lr=0.02)


def held_out_error() -> Tensor:
    """Fits the head to one half of a fresh batch, and scores it on the other."""
    X = torch.randn(1024, 4)
    y = (2 * X[:, 0]).sin() + X[:, 1] * X[:, 2]
    (A, A_test), (b, b_test) = features(X).chunk(2), y.chunk(2)
    head = ts.lstsq(A, b, ridge=log_ridge.exp()).solution
    return (A_test @ head - b_test).square().mean()


before = held_out_error().item()
for _ in range(200):
    optimiser.zero_grad()
    held_out_error().backward()
    optimiser.step()
after = held_out_error().item()
print(f"held-out error {before:.3f} -> {after:.3f}, with a learnt ridge of {log_ridge.exp():.3f}")
