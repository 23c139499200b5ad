"""How the time grows with the size of the problem, beside how the operation count does."""

import dataclasses

import numpy as np

from bench import cases, floors
from bench.markdown import header, heading, row
from bench.stages import profile
from bench.trials import Bench

BASE = cases.Shape(remote=0, radius_m=10000.0, directions=16, sources=16, slots=60)
_FACTORS = {
    "stations": (0.5, 1, 2),
    "directions": (0.25, 1, 4),
    "sources": (0.25, 1, 16),
    "channels": (0.25, 1, 8),
}


def scaling(bench: Bench, base: cases.Shape) -> None:
    heading(
        "Scaling",
        f"One size changes at a time, from {base.stations} stations, {base.directions} directions "
        f"of {base.sources} sources, {base.channels} channels and {base.slots} slots. The time is "
        "that of predict, sums, solve and subtract, on one thread. An exponent is the slope of a "
        "straight line through the logarithms.",
    )
    header("Size", "Values", "Time (s)", "Sweeps", "Exponent of time", "Exponent of operations")
    at_base = _measure(bench, base)
    for size, factors in _FACTORS.items():
        values = [max(1, round(getattr(base, size) * factor)) for factor in factors]
        shapes = [dataclasses.replace(base, **{size: value}) for value in values]
        points = [at_base if shape == base else _measure(bench, shape) for shape in shapes]
        seconds, counts, sweeps = zip(*points, strict=True)
        lists = [", ".join(f"{x:.4g}" for x in xs) for xs in (values, np.round(seconds, 3), sweeps)]
        slopes = [np.polyfit(np.log(values), np.log(ys), 1)[0] for ys in (seconds, counts)]
        row(size, *lists, *(f"{slope:.2f}" for slope in slopes))


def _measure(bench: Bench, shape: cases.Shape) -> tuple[float, float, int]:
    """Return the seconds of arithmetic, its operations, and the sweeps."""
    with bench.folder() as folder:
        case = cases.simulate("scaling", shape, folder)
        _, found = profile(bench, case, 1)
    counts = floors.operations(case, found.sweeps)
    return sum(found.stage_s[stage] for stage in counts), sum(counts.values()), found.sweeps
