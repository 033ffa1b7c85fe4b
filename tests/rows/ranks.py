"""What each process of test_distributed.py runs. Every rank makes the same whole problem."""

import datetime
import itertools
import sys
from contextlib import contextmanager
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch.distributed.tensor import DeviceMesh, Replicate, Shard, distribute_tensor

import torchsketch as ts

from ..support import SKETCHES, assert_product, backward_error, conditioned, error, randn

D, N = 3001, 10


def mine(t):
    """Uneven blocks, and with three ranks an empty one."""
    cuts = [0, 1234, D] if dist.get_world_size() == 2 else [0, 0, 1234, D]
    return t[cuts[dist.get_rank()] : cuts[dist.get_rank() + 1]]


def only_on_last(bad, good):
    return bad if dist.get_rank() == dist.get_world_size() - 1 else good


def sketches(device):
    A = randn(D, N, device=device)
    for make in SKETCHES.values():
        S = make(D, 40)
        for whole in (A, A[:, 0], A.to(torch.complex64), A.half()):
            actual, expected = ts.distributed.sketch(S, mine(whole)), S(whole)
            assert actual.dtype == whole.dtype
            assert_product(actual, expected, terms=D)
    S = ts.SparseSign(D, 40)
    assert_product(ts.distributed.sketch(S, mine(A).to_sparse_csr()), S(A))


def solutions(device):
    A = conditioned(D, N, 1e10)[0].to(device)
    for b in (A.sum(1), A.sum(1) + 1e-12 * randn(D, device=device)):
        x = ts.distributed.lstsq(mine(A), mine(b)).solution
        assert error(x, ts.lstsq(A, b).solution) < 1e10 * 2**-52
        assert backward_error(A, x, b) < 10 * 2**-52
    A, b, w = randn(D, N, device=device), randn(D, 2, device=device), randn(D, device=device).abs()
    for matrix, options in [
        (A, {"ridge": 9.0}),
        (A, {"ridge": torch.arange(N)}),
        (A.repeat(1, 2), {}),
        (A.repeat(1, 2), {"rcond": 1e-9}),
        (1e-250 * A, {}),
        (1j * A, {}),
    ]:
        ours = ts.distributed.lstsq(mine(matrix), mine(b), weights=mine(w), **options)
        torch.testing.assert_close(ours, ts.lstsq(matrix, b, weights=w, **options))


def ranks_agree(device):
    A, b, reports = conditioned(D, N, 1e10)[0].to(device), randn(D, device=device), []
    torch.manual_seed(dist.get_rank())
    x = ts.distributed.lstsq(
        mine(A), mine(b), seed=None, report=only_on_last(reports.append, None)
    ).solution
    first = x.clone()
    dist.broadcast(first, 0)
    assert torch.equal(x, first) and backward_error(A, x, b) < 10 * 2**-52
    assert len(reports) == only_on_last(1, 0)


def fading_rank(device):
    """Householder's route, with a zero column that only one rank could vouch for."""
    t = torch.linspace(0, 100, D, dtype=torch.float64, device=device)
    A, b = torch.column_stack([torch.vander(t, 25), 0 * t]), (t / 16).sin()
    x = ts.distributed.lstsq(mine(A), mine(b)).solution
    assert (b - A @ x).norm() < 1e-12 * b.norm()


def dtensors(device):
    A, b, S = randn(D, N, device=device), randn(D, device=device), ts.SRHT(D, 40)
    mesh = DeviceMesh(device.type, list(range(dist.get_world_size())))
    sharded = [distribute_tensor(t, mesh, [Shard(0)]) for t in (A, b)]
    assert_product(ts.distributed.sketch(S, sharded[0]), S(A))
    torch.testing.assert_close(ts.distributed.lstsq(*sharded), ts.lstsq(A, b))
    with pytest.raises(ValueError, match="sharded by rows"):
        ts.distributed.sketch(S, distribute_tensor(A, mesh, [Replicate()]))


def subgroups(device):
    A, size = randn(D, N, device=device), dist.get_world_size()
    group = dist.new_group([size - 2, size - 1])
    if dist.get_rank() >= size - 2:
        assert (
            error(ts.distributed.lstsq(mine(A), mine(A).sum(1), group).solution, torch.ones(N))
            < 1e-14
        )


