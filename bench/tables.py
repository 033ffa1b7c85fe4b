"""The ratios of a run, as Markdown."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial

from .results import Results
from .solvers import LSTSQ, NORMAL

Rows = dict[str, Callable[[int], float]]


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
        at = condition if top == LSTSQ else 1e2  # the normal equations take as long at any κ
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
    for condition in conditions:
        rows[f"lstsq, κ = {condition:.0e}: speed over {LSTSQ}"] = partial(
            over, LSTSQ, "lstsq", condition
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


def _others(r: Results) -> Iterator[tuple[str, float]]:
    for k in r.values("sparse", "k"):
        speed = r.get("sparse", "SciPy", k=k) / r.get("sparse", "CountSketch", k=k)
        yield f"CountSketch of CSR at 1% density, k = {k}: speed over SciPy", speed
    for condition in r.values("growth", "condition"):
        get = partial(r.get, "growth", condition=condition)
        yield f"lstsq, κ = {condition:.0e}: time at 10 d over time at d", get("10 d") / get("1 d")
    for case in r.select("file"):
        name, size = case["name"], case["d"] * case["n"] * r.item / 2**30
        yield f"{name} from a file of {size:g} GiB: seconds", case["seconds"]
        yield "the same: passes", r.get("passes", name)
        yield "the same: working memory, MB", r.get("memory", f"{name} from a file") / 1e6
    for case in r.select("small"):
        yield f"4096 x 16, {case['name']}: microseconds", 1e6 * case["seconds"]
    for name in ("bytes/s", "FLOP/s") if r.select("peak") else ():
        yield f"peak, 1e9 {name}", r.get("peak", name) / 1e9


def markdown(r: Results) -> str:
    tables = [_sketches(r, d) for d in r.values("sketch", "d")]
    tables += [_solvers(r, d) for d in r.values("solve", "d")]
    tables += [_transforms(r), _table([r.dtype, "measured"], _others(r))]
    tables += [f"Skipped {case['name']}: {case['reason']}" for case in r.select("skipped")]
    return "\n\n".join(tables) + "\n"
