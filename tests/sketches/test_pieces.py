"""Dicts, lists and tuples of tensors, which stand for their flattened pieces side by side."""

import pytest
import torch
from torch.utils import _pytree as pytree

import torchsketch as ts

from ..support import assert_product, each_sketch, randn


def tree(device="cpu", dtypes=(torch.float32,) * 3, height=3):
    a, b, c = (lambda *shape, t=t: randn(height, *shape, dtype=t, device=device) for t in dtypes)
    return {"w": a(19, 111), "layers": [b(7), (c(0), a(), b(5, 2, 13))], "z": {"bias": c(989)}}


def joined(pieces):
    leaves = pytree.tree_leaves(pieces)
    return torch.cat(
        [
            t.reshape(len(t), t[0].numel()).to(torch.cdouble if t.is_complex() else torch.double)
            for t in leaves
        ],
        1,
    )


D = joined(tree()).shape[1]


@each_sketch
@pytest.mark.parametrize(
    ("dtypes", "dtype"),
    [
        ((torch.float32,) * 3, torch.float32),
        ((torch.bfloat16,) * 3, torch.bfloat16),
        ((torch.float16, torch.float32, torch.bfloat16), torch.float32),
        ((torch.float32, torch.float64, torch.float16), torch.float64),
        ((torch.complex64, torch.float32, torch.float32), torch.complex64),
    ],
    ids=str,
)
def test_as_if_joined(backend, make, dtypes, dtype):
    S, pieces = make(D, 24), tree(backend, dtypes)
    Y, X = S(pieces, dim=-1), joined(pieces).cpu()
    assert Y.dtype == dtype and Y.is_contiguous()
    assert_product(Y, X @ S.to_dense(X.dtype).T, terms=D)
    back = S.adjoint(Y[:2], dim=-1, like=pieces)
    assert pytree.tree_structure(back) == pytree.tree_structure(pieces)
    assert back["w"].shape == (2, 19, 111) and back["w"].dtype == dtypes[0]
    assert_product(
        back["w"].flatten(1), (Y[:2].cpu().to(X.dtype) @ S.to_dense(X.dtype))[:, : 19 * 111]
    )


@pytest.mark.parametrize("height", [1, 16, 70])
@pytest.mark.parametrize("k", [64, 40_000])
def test_large_and_strided_pieces(cpu_path, height, k):
    pieces = [torch.randn(height, size) for size in (30_001, 3, 70_000, 64)]
    pieces[1:3] = pieces[2].T.contiguous().T, pieces[0][:, ::2]
    for given in (pieces, [*pieces, torch.randn(height, 5, 9).mT]):
        X = joined(given)
        S = ts.SparseSign(X.shape[1], k, nnz=2)
        assert_product(S(given, dim=-1), S(X.T.contiguous()).T, terms=X.shape[1])
        torch.testing.assert_close(
            joined(S.adjoint(X[:, :k], dim=-1, like=given)).float(),
            S.adjoint(X[:, :k], dim=-1).float(),
        )


@each_sketch
def test_gradients_vmap_and_compile(device, make):
    S, pieces = make(D, 8), tree(device)
    expected = S(pieces, dim=-1)

    def f(pieces):
        return S(pieces, dim=-1)

    def there_and_back(pieces):
        return S.adjoint(f(pieces), dim=-1, like=pieces)

    both = pytree.tree_map(lambda t: torch.stack([t, 2 * t]), pieces)
    assert_product(torch.vmap(f)(both)[1], 2 * expected, terms=D)
    compiled = torch.compile(there_and_back, fullgraph=True, backend="aot_eager")
    assert_product(joined(compiled(pieces)).float(), joined(there_and_back(pieces)), terms=D)
    found = torch.func.grad(lambda pieces: f(pieces).square().sum() / 2)(pieces)
    assert_product(joined(found).float(), joined(there_and_back(pieces)), terms=D)
    pieces["w"].requires_grad_()
    assert_product(
        torch.autograd.grad(f(pieces).square().sum() / 2, pieces["w"])[0], found["w"], terms=D
    )


def test_lists_of_numbers_and_of_rows_are_still_arrays():
    S, X = ts.CountSketch(5, 3), randn(4, 5)
    for rows in (X.tolist(), list(X)):
        assert torch.equal(S(rows, dim=-1), S(X, dim=-1))
    assert_product(S([X[:, :2]], dim=-1, offset=0) + S([X[:, 2:]], dim=-1, offset=2), S(X, dim=-1))


def test_bad_pieces_are_named():
    S, pieces = ts.CountSketch(D, 8), tree()
    for given, kind, message in [
        (pieces | {"z": {"bias": None}}, TypeError, r"\['z'\]\['bias'\] is None"),
        ([None, pieces["w"]], TypeError, r"\[0\] is None"),
        (pieces | {"z": []}, ValueError, f"d = {D} entries, but the pieces end at {D - 989}"),
        (pieces | {"w": pieces["w"][1:]}, ValueError, "share their first axis"),
        ({}, ValueError, "no pieces"),
    ]:
        with pytest.raises(kind, match=message):
            S(given, dim=-1)
    with pytest.raises(ValueError, match="dim=-1"):
        S(pieces)
    with pytest.raises(ValueError, match="B x k"):
        S.adjoint(torch.ones(8), like=pieces)


def test_a_square_list_of_rows_is_an_array():
    X, S = randn(6, 6), ts.CountSketch(6, 3)
    torch.testing.assert_close(S(list(X), dim=-1), X @ S.to_dense().to(X).T)
