"""The figures of the paper, and those of accuracy, shapes and the crossover."""

import itertools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from .results import Results
from .shapes import OURS
from .solvers import GELS, NORMAL, TSQR

SKETCHES = ("Gram", "Gaussian", "Algorithm 2", "CountSketch", "SpMM", "SRHT", "count_gauss")
SOLVERS = (
    NORMAL,
    "sketch_and_solve, Gaussian",
    "sketch_and_solve, CountSketch",
    "sketch_and_solve, count_gauss",
    "sketch_and_solve",
    "rand_cholqr_lstsq",
    "lstsq",
    "normal_equations",
    GELS,
    TSQR,
)
MARKERS = "os^vDPX*<>"

# From a name, d and n: the height of a bar, and of its hatched foot.
Bar = Callable[[str, int, int], tuple[float, float]]


def _figure(title: str, rows: int, columns: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(11, 1.3 + 2.9 * rows), layout="constrained")
    figure.suptitle(title)
    return figure, figure.subplots(rows, columns, squeeze=False)


def _legend(figure: Figure) -> Figure:
    handles: dict[str, Any] = {}
    for axes in figure.axes:
        found, labels = axes.get_legend_handles_labels()
        handles |= dict(zip(labels, found, strict=True))
        axes.grid(axis="y", alpha=0.3)
        axes.set_axisbelow(True)
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=4, frameon=False)
    return figure


def _bars(
    r: Results, section: str, title: str, unit: str, names: tuple[str, ...], bar: Bar
) -> Figure:
    heights, widths = r.values(section, "d"), r.values(section, "n")
    figure, grid = _figure(f"{title}, {r.dtype}", len(heights), len(widths))
    for (i, j), axes in np.ndenumerate(grid):
        for place, name in enumerate(names):
            total, foot = bar(name, heights[i], widths[j])
            drawn = axes.bar(place, total, color=f"C{place}", label=name)
            axes.bar_label(drawn, fmt=lambda x: f"{x:.0f}" if x >= 100 else f"{x:.3g}", fontsize=7)
            axes.bar(place, min(foot, total), fill=False, hatch="////", linewidth=0)
        axes.set(title=f"d = 2^{heights[i].bit_length() - 1}, n = {widths[j]}", xticks=[])
        axes.set_ylabel(unit if j == 0 else "")
        axes.margins(y=0.1)
    return _legend(figure)


def _flops(name: str, d: int, n: int) -> float:
    extra = {"Gram": 2 * n, "Gaussian": 4 * n, "SRHT": max(math.log2(4 * n), 7) + 0.5}
    return d * n * extra.get(name, 1) + (8 * n**4 if name == "count_gauss" else 0)


def _sketch_figures(r: Results) -> dict[str, Figure]:
    def time(name: str, d: int, n: int) -> tuple[float, float]:
        seconds = r.get("sketch", name, d=d, n=n)
        draw = float(np.nan_to_num(r.get("sketch", f"draw {name}", d=d, n=n)))
        return 1e3 * (seconds + draw * (name in ("SpMM", "Algorithm 2"))), 1e3 * draw

    def bandwidth(name: str, d: int, n: int) -> tuple[float, float]:
        k = {"Gram": n, "Gaussian": 2 * n, "SRHT": 2 * n, "count_gauss": 2 * n}.get(name, 2 * n * n)
        rate = (d + k) * n * r.item / r.get("sketch", name, d=d, n=n)
        return 100 * rate / r.get("peak", "bytes/s"), 0

    def flops(name: str, d: int, n: int) -> tuple[float, float]:
        rate = _flops(name, d, n) / r.get("sketch", name, d=d, n=n)
        return 100 * rate / r.get("peak", "FLOP/s"), 0

    titles = {
        "sketch_time": ("Sketch time (hatched: drawing)", "ms", time),
        "bandwidth": ("Bytes of A and of the result, as a share of peak bandwidth", "%", bandwidth),
        "flops": ("Share of peak FLOP/s", "%", flops),
    }
    return {
        k: _bars(r, "sketch", title, unit, SKETCHES, bar)
        for k, (title, unit, bar) in titles.items()
    }


def _solver_figures(r: Results) -> dict[str, Figure]:
    def time(name: str, d: int, n: int) -> tuple[float, float]:
        first = "sketch_and_solve" if name == "rand_cholqr_lstsq" else name  # the same sketch
        phase = float(np.nan_to_num(r.get("phase", first, d=d, n=n)))
        return 1e3 * r.get("solve", name, d=d, n=n, condition=1e2), 1e3 * phase

    def residuals(problem: str) -> Figure:
        def bar(name: str, d: int, n: int) -> tuple[float, float]:
            return 100 * r.get("residual", name, d=d, n=n, problem=problem), 0

        return _bars(r, "solve", f"|b - Ax| / |b| on the {problem} problem", "%", SOLVERS[:7], bar)

    title = "Least-squares time at κ = 100 (hatched: the sketch, or A.T @ A and A.T @ b)"
    return {
        "solve_time": _bars(r, "solve", title, "ms", SOLVERS[:7], time),
        "residual_easy": residuals("easy"),
        "residual_hard": residuals("hard"),
    }


