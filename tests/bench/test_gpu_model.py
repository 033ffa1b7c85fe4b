"""The model of whole calls, against sums by hand, and what stands on its figures."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from bench.gpu_model import cards, kernels
from bench.gpu_model.calls import KERNELS, WHOLE_CALLS
from bench.gpu_model.tables import PREDICTIONS, rounded, tables
from torchsketch.ops import costs

ROOT = Path(__file__).parents[2]
STORED = json.loads(PREDICTIONS.read_text(encoding="utf-8"))
AGAIN = "run python -m bench.gpu_model --output bench/gpu_model/predictions.json"
each_card = pytest.mark.parametrize(
    ("card", "rates"),
    [(cards.H100, costs.H100), (cards.RTX_4090, costs.RTX_4090)],
    ids=["h100", "rtx4090"],
)


def output_of(*arguments):
    """The model needs a process of its own."""
    result = subprocess.run([sys.executable, *arguments], cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_simple_calls_cost_what_they_do_by_hand():
    code = """
import json, torch
from bench.gpu_model.cards import H100
from bench.gpu_model.pretend import pretending
from bench.gpu_model.record import rehearse, replay
from bench.gpu_model.timeline import price

def priced(work, *shape, tf32=False):
    with pretending(H100):
        answers = rehearse(work, [torch.ones(4, *shape[1:])], shape[0], 0)
        record = replay(work, [torch.empty(shape, device="meta")], answers)
    return price(record, H100, tf32)._asdict()

print(json.dumps({
    "gram": priced(lambda A: A.T @ A, 2**22, 512),
    "tf32": priced(lambda A: A.T @ A, 2**22, 512, tf32=True),
    "narrow": priced(lambda A: A.T @ A, 2**26, 8),
    "copies": priced(lambda A: (A + 1).neg().neg().neg(), 2**22, 512),
    "branch": priced(lambda A: A.neg() if A.min() > 0 else A, 2**22, 512),
    "loop": priced(torch.geqrf, 1000, 300, 4),
    "batch": priced(torch.geqrf, 1000, 200, 4),
}))
"""
    found = json.loads(output_of("-c", code))
    size, flops = 2**22 * 512 * 4, 2 * 2**22 * 512**2
    assert found["gram"]["seconds"] == pytest.approx(flops / (0.8 * 67e12), rel=0.01)
    assert found["tf32"]["seconds"] == pytest.approx(flops / (0.8 * 495e12), rel=0.01)
    assert found["narrow"]["device_seconds"] == pytest.approx(2**31 / 3.05e12, rel=0.01)
    assert (found["copies"]["bytes_moved"], found["copies"]["peak_bytes"]) == (8 * size, 2 * size)
    assert (found["copies"]["waits"], found["branch"]["waits"]) == (0, 1)
    assert found["branch"]["bytes_moved"] == pytest.approx(3 * size)
    assert found["loop"]["launches"] > 1000 > 10 > found["batch"]["launches"]


def test_the_stored_figures_are_of_these_kernels_and_calls():
    for command, found in json.loads(kernels.STORE.read_text()).items():
        assert found["sources"] == kernels.source_hash(command.split()[1]), AGAIN
    assert list(STORED["calls"]) == [call.label for call in WHOLE_CALLS], AGAIN
    assert list(STORED["kernels"]) == [call.label for call in KERNELS], AGAIN


def test_the_docs_show_the_stored_figures():
    page = (ROOT / "docs/cuda.md").read_text(encoding="utf-8")
    assert all(table in page for table in tables(STORED))


def test_the_readme_repeats_stored_figures():
    def speeds(by_card):
        pairs = ((by_card[c.key]["peer"][0], by_card[c.key]["ours"][0]) for c in cards.CARDS)
        return [rounded(peer["seconds"] / ours["seconds"]) for peer, ours in pairs]

    page = (ROOT / "README.md").read_text(encoding="utf-8")
    table = page.partition("| H100 | RTX 4090 |")[2].partition("\n\n")[0]
    rows = [line.strip("| ").split(" | ") for line in table.splitlines()[2:]]
    assert rows
    for work, _, *shown in rows:
        name = work.split("`")[1]
        stored = [speeds(c) for label, c in STORED["calls"].items() if label.startswith(name)]
        assert shown in stored, work


def test_the_benchmark_prints_the_model(tmp_path):
    text = output_of("-m", "bench", "--only=gpu-model", "--preset=tiny", f"--output={tmp_path}")
    found = json.loads((tmp_path / "predictions.json").read_text(encoding="utf-8"))
    assert text.startswith("Modelled") and len(found["calls"]) == 2
    for label, by_card in found["calls"].items():
        assert f"| {label} |" in text
        for card in cards.CARDS:
            now, stored = (c[card.key]["ours"][0] for c in (by_card, STORED["calls"][label]))
            assert now["seconds"] == pytest.approx(stored["seconds"], rel=0.2), AGAIN


@each_card
def test_the_choice_of_route_has_the_figures_of_the_model(card, rates):
    def modelled(group, label):
        return STORED[group][label][card.key]["ours"][0]["seconds"]

    assert rates.bytes_a_second == card.achievable_bytes
    for n in (8, 16, 32):
        expected = modelled("kernels", f"fold, float64 2^21 x {n}")
        assert costs.tsqr_seconds(rates, 2**21, n, 1) == pytest.approx(expected, rel=0.15)
    for n in (32, 128, 256):
        expected = modelled("calls", f"lstsq, float64 2^21 x {n}")
        found = costs.gram_seconds(rates, 2**21, n, 1, torch.float64)
        assert found == pytest.approx(expected, rel=0.25)


@pytest.mark.parametrize(
    ("name", "capability", "is_fast"),
    [
        ("NVIDIA H100 80GB HBM3", (9, 0), True),
        ("NVIDIA H200", (9, 0), True),
        ("NVIDIA GH200 480GB", (9, 0), True),
        ("NVIDIA A100-SXM4-80GB", (8, 0), True),
        ("NVIDIA H20", (9, 0), False),
        ("NVIDIA H20-3e", (9, 0), False),
        ("NVIDIA H800 PCIe", (9, 0), False),
        ("NVIDIA L4", (8, 9), False),
    ],
)
def test_which_cards_have_fast_float64(monkeypatch, name, capability, is_fast):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda _: name)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: capability)
    monkeypatch.setattr(costs, "rates_of", costs.rates_of.__wrapped__)
    device = torch.device("cuda")
    assert costs.is_float64_slow(device) != is_fast
    assert costs.bytes_beat_doubles(16, device) != is_fast
    assert costs.tsqr_beats_gram(2**12, 16, 1, torch.float32, device)
