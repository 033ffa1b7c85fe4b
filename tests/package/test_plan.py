"""The plan, without data. The table of examples in docs/architecture.md is the reference."""

import itertools
import re
from pathlib import Path

import pytest
import torch

from torchsketch.ops import costs, factorise
from torchsketch.plan import Ridge, Route, Source, Task, plan, plan_factor, plan_without_waiting

PAGE = (Path(__file__).parents[2] / "docs/architecture.md").read_text(encoding="utf-8")


@pytest.fixture(autouse=True)
def _with_kernels_and_an_h100(monkeypatch):
    monkeypatch.setattr(factorise, "has_kernels", lambda device: True)
    monkeypatch.setattr(costs, "rates_of", lambda device: costs.H100)
    monkeypatch.setattr(costs, "shared_bytes_of", lambda device: 227 * 1024)


def table(first_heading):
    lines = PAGE[PAGE.index(f"| {first_heading} |") :].splitlines()
    rows = itertools.takewhile(lambda line: line.startswith("|"), lines[2:])
    return [[cell.strip() for cell in row.strip("|").split("|")] for row in rows]


def task_of(device, source, dtype, shape, options):
    *members, d, n = (
        None if size == "?" else int(size) for size in shape.replace(",", "").split(" x ")
    )
    rcond = re.search(r"rcond=([\de.-]+)", options)
    return Task(
        d,
        n,
        1,
        getattr(torch, dtype),
        torch.device(device),
        Source[source.upper()],
        members=members[0] if members else None,
        ridge=Ridge.UNIFORM if "ridge" in options else Ridge.NONE,
        rcond=float(rcond[1]) if rcond else None,
    )


@pytest.mark.parametrize("row", table("Device"), ids=lambda row: " ".join(row[:-1]))
def test_the_table_of_examples_is_true(row):
    *described, routes = row
    planner = plan_without_waiting if "lstsq_ex" in described[-1] else plan
    assert [route.name for route in planner(task_of(*described)).routes] == routes.split(", ")


def test_the_tables_have_every_route():
    names = {route.name for route in Route}
    assert {row[0].strip("`") for row in table("Route")} == names
    assert {name for row in table("Device") for name in row[-1].split(", ")} == names


def all_tasks():
    sizes = [0, 1, 7, 33, 300, 5000]
    for d, n, m, dtype, device, source, ridge, rcond in itertools.product(
        [*sizes, 10**6],
        sizes,
        [0, 1, 300],
        [torch.float32, torch.float64, torch.complex64],
        ["cpu", "cuda"],
        Source,
        Ridge,
        [None, 1e-3, 1e-9],
    ):
        known = None if source in (Source.STREAM, Source.GENERATOR) else d
        yield Task(known, n, m, dtype, torch.device(device), source, None, ridge, rcond)


def test_every_plan_ends_in_a_route_that_cannot_fail_and_keeps_to_its_passes():
    for task in all_tasks():
        routes = plan(task).routes
        assert routes[-1] in (Route.TSQR, Route.NATIVE_TSQR, Route.GRAM_SUMMARY), task
        assert len(set(routes)) == len(routes) <= task.source.most_passes, task
        if task.source is not Source.TENSOR:
            assert not {Route.NATIVE_GRAM, Route.NATIVE_TSQR} & set(routes), task
        if task.dtype == torch.float64:
            assert not {Route.GRAM_32, Route.GRAM_SUMMARY} & set(routes), task


def test_an_exact_factor_of_float64_never_comes_from_a_bare_gram_matrix():
    for task in all_tasks():
        if task.dtype == torch.float64 and task.source.most_passes > 2:
            assert not {Route.GRAM_64, Route.NATIVE_GRAM} & set(plan_factor(task).routes), task


def test_short_members_go_to_the_kernel_on_a_consumer_card(monkeypatch):
    monkeypatch.setattr("torchsketch.ops.cuda.obstacle", lambda _: "")
    monkeypatch.setattr(costs, "rates_of", lambda _: costs.RTX_4090)
    task = Task(64, 8, 1, torch.float32, torch.device("cuda"), members=2**16)
    assert plan(task).routes == (Route.NATIVE_GRAM, Route.NATIVE_TSQR)
