"""The summary of a set of rows, against their moments in extended precision."""

import numpy as np
import pytest
import torch

from torchsketch.factors.gram import Gram
from torchsketch.factors.spectrum import spectrum_of
from torchsketch.factors.summary import Form, Summary
from torchsketch.factors.tsqr import Triangle
from torchsketch.rows import Block, Problem, widened

from ..support import error, randn

each_form = pytest.mark.parametrize("form", Form, ids=lambda form: form.name)
N, M = 7, 3


def summary_of(blocks, form, keeps_mean=True):
    A, b, _, _ = blocks[0]
    like = Problem(A, b, None, None, A.dtype, A.device).rows()
    summary = Summary(widened(like), form, keeps_mean=keeps_mean)
    for block in blocks:
        summary.add(block)
    return summary


def blocks_of(rows, weights, cuts):
    pairs = zip(rows.tensor_split(cuts, -2), weights.tensor_split(cuts, -1), strict=True)
    return [Block(part[..., :N], part[..., N:], own) for part, own in pairs]


def as_gram(scatter):
    gram = scatter if isinstance(scatter, Gram) else Gram.of(scatter.as_block(), scatter.T.dtype)
    return gram.G.triu(), gram.A_b, gram.b_squares


def check(moments, rows, weights, member=()):
    """Each entry is right to the rounding of its own two columns, however large their means are."""
    long = np.clongdouble if rows.is_complex() else np.longdouble
    X, w = rows.cpu().numpy().astype(long), weights.cpu().numpy().astype(np.longdouble)
    X, w = X[w > 0], w[w > 0]
    shifted = X - X[-1]
    offset = w @ shifted / w.sum()
    assert error(moments.mean.weight[member], torch.tensor(float(w.sum()))) < 1e-6
    assert np.allclose(moments.mean.value[member].cpu().numpy(), X[-1] + offset, 1e-12, 1e-14)
    for scatter, C in ((moments.scatter, shifted - offset), (moments.uncentred(), X)):
        expected = C.conj().T @ (w[:, None] * C)
        sizes = np.sqrt(expected.diagonal().real)
        allowed = 1e-13 * np.outer(sizes, sizes)
        G, A_b, b_squares = (t[member].cpu().numpy() for t in as_gram(scatter))
        assert (abs(G - np.triu(expected[:N, :N])) <= allowed[:N, :N]).all()
        assert (abs(A_b - expected[:N, N:]) <= allowed[:N, N:]).all()
        assert (abs(b_squares - expected.diagonal()[N:]) <= allowed.diagonal()[N:]).all()


@each_form
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64], ids=str)
@pytest.mark.parametrize("seed", range(6))
def test_any_split_and_merge_gives_the_moments_of_all_rows(device, form, dtype, seed):
    torch.manual_seed(seed)
    d = [5, 300, 2000][seed % 3]
    rows = (randn(d, N + M, dtype=dtype) + 1e5 * torch.rand(N + M)) * torch.logspace(-4, 4, N + M)
    rows[:, 2] = 0.1  # which is exactly zero once it is centred
    rows[0, 3] *= 1e7 if seed > 2 else 1
    weights = torch.rand(d).double()
    weights[d // 5 : d // 2] = 0
    rows[weights == 0] = torch.nan
    rows, weights = rows.to(device), weights.to(device)
    blocks = blocks_of(rows, weights, torch.randint(d + 1, (8,)).sort().values.tolist())
    check(summary_of(blocks, form).moments(), rows, weights)
    parts = [summary_of(blocks[first::3], form) for first in (2, 0, 1)]
    check(Summary.merged(parts).moments(), rows, weights)
    check(Summary.merged(parts[::-1]).moments(), rows, weights)  # the parts are as they were


@each_form
def test_it_carries_batch_dimensions(device, form):
    rows, weights = (
        randn(3, 900, N + M, device=device) + 100,
        torch.rand(3, 900).double().to(device),
    )
    weights[1, :500] = 0
    moments = summary_of(blocks_of(rows, weights, [10, 400, 700]), form).moments()
    for member in range(3):
        check(moments, rows[member], weights[member], member)


@each_form
def test_it_takes_sparse_blocks(device, form):
    rows, weights = randn(900, N + M) * (torch.rand(900, N + M) < 0.3), torch.rand(900).double()
    blocks = blocks_of(rows.to(device), weights.to(device), [10, 400, 420])
    blocks = [block._replace(A=block.A.to_sparse_csr()) for block in blocks]
    check(summary_of(blocks, form).moments(), rows, weights)


def test_it_keeps_few_rows_and_no_reference_to_them():
    rows, weights = randn(N + 2, N + M), torch.ones(N + 2).double()
    first, second = blocks_of(rows.clone(), weights, [N - 1])
    summary = summary_of([first], Form.GRAM)
    first.A.zero_()
    assert isinstance(summary.moments().scatter, Triangle)
    summary.add(second)
    assert isinstance(summary.moments().scatter, Gram)
    check(summary.moments(), rows, weights)


def test_a_gram_matrix_and_a_triangle_merge():
    rows, weights = randn(900, N + M), torch.rand(900).double()
    first, second = blocks_of(rows, weights, [400])
    summaries = [summary_of([first], Form.GRAM), summary_of([second], Form.TRIANGLE)]
    for order in (summaries, summaries[::-1]):
        check(Summary.merged(order).moments(), rows, weights)


@each_form
def test_the_spectrum_of_centred_dummies_and_a_constant(device, form):
    rows = torch.cat([torch.eye(3)[torch.arange(600) % 3], randn(600, N + M - 3) + 50], 1)
    rows[:, 4] = 7
    weights = torch.ones(600).double().to(device)
    scatter = summary_of(blocks_of(rows.to(device), weights, [300]), form).moments().scatter
    A = rows[:, :N] - rows[:, :N].mean(0)
    assert error(spectrum_of(scatter).squares, torch.linalg.svdvals(A) ** 2) < 1e-13
    assert scatter.column_squares()[4] == 0


@pytest.mark.parametrize("n", [3, 200])
def test_the_triangle_of_a_singular_gram_matrix(device, n):
    A = randn(500, 1, device=device).expand(-1, n) * (torch.arange(n, device=device) != 1)
    triangle = Gram.of(Block(A, A[:, :1]), A.dtype).triangle()
    assert error(triangle.R.mT @ triangle.R, A.T @ A) < 1e-12 and not triangle.R[:, 1].any()
