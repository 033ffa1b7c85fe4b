"""The inverse of `fwht`, and `RandomHadamard`, against dense matrices."""

import hashlib
import io
import pickle

import numpy as np
import pytest
import torch

import torchsketch as ts

from ..support import assert_product, each_float, hadamard, randn
from .test_generator import philox

# With the order of Paley's factor. The last two have no kernel for their signs.
SIZES = [(128, 128, 1), (768, 768, 12), (3584, 3584, 28), (96, 96, 12), (768, 64, 1), (240, 20, 20)]
SIZES += [(12, 12, 12), (4, 4, 1)]


def dense(n, block, order, seed):
    """As docs/architecture.md defines it. test_hadamard_sizes.py pins Paley's matrices."""
    words = [word for j in range(0, n, 128) for word in philox(j // 128, 2 * 2**29, 0, seed)]
    signs = torch.tensor([(-1.0) ** (words[j // 32] >> j % 32) for j in range(n)])
    H = torch.kron(ts.fwht(torch.eye(order).double(), 0), hadamard(block // order))
    return torch.kron(torch.eye(n // block).double(), H) * signs / block**0.5


@pytest.mark.parametrize("length", [1, 64, 12, 768, 3584, 5120])
@pytest.mark.parametrize("dim", [0, -1])
def test_the_inverse_undoes_the_transform(backend, length, dim):
    x = randn(length, 3, device=backend).movedim(0, dim)
    for scale in (1.0, -0.3, torch.tensor(2.0, dtype=torch.float64)):
        y = ts.fwht(x, dim, scale)
        assert_product(ts.fwht(y, dim, scale, inverse=True), x, length)


def test_the_inverse_with_any_base(device):
    x, base = randn(3, 40, dtype=torch.complex128, device=device), randn(5, 5)
    M = torch.kron(base, hadamard(8)).to(x.dtype)
    found = ts.fwht(x, scale=2.0, base=base.to(device), inverse=True)
    torch.testing.assert_close(found.cpu(), torch.linalg.solve(2 * M, x.cpu().T).T)
    with pytest.raises(ValueError, match="no inverse"):
        ts.fwht(x, scale=0, inverse=True)


@each_float
@pytest.mark.parametrize(("n", "block", "order"), SIZES)
def test_a_rotation_is_signs_and_then_the_transform(backend, dtype, n, block, order):
    R, M = ts.RandomHadamard(n, block=block, seed=2**64 - 5), dense(n, block, order, 2**64 - 5)
    x = randn(2, 7, n, dtype=dtype, device=backend)
    assert R(x).dtype == R.inverse(x).dtype == dtype
    assert_product(R(x), x.cpu().double() @ M.T, block)
    assert_product(R.inverse(x), x.cpu().double() @ M, block)


@pytest.mark.parametrize(("rows", "n"), [(3000, 8), (300, 136 * 8), (3, 2**15), (2, 2**19)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_the_signs_follow_many_rows_and_long_ones(backend, rows, n, dtype):
    R, x = ts.RandomHadamard(n, seed=3), randn(rows, n, dtype=dtype, device=backend)
    words = np.array([philox(j // 128, 2 * 2**29, 0, 3) for j in range(0, n, 128)]).ravel()
    signs = torch.from_numpy(1.0 - 2 * (words[:, None] >> np.arange(32) & 1).ravel()[:n])
    wide = x.cpu().double()
    assert_product(R(x), ts.fwht(wide * signs, scale=n**-0.5))
    assert_product(R.inverse(x), ts.fwht(wide, scale=n**-0.5, inverse=True) * signs)


def test_any_layout_complex_input_and_no_rows(device):
    R, M = ts.RandomHadamard(96, seed=1), dense(96, 96, 12, 1)
    x = randn(96, 5, dtype=torch.complex128, device=device).T
    assert_product(R(x), x.cpu() @ M.T.to(x.dtype))
    assert_product(R.inverse(x.real[0]), x.real[0].cpu() @ M)
    assert R(x.real[:0]).shape == (0, 96)


def test_the_rotation_and_its_state_are_pinned():
    """Stored data: never update these figures."""
    R = ts.RandomHadamard(768, block=192, seed=7)
    signs = np.packbits(R(torch.eye(768)).numpy() < -0.01).tobytes()
    assert hashlib.sha256(signs).hexdigest()[:16] == "da85e513928552c6"
    assert R.state_dict()["_extra_state"].tolist() == [1, 3, 768, 192, 0, 7]


def test_it_is_stored_as_its_seed():
    R, x, file = ts.RandomHadamard(96, seed=None), randn(96), io.BytesIO()
    torch.save(R.half().state_dict(), file)
    file.seek(0)
    loaded = ts.RandomHadamard(96)
    loaded.load_state_dict(torch.load(file, weights_only=True))
    assert torch.equal(loaded(x), R(x)) and torch.equal(pickle.loads(pickle.dumps(R))(x), R(x))
    with pytest.raises(ValueError, match=r"block=96.*block=32"):
        ts.RandomHadamard(96, block=32).load_state_dict(R.state_dict())


@pytest.mark.parametrize(("n", "block", "order"), [(64, 64, 1), (768, 768, 12), (36, 12, 12)])
def test_gradients_vmap_compile_and_export(device, n, block, order):
    torch.compiler.reset()
    R, M = ts.RandomHadamard(n, block=block), dense(n, block, order, 0).to(device)
    x, c = randn(5, n, device=device), randn(5, n, device=device)
    for f, matrix in ((R.forward, M), (R.inverse, M.T)):
        torch.testing.assert_close(torch.vmap(f, in_dims=1)(x.T), x @ matrix.T)
        torch.testing.assert_close(torch.func.jvp(f, (x,), (c,))[1], c @ matrix.T)
        for own in (f, torch.compile(f, fullgraph=True, backend="aot_eager")):
            leaf = x.clone().requires_grad_()
            torch.testing.assert_close(torch.autograd.grad(own(leaf), leaf, c)[0], c @ matrix)
    program = torch.export.export(R, (x,), dynamic_shapes=({0: torch.export.Dim.DYNAMIC},))
    torch.testing.assert_close(program.module()(x[:3]), x[:3] @ M.T)


def test_bad_arguments():
    for call, kind, message in [
        (lambda: ts.RandomHadamard(0), ValueError, "n must"),
        (lambda: ts.RandomHadamard(96, block=64), ValueError, "must divide"),
        (lambda: ts.RandomHadamard(6), ValueError, "length"),
        (lambda: ts.RandomHadamard(8.0), TypeError, "n must"),
        (lambda: ts.RandomHadamard(8)(randn(8, 3)), ValueError, "last axis"),
    ]:
        with pytest.raises(kind, match=message):
            call()