def _plot(axes: Axes, name: str, x: Any, y: Any, **style: Any) -> None:
    place = SOLVERS.index(name)
    axes.loglog(x, y, color=f"C{place}", marker=MARKERS[place], label=name, **style)


def _sensitivity(r: Results) -> Figure:
    figure, grid = _figure(
        f"b = A 1, n = 16, {r.dtype} (a line ends where its solver refuses)", 1, 1
    )
    conditions = r.values("sensitivity", "condition")
    for name in SOLVERS:
        residuals = [r.get("sensitivity", name, condition=c) for c in conditions]
        _plot(grid[0, 0], name, conditions, residuals, alpha=0.8)
    grid[0, 0].set(xlabel="condition number", ylabel="|b - Ax| / |b|")
    return _legend(figure)


def _accuracy(r: Results) -> Figure:
    conditions, case = r.values("accuracy", "condition"), r.select("accuracy")[0]
    title = f"Time against accuracy, {case['d']} x {case['n']}, {r.dtype} (lower left is best)"
    figure, grid = _figure(title, 1, len(conditions))
    for axes, condition in zip(grid[0], conditions, strict=True):
        for name in SOLVERS:
            seconds, error = (r.get(s, name, condition=condition) for s in ("accuracy", "error"))
            _plot(axes, name, 1e3 * seconds, error, linestyle="", markersize=10)
        axes.axhline(np.finfo(r.dtype).eps, color="gray", linestyle=":", label="eps")
        axes.set(title=f"κ = {condition:.0e}", xlabel="ms", ylabel="backward error")
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
    return _legend(figure)


def _speed_map(r: Results) -> Figure:
    sections = {"map": "one matrix", "batch map": "a batch of 2^20 entries"}
    sections = {name: kind for name, kind in sections.items() if r.select(name)}
    conditions = r.values("map", "condition")
    title = f"Speed of lstsq over gels, {r.dtype} (red: slower; blank: not measured)"
    figure, grid = _figure(title, len(sections), len(conditions))
    for axes, (name, condition) in zip(
        grid.flat, itertools.product(sections, conditions), strict=True
    ):
        heights, widths = (sorted(r.values(name, key)) for key in ("d", "n"))
        speeds = np.full((len(heights), len(widths)), np.nan)
        for i, j in np.ndindex(speeds.shape):
            at = {"d": heights[i], "n": widths[j], "condition": condition}
            speeds[i, j] = speed = r.get(name, GELS, **at) / r.get(name, OURS, **at)
            text = "" if math.isnan(speed) else f"{speed:.0f}" if speed >= 10 else f"{speed:.2g}"
            shade = "white" if abs(math.log2(speed)) > 3 else "black"
            axes.text(j, i, text, ha="center", va="center", color=shade)
        axes.imshow(speeds, cmap="RdBu", norm=LogNorm(1 / 32, 32), origin="lower", aspect="auto")
        axes.set_xticks(range(len(widths)), map(str, widths))
        axes.set_yticks(range(len(heights)), map(str, heights))
        axes.set(title=f"{sections[name]}, κ = {condition:.0e}", xlabel="n", ylabel="d")
    return figure


def _crossover(r: Results) -> Figure:
    title = (
        f"Speed on an ill-conditioned A over plain normal equations, which fail there, {r.dtype}"
    )
    figure, grid = _figure(title, 1, 1)
    labels, widths = r.values("crossover", "label"), r.values("crossover", "n")
    for name, shown in ((OURS, "sketch_and_precondition"), ("lstsq", "lstsq")):
        speeds = [r.get("crossover", NORMAL, n=n) / r.get("crossover", name, n=n) for n in widths]
        grid[0, 0].semilogx(widths, speeds, marker="o", label=shown)
    grid[0, 0].axhline(1, color="gray", linestyle=":")
    grid[0, 0].minorticks_off()
    grid[0, 0].set_xticks(widths, labels)
    grid[0, 0].set(xlabel="shape of A", ylabel="speed", ylim=(0, None))
    return _legend(figure)


def draw(r: Results, folder: Path) -> None:
    figures: dict[str, Figure] = {}
    if r.select("sketch"):
        figures |= _sketch_figures(r)
    if r.select("solve"):
        figures |= _solver_figures(r)
    if r.select("sensitivity"):
        figures["sensitivity"] = _sensitivity(r)
    if r.select("accuracy"):
        figures["accuracy"] = _accuracy(r)
    if r.select("map"):
        figures["speed_map"] = _speed_map(r)
    if r.select("crossover"):
        figures["crossover"] = _crossover(r)
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}_{r.dtype}.png", dpi=90)
