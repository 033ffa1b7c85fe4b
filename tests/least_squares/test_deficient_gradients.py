"""A fit that drops directions has one derivative in every mode, and it is that of differences."""

import os

import numpy as np
import pytest
import torch

import torchsketch as ts

from ..support import randn

DRAWS = int(os.environ.get("TORCHSKETCH_DRAWS", "120"))


def derivatives(f, A, change):
    """Along the change: by a plain backward, with a graph, by `func.grad` and in forward mode."""
    leaf = A.clone().requires_grad_()
    gradients = (
        torch.autograd.grad(f(leaf), leaf)[0],
        torch.autograd.grad(f(leaf), leaf, create_graph=True)[0].detach(),
        torch.func.grad(f)(A),
    )
    found = [float((gradient * change).sum()) for gradient in gradients]
    size = float((gradients[0] * change).abs().sum())
    return np.array([*found, float(torch.func.jvp(f, (A,), (change,))[1])]), size


def by_differences(f, A, change, step):
    return float(f(A + step * change) - f(A - step * change)) / (2 * step)


def test_an_intercept_beside_dummies(device):
    A = torch.cat([torch.ones(60, 1), torch.eye(3)[torch.arange(60) ** 2 % 7 % 3]], 1).double()
    A, b = A.to(device), randn(60, device=device) + 1
    change = randn(60, 4, device=device)

    def f(A):
        return ts.lstsq(A, b, 1e-4).solution.square().sum()

    found, _ = derivatives(f, A, change)
    np.testing.assert_allclose(found, by_differences(f, A, change, 1e-6), rtol=1e-6)


def check(seed, device):
    random = np.random.default_rng(seed)
    n = int(random.integers(3, 8))
    d = int(random.choice([n - 1, n, 3 * n, 200]))
    rank = int(random.integers(1, min(d, n)))
    A = random.normal(size=(d, rank)) @ random.normal(size=(rank, n))
    if random.random() < 0.3:
        A = np.column_stack([np.ones(d), np.eye(n - 1)[random.integers(n - 1, size=d)]])
    A = A * 10 ** random.uniform(-0.5, 0.5, n)
    weights = random.uniform(0.5, 2, d) if random.random() < 0.4 else np.ones(d)
    sigma = np.linalg.svd(A * weights[:, None] ** 0.5, compute_uv=False)
    least = sigma[sigma > 1e-12 * sigma[0]][-1]
    rcond = None if random.random() < 0.3 else 0.1 * least / sigma[0]
    if rcond is not None and random.random() < 0.5:  # what is dropped is more than rounding
        A = A + 1e-3 * least * random.normal(size=(d, n)) / (d * n) ** 0.5
    A, b, c, change, weights = (
        torch.from_numpy(t).to(device)
        for t in (A, *(random.normal(size=shape) for shape in (d, n, (d, n))), weights)
    )

    def f(A):
        x = ts.lstsq(A, b, rcond, weights=weights).solution
        return x @ c + x.square().sum()

    found, size = derivatives(f, A, change)
    assert np.ptp(found) <= 1e-9 * size
    if rcond is not None:
        assert abs(found[0] - by_differences(f, A, change, 1e-6 * least)) <= 1e-5 * size


@pytest.mark.parametrize("part", range(2))
def test_drawn_fits(device, part):
    for seed in range(part, DRAWS // (1 if device.type == "cpu" else 4), 2):
        try:
            check(seed, device)
        except AssertionError as failure:
            raise AssertionError(f"seed {seed}") from failure
