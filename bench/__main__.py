"""Times torchsketch beside its peers, and writes results.json, tables.md and the figures."""

import argparse
import itertools
import json
import platform
import subprocess
import sys
import warnings
from importlib import metadata
from pathlib import Path
from typing import Any

import torch

from torchsketch.ops import binaries

from . import (
    accumulator,
    factorisations,
    large,
    layers,
    models,
    shapes,
    sketches,
    solvers,
    streams,
    tables,
    transforms,
)
from .optional import Missing, optional
from .results import Results
from .run import PRESETS, Run

# The FWHT goes first. Later, the heap has holes that one peer may reuse while the other gets fresh
# pages, and faulting those in takes as long as the transform.
SECTIONS = {
    "fwht": transforms.fwht,
    "model-sizes": transforms.model_sizes,
    "peaks": sketches.peaks,
    "sketches": sketches.dense,
    "sparse": sketches.sparse,
    "gradients": sketches.gradients,
    "solvers": solvers.times,
    "sensitivity": solvers.sensitivity,
    "accuracy": solvers.accuracy,
    "small": solvers.small,
    "shapes": shapes.dense,
    "one-pass": streams.one_pass,
    "sparse-solves": shapes.sparse,
    "map": shapes.speed_map,
    "crossover": shapes.crossover,
    "gradient": shapes.gradient,
    "factorisations": factorisations.times,
    "low-rank": models.low_rank,
    "ridge-cv": models.ridge_cv,
    "accumulator": accumulator.times,
    "layers": layers.times,
    "growth": large.growth,
    "file": large.from_file,
}
# This one times nothing, and runs only if it is asked for.
GPU_MODEL = "gpu-model"


def _machine(device: torch.device) -> dict[str, Any]:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = (line.partition(": ")[2] for line in lines if line.startswith("model name"))
    packages = {"torchsketch", "numpy", "scipy", "scikit_learn"}
    packages |= {"fht_cpu", "fast_hadamard_transform"}
    installed = {d.name.replace("-", "_"): d.version for d in metadata.distributions()}
    return {
        "cpu": next(models, platform.processor()),
        "threads": torch.get_num_threads(),
        "cpu_path": binaries.cpu_path(),
        "gpu": torch.cuda.get_device_name(device) if device.type == "cuda" else None,
        "versions": {"python": platform.python_version(), "torch": str(torch.__version__)}
        | {name: installed[name] for name in sorted(packages & installed.keys())},
    }


def _measure(args: argparse.Namespace, path: Path) -> None:
    device = torch.device(args.device)
    if device.index is not None:
        torch.cuda.set_device(device)  # the clock waits for the current device only
    document = {"preset": args.preset, "machine": _machine(device), "records": []}
    warnings.filterwarnings("ignore", "Sparse CSR tensor support|Array is not F-contiguous")
    for name, dtype in itertools.product(args.only, args.dtype):
        run = Run(PRESETS[args.preset], device, getattr(torch, dtype), document["records"])
        torch.manual_seed(0)
        with run.case(name):
            SECTIONS[name](run)
        path.write_text(json.dumps(document) + "\n")


def _model_a_gpu(args: argparse.Namespace) -> None:
    """In a process of its own, where torch is told that there is one."""
    output = args.output.resolve() / "predictions.json"
    command = [sys.executable, "-m", "bench.gpu_model", f"--output={output}"]
    if args.preset == "tiny":
        command.append(f"--columns={max(PRESETS['tiny'].widths)}")
    subprocess.run(command, cwd=Path(__file__).parents[1], check=True)


def _draw(results: list[Results], folder: Path) -> None:
    if isinstance(optional("matplotlib"), Missing):
        print("skipped the figures: matplotlib is not installed")
        return
    from . import figures

    for of_dtype in results:
        figures.draw(of_dtype, folder)


def main() -> None:
    parser = argparse.ArgumentParser("python -m bench", description=__doc__)
    parser.add_argument(
        "--preset",
        choices=PRESETS,
        default="quick",
        help="tiny: a smoke test; quick: d = 2^17; targets: d = 2^21; paper: d = 2^21 to 2^23",
    )
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--dtype", nargs="+", choices=("float64", "float32"), default=["float64"])
    parser.add_argument("--only", nargs="+", choices=[*SECTIONS, GPU_MODEL], default=list(SECTIONS))
    parser.add_argument("--output", type=Path, default=Path("build/bench"), help="a folder")
    parser.add_argument("--redraw", action="store_true", help="use the results.json that is there")
    args = parser.parse_args()
    if args.device.startswith("cuda") and not torch.cuda.is_available():
        sys.exit("--device asks for CUDA, and torch finds no GPU")

    args.output.mkdir(parents=True, exist_ok=True)
    if GPU_MODEL in args.only:
        _model_a_gpu(args)
        args.only.remove(GPU_MODEL)
        if not args.only:
            return
    path = args.output / "results.json"
    if not args.redraw:
        _measure(args, path)
    records = json.loads(path.read_text())["records"]
    results = [Results(records, dtype) for dtype in dict.fromkeys(r["dtype"] for r in records)]
    text = "\n".join(map(tables.markdown, results))
    (args.output / "tables.md").write_text(text, encoding="utf-8")
    _draw(results, args.output)
    print(f"{text}\nThe results, tables and figures are in {args.output}")


if __name__ == "__main__":
    main()
