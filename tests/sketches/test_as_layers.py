"""Sketches along the last axis, which is where a layer works."""

import pickle

import pytest
import torch
from torch import nn

import torchsketch as ts

from ..support import assert_product, each_float, each_sketch, randn

LAYERS = {
    "CountSketch": lambda d, k: ts.CountSketch(d, k, dim=-1),
    "SparseSign": lambda d, k: ts.SparseSign(d, k, nnz=3, dim=-1),
    "GaussianSketch": lambda d, k: ts.GaussianSketch(d, k, dim=-1),
    "SRHT": lambda d, k: ts.SRHT(d, k, dim=-1),
    "MultiSketch": lambda d, k: ts.MultiSketch(ts.CountSketch(d, 40), ts.SRHT(40, k), dim=-1),
    "count_gauss": lambda d, k: ts.MultiSketch.count_gauss(d, k // 2, dim=-1),
    "count_srht": lambda d, k: ts.MultiSketch.count_srht(d, k // 2, dim=-1),
}
each_layer = pytest.mark.parametrize("layer", LAYERS.values(), ids=LAYERS)


@each_layer
@pytest.mark.parametrize("batch", [(), (5,), (48,), (3, 48)], ids=str)
def test_a_layer_never_mixes_samples(device, layer, batch):
    S = layer(48, 16)
    model, M = nn.Sequential(nn.Identity(), S), S.to_dense(device=device)
    x = randn(*batch, 48, device=device).requires_grad_()
    y = model(x)
    torch.testing.assert_close(y, x @ M.T)
    torch.testing.assert_close(torch.autograd.grad(y, x, y)[0], y @ M)
    torch.testing.assert_close(S.adjoint(y), y @ M)


@each_layer
def test_the_product_and_the_state_do_not_change(layer):
    S, A = layer(48, 16), randn(48, 48)
    torch.testing.assert_close(S @ A, S.to_dense() @ A)
    torch.testing.assert_close(S(A, dim=0), S @ A)
    torch.testing.assert_close(pickle.loads(pickle.dumps(S))(A), A @ S.to_dense().T)
    states = (ts.SRHT(48, 16, dim=dim).state_dict() for dim in (None, -1))
    torch.testing.assert_close(*states)


@each_sketch
@each_float
@pytest.mark.parametrize(("rows", "d", "k"), [(16, 5, 3), (37, 1000, 33), (70, 9001, 256)])
def test_many_rows(backend, make, dtype, rows, d, k):
    S, x = make(d, k), randn(rows, d + 3, dtype=dtype, device=backend)[:, 3:]
    assert_product(S(x, dim=-1), x.cpu().double() @ S.to_dense().T, d)


@each_layer
def test_vmap_compile_and_export(device, layer):
    torch.compiler.reset()
    S, x = layer(48, 16), randn(3, 20, 48, device=device)
    expected = x @ S.to_dense(device=device).T
    torch.testing.assert_close(torch.vmap(S.forward)(x), expected)
    torch.testing.assert_close(torch.compile(S, fullgraph=True, backend="aot_eager")(x), expected)
    program = torch.export.export(S, (x,), dynamic_shapes=({0: torch.export.Dim.DYNAMIC},))
    torch.testing.assert_close(program.module()(x[:2]), expected[:2])


def test_the_error_for_a_wrong_axis_names_the_right_one():
    with pytest.raises(ValueError, match="pass dim=-1 to the call or the constructor"):
        ts.SparseSign(48, 16)(randn(5, 48))
    with pytest.raises(TypeError, match="dim"):
        ts.SparseSign(48, 16, dim="last")


@each_sketch
def test_the_adjoint_of_no_columns_is_empty_at_once(device, make):
    assert make(2**40, 64).adjoint(torch.ones(64, 0, device=device)).shape == (2**40, 0)
