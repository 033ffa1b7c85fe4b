"""The ratios of a run, as Markdown."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial

from .results import Results
from .shapes import OURS
from .solvers import GELS, NORMAL, TSQR

Rows = dict[str, Callable[[int], float]]
_LABELLED = {
    "shape": "lstsq",
    "ridges": "lstsq with a ridge for each column and a free intercept",
    "one pass": "realistic rows",
    "sparse solve": "sparse lstsq",
    "crossover": "sketch_and_precondition, ill-conditioned",
    "gradient": "lstsq, forward and backward",
    "factorisation": "factorisations, κ = 1e6",
    "low rank": "truncated_svd",
    "pca": "pca",
    "ridge_cv": "ridge_cv, 30 penalties",
    "accumulator": "Accumulator, with its solve",
    "layer": "along the last axis",
    "other factorisation": "factorisations of other shapes",
}


def _number(x: float) -> str:
    return (
        "-" if math.isnan(x) else f"{x:.0f}" if x >= 100 else f"{x:.1f}" if x >= 10 else f"{x:.2f}"
    )


def _table(header: Iterable[object], rows: Iterable[Iterable[object]]) -> str:
    head = [str(cell) for cell in header]
    body = [[_number(c) if isinstance(c, float) else str(c) for c in row] for row in rows]
    return "\n".join("| " + " | ".join(line) + " |" for line in [head, ["---"] * len(head), *body])


def _by_width(title: str, widths: list[int], rows: Rows) -> str:
    return _table(
        [title, *(f"n = {n}" for n in widths)], ([k, *map(f, widths)] for k, f in rows.items())
    )


def _sketches(r: Results, d: int) -> str:
    def over(top: str, bottom: str, n: int) -> float:
        return r.get("sketch", top, d=d, n=n) / r.get("sketch", bottom, d=d, n=n)

    rows: Rows = {"`A.sum()`, ms": lambda n: 1e3 * r.get("sketch", "read", d=d, n=n)}
    for name in r.values("sketch", "name", d=d):
        if name != "read" and not name.startswith("draw") and "column" not in name:
            rows[f"{name}: reads"] = partial(over, name, "read")
    rows["CountSketch: speed over SpMM"] = partial(over, "SpMM", "CountSketch")
    rows["count_gauss: speed over Gram"] = partial(over, "Gram", "count_gauss")
    for name in ("CountSketch", "CountSketch 8n", "SparseSign 8n"):
        rows[f"{name}: column-major time over row-major"] = partial(
            over, f"{name}, column-major", name
        )
    rows["SRHT: extra memory, % of A"] = lambda n: (
        100 * r.get("memory", "SRHT", d=d, n=n) / (d * n * r.item)
    )
    return _by_width(f"{r.dtype}, d = {d}", r.values("sketch", "n", d=d), rows)


def _solvers(r: Results, d: int) -> str:
    def over(top: str, bottom: str, condition: float, n: int) -> float:
        at = 1e2 if top == NORMAL else condition  # the normal equations take as long at any κ
        top_time = r.get("solve", top, d=d, n=n, condition=at)
        return top_time / r.get("solve", bottom, d=d, n=n, condition=condition)

    def excess(name: str, n: int) -> float:
        get = partial(r.get, "residual", d=d, n=n)
        return max(get(name, problem=p) / get("lstsq", problem=p) for p in ("easy", "hard"))

    def memory(n: int) -> float:
        peaks = r.values("memory", "bytes", name="lstsq", d=d, n=n)
        return 100 * max(peaks, default=math.nan) / (d * n * r.item)

    conditions = r.values("solve", "condition", d=d)
    rows: Rows = {f"{NORMAL}, ms": lambda n: 1e3 * r.get("solve", NORMAL, d=d, n=n)}
    for name in r.values("solve", "name", d=d)[1:]:
        rows[f"{name}: speed over those"] = partial(over, NORMAL, name, 1e2)
    rows[f"lstsq, κ = {conditions[-1]:.0e}: speed over those"] = partial(
        over, NORMAL, "lstsq", conditions[-1]
    )
    for peer, condition in itertools.product((GELS, TSQR), conditions):
        rows[f"lstsq, κ = {condition:.0e}: speed over {peer}"] = partial(
            over, peer, "lstsq", condition
        )
    for name in ("sketch_and_solve", "sketch_and_solve, count_gauss"):
        rows[f"{name}: residual over the best"] = partial(excess, name)
    rows["lstsq: extra memory, % of A"] = memory
    return _by_width(f"{r.dtype}, d = {d}", r.values("solve", "n", d=d), rows)


def _transforms(r: Results) -> str:
    peers = [name for name in r.values("fwht", "name") if name != "fwht"]

    def row(rows: int, columns: int, dim: int, seconds: float, **_: object) -> list[object]:
        times = [r.get("fwht", peer, rows=rows, columns=columns, dim=dim) for peer in peers]
        return [f"{rows} x {columns}, dim {dim}", 1e3 * seconds, *(t / seconds for t in times)]

    header = [f"fwht, {r.dtype}", "ms", *(f"speed over {peer}" for peer in peers)]
    return _table(header, (row(**record) for record in r.select("fwht", name="fwht")))


def _beside_peers(r: Results, section: str, title: str) -> str:
    """For a section whose cases have a label: our time, and our speed over each peer."""
    peers = [name for name in r.values(section, "name") if name != OURS]

    def row(label: str) -> list[object]:
        ours = r.get(section, OURS, label=label)
        return [label, 1e3 * ours, *(r.get(section, peer, label=label) / ours for peer in peers)]

    header = [f"{title}, {r.dtype}", "ms", *(f"speed over {peer}" for peer in peers)]
    return _table(header, map(row, r.values(section, "label")))


def _others(r: Results) -> Iterator[tuple[str, float]]:
    for k in r.values("sparse", "k"):
        speed = r.get("sparse", "SciPy", k=k) / r.get("sparse", "CountSketch", k=k)
        yield f"CountSketch of CSR at 1% density, k = {k}: speed over SciPy", speed
    for case in r.select("gradients", name="read"):
        get, label = partial(r.get, "gradients", k=case["k"]), f"16 x {case['d']}, k = {case['k']}"
        yield f"CountSketch along the last axis of {label}: reads", get("whole") / get("read")
        yield "the same in 200 pieces: time over that", get("pieces") / get("whole")
        share = r.get("memory", "pieces", k=case["k"]) / (16 * case["d"] * r.item)
        yield "the same: extra memory, % of the pieces", 100 * share
    for case in r.select("pca error"):
        label = (
            f"pca, {case['label']}, {case['name']}: largest error of a variance, parts a million"
        )
        yield label, 1e6 * case["value"]
    for condition in r.values("growth", "condition"):
        get = partial(r.get, "growth", condition=condition)
        yield f"lstsq, κ = {condition:.0e}: time at 10 d over time at d", get("10 d") / get("1 d")
    for case in r.select("file"):
        name, size = case["name"], case["d"] * case["n"] * r.item / 2**30
        yield f"{name} from a file of {size:g} GiB: seconds", case["seconds"]
        yield "the same: passes", r.get("passes", name)
        yield "the same: working memory, MB", r.get("memory", f"{name} from a file") / 1e6
    for length in r.values("model size", "length"):
        get = partial(r.get, "model size", length=length)
        ratio = get("fwht") / length / (get("power of two") / (1 << length.bit_length()))
        yield f"fwht of length {length}: time per element over the next power of two", ratio
    for case in r.select("memory", name="gradient"):
        share = case["bytes"] / (case["d"] * case["n"] * r.item)
        yield "lstsq, forward and backward: extra memory over the size of A", share
    for case in r.select("small"):
        yield f"4096 x 16, {case['name']}: microseconds", 1e6 * case["seconds"]
    for name in ("bytes/s", "FLOP/s") if r.select("peak") else ():
        yield f"peak, 1e9 {name}", r.get("peak", name) / 1e9


def markdown(r: Results) -> str:
    tables = [_sketches(r, d) for d in r.values("sketch", "d")]
    tables += [_solvers(r, d) for d in r.values("solve", "d")]
    tables += [_beside_peers(r, *titled) for titled in _LABELLED.items() if r.select(titled[0])]
    tables += [_transforms(r)] if r.select("fwht") else []
    tables += [_table([r.dtype, "measured"], others)] if (others := list(_others(r))) else []
    for case in r.select("skipped"):
        sizes = (f"{key} = {case[key]}" for key in ("label", "d", "n", "condition") if key in case)
        tables.append(f"Skipped {', '.join([case['name'], *sizes])}: {case['reason']}")
    return "\n\n".join(tables) + "\n"
