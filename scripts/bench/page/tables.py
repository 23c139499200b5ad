"""The page's tables, from whatever figures there are. A function yields the rows for one seed."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from bench.page import estimates, own_runs, parts, skies
from bench.page.figures import Record

#: Returns a seed's record by its name.
Get = Callable[[str], Record]
Rows = Iterator[Sequence[object]]


class Table(NamedTuple):
    header: Sequence[str]
    rows: Callable[[Get, int], Rows]


def _good(record: Record) -> Record:
    return {} if "failure" in record else record


def _ratio(above: float | None, below: float | None) -> float | None:
    return above / below if above and below else None


def _per_cent(share: float | None) -> str | None:
    return None if share is None else f"{share:.1%}"


def _race_rows(get: Get, names: Sequence[str], scores: Callable[[Record], list[object]]) -> Rows:
    for name in names:
        for label in parts.RACES[name].runners:
            if not (record := get(f"{name}, {label}")):
                continue
            peer = {"ours": "ddecal-iterative", "fast": "ddecal-fast"}.get(label, "ddecal-smooth")
            peer_s = None if label.startswith("ddecal") else get(f"{name}, {peer}").get("wall_s")
            shown = f"`{label}`" + (f": {record['failure']}" if "failure" in record else "")
            costs = [record.get(key) for key in ("wall_s", "cpu_s", "peak_mib")]
            yield (
                f"`{name}`",
                shown,
                costs[0],
                _ratio(peer_s, costs[0]),
                *costs[1:],
                *scores(record),
            )


def _over_floor(record: Record) -> list[object]:
    score = record.get("error/floor")
    return [None if score is None else "NaN" if math.isnan(score) else f"{score:.3f}"]


def _night_scores(record: Record) -> list[object]:
    found = [record.get(key) for key in ("model error", "gain error", "faint lost", "between")]
    return [None if score is None else f"{score:.1f}%" for score in found]


def _threads(get: Get, threads: int) -> Rows:
    for name in parts.THREADED:
        one, several = (get(f"{name} on {count}").get("wall_s") for count in (1, threads))
        probed = _good(get(f"{name}, serial"))
        shares = [probed[key] / probed["work_s"] for key in ("locked_s", "alone_s") if probed]
        shown = [*map(_per_cent, [*shares, sum(shares)])] if probed else [None] * 3
        if one or probed:
            yield f"`{name}`", one, several, _ratio(one, several), *shown


def _floors(get: Get, threads: int) -> Rows:
    for name in parts.FLOORED:
        ours, files = _good(get(f"{name} on {threads}")), _good(get(f"{name}, files"))
        if ours and files and (flops := get("peak").get("flops")):
            both = files["wall_s"], ours["operations"] / flops
            yield f"`{name}`", ours["wall_s"], *both, flops / 1e9, ours["wall_s"] / sum(both)


_STAGES = ("read", "predict", "sums", "solve", "subtract", "write")


def _stages(get: Get, threads: int) -> Rows:
    for name in parts.FLOORED:
        if ours := _good(get(f"{name} on 1")):
            shares = [ours["stage_s"].get(stage, 0) / ours["wall_s"] for stage in _STAGES]
            yield f"`{name}`", ours["wall_s"], *(f"{s:.0%}" for s in [*shares, 1 - sum(shares)])


def _skies(get: Get, threads: int) -> Rows:
    for name in skies.SKIES:
        if found := _good(get(name)):
            times = found["earlier_wall_s"], found["wall_s"]
            ratios = _ratio(*times), _ratio(found["earlier_cpu_s"], found["cpu_s"])
            yield name, found["samples"] / 1e6, *times, *ratios, f"{found['difference']:.0e}"


def _compiling(get: Get, threads: int) -> Rows:
    filled = _good(get("filled cache"))
    for solve in own_runs.SOLVES:
        runs = {"empty": _good(get(f"{solve}, empty cache")), "filled": filled.get(solve)}
        for cache, found in runs.items():
            if found:
                times = found["first_s"], found["second_s"]
                yield solve, cache, *times, times[0] - times[1] if found["compiled"] else "none"
    if filled:
        yield "`sagecal-cli compile`", "empty", filled["wall_s"], None, filled["wall_s"]


def _workers(get: Get, threads: int) -> Rows:
    for solve in ("plain", "chain", "ionosphere"):
        yield from get(f"workers, {solve}").get("rows", ())


_COSTS = "Case", "Run", "Wall (s)", "Times as fast", "CPU (s)", "Peak (MiB)"
_NIGHTS = [name for name, race in parts.RACES.items() if race.is_night]
#: By the names of their markers on the page.
TABLES = {
    "races": Table(
        (*_COSTS, "Error/floor"),
        lambda get, _: _race_rows(get, ("field", "ska", "eor"), _over_floor),
    ),
    "nights": Table(
        (*_COSTS, "Model error", "Gain error", "Faint sky lost", "Between"),
        lambda get, _: _race_rows(get, _NIGHTS, _night_scores),
    ),
    "small-cells": Table(
        (*_COSTS, "Error/floor"), lambda get, _: _race_rows(get, ["small-cells"], _over_floor)
    ),
    "sky": Table(
        (
            *("Array, directions and channels", "Samples (millions)", "0.1.0 (s)", "Now (s)"),
            *("Times as fast", "The same in CPU time", "Largest difference"),
        ),
        _skies,
    ),
    "threads": Table(
        (
            *("Case", "One thread (s)", "All threads (s)", "Times as fast"),
            *("Lock held", "One thread alone", "Serial share"),
        ),
        _threads,
    ),
    "workers": Table(("Solve", "Workers", "Wall (s)", "Times as fast", "Same result"), _workers),
    "floors": Table(
        ("Case", "Wall (s)", "Files (s)", "Arithmetic (s)", "Peak (GFLOP/s)", "Wall over both"),
        _floors,
    ),
    "stages": Table(("Case", "Wall (s)", *map(str.title, _STAGES), "The rest"), _stages),
    "compile": Table(
        ("Solve", "Cache", "First run (s)", "Second run (s)", "Compiling (s)"), _compiling
    ),
    "estimates": Table(estimates.HEADER, lambda get, _: estimates.rows(get)),
}
