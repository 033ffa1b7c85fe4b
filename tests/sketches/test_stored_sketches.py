"""Sketches as modules, and what users have saved.

tests/data/format_1.pt was written once, by the release that defined format version 1, and must
never be written again. For each sketch it holds a state, a pickle and the matrix.
"""

import copy
import io
import pickle
from pathlib import Path

import pytest
import torch
from torch import nn

import torchsketch as ts

from ..support import assert_product, each_sketch, randn

KINDS = {
    "CountSketch": lambda seed: ts.CountSketch(150, 10, seed),
    "SparseSign": lambda seed: ts.SparseSign(150, 10, seed=seed),
    "GaussianSketch": lambda seed: ts.GaussianSketch(150, 10, seed),
    "SRHT": lambda seed: ts.SRHT(150, 10, seed),
    "count_gauss": lambda seed: ts.MultiSketch.count_gauss(150, 2, seed),
    "count_srht": lambda seed: ts.MultiSketch.count_srht(150, 9, seed),
}


@pytest.mark.parametrize("kind", KINDS)
def test_format_version_1(backend, kind):
    saved = torch.load(Path(__file__).parents[1] / "data" / "format_1.pt", weights_only=True)[kind]
    loaded = KINDS[kind](0)
    loaded.load_state_dict(saved["state"])
    for S in (loaded, pickle.loads(saved["pickle"].numpy().tobytes()), KINDS[kind](saved["seed"])):
        assert S.seed == saved["seed"]
        assert_product(
            S(torch.eye(150, dtype=torch.float64, device=backend)), saved["matrix"], terms=16
        )


@each_sketch
def test_a_sketch_survives_what_modules_go_through(device, make):
    S = make(64, 8, seed=2**64 - 1)
    expected, file = S.to_dense(), io.BytesIO()
    torch.save(S.state_dict(), file)
    loaded = make(64, 8)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    moved = (
        copy.deepcopy(S).half().to(device).to("meta").to_empty(device=device).type(torch.float16)
    )
    for other in (loaded, moved, pickle.loads(pickle.dumps(S))):
        assert other.seed == 2**64 - 1 and torch.equal(other.to_dense(), expected)


def test_inside_a_sequential(device):
    def build(seed):
        return nn.Sequential(nn.Linear(3, 5), ts.SRHT(20, 4, seed), nn.ReLU()).to(device).double()

    model, other, A = build(1), build(2), randn(20, 3, device=device)
    other.load_state_dict(model.state_dict())
    assert torch.equal(other(A), model(A))
    model(A).sum().backward()
    assert model[0].weight.grad.any()


def test_repr():
    assert repr(ts.CountSketch(9, 4, 7)) == "CountSketch(d=9, k=4, seed=7)"
    assert repr(ts.SparseSign(9, 4, 2)) == "SparseSign(d=9, k=4, nnz=2, seed=0)"
    assert "GaussianSketch(d=128, k=16, seed=0)" in repr(ts.MultiSketch.count_gauss(999, 3))


@pytest.mark.parametrize(
    "other", [ts.SparseSign(65, 8), ts.SparseSign(64, 9), ts.SparseSign(64, 8, 2), ts.SRHT(64, 8)]
)
def test_a_state_of_another_size_or_kind_is_refused(other):
    S = ts.SparseSign(64, 8, seed=5)
    with pytest.raises(ValueError, match=r"cannot load the state of .* into SparseSign\(d=64, k=8"):
        S.load_state_dict(other.state_dict())
    assert S.seed == 5


def test_an_unknown_version_or_a_cast_state_is_refused():
    S = ts.SRHT(64, 8)
    state, pickled = S.state_dict(), S.__getstate__()
    with pytest.raises(ValueError, match="int64"):
        S.load_state_dict({key: value.half() for key, value in state.items()})
    state["_extra_state"][0] = pickled["record"][0] = 2
    with pytest.raises(ValueError, match="format version 2"):
        S.load_state_dict(state)
    with pytest.raises(ValueError, match="format version 2"):
        S.__setstate__(pickled)


def test_the_public_names():
    assert set(ts.__all__) == {
        *("Sketch", "CountSketch", "SparseSign", "GaussianSketch", "SRHT", "MultiSketch", "fwht"),
        *("sketch_and_solve", "normal_equations", "rand_cholqr", "rand_cholqr_lstsq"),
        *("lstsq", "LstsqResult", "LstsqReport", "streaming", "distributed"),
        *("sketch_and_precondition", "qr", "svd", "leverage_scores"),
        *("lstsq_ex", "linalg", "truncated_svd", "pca", "ridge_cv"),
        *("Accumulator", "LinearFit", "RandomHadamard", "PCAResult", "RidgeCVResult", "SVDResult"),
        *("QRResult", "PivotedQRResult", "PivotedRResult"),
    }