def bad_input(device):
    A, b, S = mine(randn(D, N, device=device)), mine(randn(D, device=device)), ts.CountSketch(D, 40)
    with pytest.raises(torch.linalg.LinAlgError, match="A contains NaN"):
        ts.distributed.lstsq(only_on_last(A * torch.nan, A), b)
    for arguments, message in [
        ((only_on_last(A[:, 1:], A), b), "disagree on n"),
        ((only_on_last(A.float(), A), only_on_last(b.float(), b)), "disagree on the dtype"),
        ((A, only_on_last(b[1:], b)), "b must have shape"),
        ((only_on_last("é" * 999, A), b), "must hold numbers"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            ts.distributed.lstsq(*arguments)
    for arguments, message in [
        ((S, only_on_last(A[:, 1:], A)), "disagree on n"),
        ((S, only_on_last(A[1:], A)), "the ranks hold 3000"),
        ((only_on_last(ts.CountSketch(D, 40, 1), S), A), "disagree on the seed"),
        ((only_on_last(ts.SRHT(D, 40), S), A), "disagree on the kind"),
        ((ts.SRHT(D, 40), only_on_last(A.to_sparse(), A)), "takes dense tensors"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            ts.distributed.sketch(*arguments)
    with pytest.raises(RuntimeError, match="has no gradient"):
        ts.distributed.sketch(S, A.requires_grad_()).sum().backward()


@contextmanager
def counted():
    """The bytes of this rank's buffer in each collective."""
    sizes = {"all_reduce": [], "broadcast": [], "all_gather": []}

    def counting(name, place):
        original = getattr(dist, name)
        return lambda *args, **kwargs: (
            sizes[name].append(args[place].nbytes) or original(*args, **kwargs)
        )

    with mock.patch.multiple(
        dist, **{name: counting(name, name == "all_gather") for name in sizes}
    ):
        yield sizes


def communication(device):
    """The table in docs/large-data.md."""
    n, m = N, 2
    for dtype, w in ((torch.float64, 8), (torch.float32, 4)):
        A, b = (randn(D, size, dtype=dtype, device=device) for size in (n, m))
        kinds = [make(D, 40) for make in SKETCHES.values()] + [ts.MultiSketch.count_gauss(D, n)]
        for S in kinds:
            with counted() as sizes:
                ts.distributed.sketch(S, mine(A))
            assert sizes == {
                "all_reduce": [w * S.shape[0] * n],
                "broadcast": [],
                "all_gather": [256] * 2,
            }
        for width, condition, noise in itertools.product((n, 60), (1, 1e4 ** (w / 4)), (0, 1)):
            A = conditioned(D, width, condition, dtype)[0].to(device)
            sides = A[:, :m] + noise * b
            with counted() as sizes:
                x = ts.distributed.lstsq(mine(A), mine(sides)).solution
            assert backward_error(A, x[:, 0], sides[:, 0]) < 10 * torch.finfo(dtype).eps
            assert sum(map(len, sizes.values())) <= 5
            assert sizes["all_gather"] == [256] and len(sizes["all_reduce"]) <= 2
            triangles = 8 * dist.get_world_size() * (width + 2) * (width + m)
            assert max(sizes["all_reduce"]) <= triangles
            assert max(sizes["broadcast"]) <= 8 * ((width + 1) * m + 1)


def accumulators(device):
    A, b, labels = randn(D, N, device=device) + 50, randn(D, 2, device=device), torch.arange(D) % 3
    A[:, 0] = 0.3
    for dtype in (torch.float32, torch.float64, torch.complex64):
        own, whole = (ts.Accumulator(N, 2, groups=4, dtype=dtype, device=device) for _ in range(2))
        own.update(mine(A), mine(b), group=mine(labels.to(device)))
        whole.update(A, b, group=labels.to(device))
        with counted() as sizes:
            total = ts.distributed.merged(own)
        assert own.count == len(mine(A)) and total.count == D
        assert sum(map(len, sizes.values())) <= 3
        if dtype == torch.float32:
            assert sum(map(sum, sizes.values())) <= 8 * 4 * (N + 4) * (N + 2) + 256
        for call in (lambda acc: acc.solve(intercept=True), lambda acc: acc.ridge_cv()):
            torch.testing.assert_close(call(total), call(whole), equal_nan=True)
        torch.testing.assert_close(total.pca(3), whole.pca(3))
        first = total.state_dict()["scatter"]
        dist.broadcast(first, 0)
        assert torch.equal(total.state_dict()["scatter"], first)

    with pytest.raises(ValueError, match="disagree on n"):
        ts.distributed.merged(ts.Accumulator(only_on_last(3, 4), device=device))
    with pytest.raises(ValueError, match="disagree on whether acc is"):
        ts.distributed.merged(only_on_last(None, own))
    own.update(A[:1], b[:1], group=0, weights=[only_on_last(-1.0, 1.0)])
    with pytest.raises(ValueError, match="weights must be finite"):
        ts.distributed.merged(own).solve()


def accumulators_under_data_parallel(device):
    model = torch.nn.Linear(N, N, device=device)
    model.acc = ts.Accumulator(N, device=device)
    model.register_forward_hook(lambda _, inputs, output: model.acc.update(output))
    A = torch.randn(dist.get_rank() + 1, N, device=device)
    model(A)
    wrapped = torch.nn.parallel.DistributedDataParallel(model)
    for _ in range(2):
        wrapped(A).sum().backward()
    assert model.acc.count == 3 * len(A)


CASES = (
    sketches,
    solutions,
    ranks_agree,
    fading_rank,
    dtensors,
    subgroups,
    bad_input,
    communication,
    accumulators,
    accumulators_under_data_parallel,
)

if __name__ == "__main__":
    rank, size, store, kind = int(sys.argv[1]), int(sys.argv[2]), sys.argv[3], sys.argv[4]
    torch.set_num_threads(1)
    if kind == "cuda":
        torch.cuda.set_device(rank)
    dist.init_process_group(
        "nccl" if kind == "cuda" else "gloo",
        f"file://{store}",
        datetime.timedelta(seconds=60),
        size,
        rank,
    )
    for case in CASES:
        torch.manual_seed(0)
        case(torch.device(kind))
        print(case.__name__, "passed", flush=True)
    dist.destroy_process_group()
