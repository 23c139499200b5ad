"""What ``--mode ionosphere`` has learned, for the summary, and warnings where its model failed."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from sagecal_cli.core.events import Notice, listing, utc, warning
from sagecal_cli.pipeline.calibration import Calibration
from sagecal_cli.pipeline.parts import named_window
from sagecal_cli.pipeline.results import Tally

Json = dict[str, Any]

# A direction is named if its flux differs from its model's by more than this factor.
_FLUX_FACTOR = 1.5
_MOST_SPANS = 2
# For each code: the key of a window that lists the names, what they are, the fault and the remedy.
_FAULTS = {
    "ionosphere-stations-invalid": (
        "invalid_stations",
        "stations",
        "No phases that hold from one time to the next were found for {}. The gains are invalid "
        "there, and nothing is subtracted. Flag those times, or give --flag-invalid.",
    ),
    "ionosphere-stations-noisy": (
        "noisy_stations",
        "stations",
        "The residual is well above the other stations' on {}, whose baselines were given less "
        "weight. Look for interference, scintillation or a fault there, and flag what you find.",
    ),
    "ionosphere-stations-freed": (
        "freed_stations",
        "stations",
        "The gains of {} do not follow the layer, and were solved with more freedom. They are "
        "noisier, and a screen is unsure there. Look for phase jumps or a fault, and flag those "
        "times before you image.",
    ),
    "ionosphere-directions-freed": (
        "freed_directions",
        "directions",
        "The gains toward {} do not follow the layer, and were solved with more freedom. Check "
        "the positions and the shapes of those sources in the catalogue.",
    ),
}


def _windows(tally: Tally) -> list[Json]:
    """Each work unit of a window has a copy of what that has learned."""
    found = {each["start_mjd_s"]: each for _, each in tally.learned if "start_mjd_s" in each}
    return [found[start] for start in sorted(found)]


def _median(values: Sequence[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(np.median(known)) if known else None


def ionosphere_of(job: Calibration, tally: Tally) -> Json:
    """Return the key "ionosphere" of a band's summary, if some window was solved in that mode."""
    windows = [named_window(each, tally.observation, job.model.names) for each in _windows(tally)]
    scale_m = _median([window["diffractive_scale_m"] for window in windows])
    return {"ionosphere": {"diffractive_scale_m": scale_m, "windows": windows}} if windows else {}


def medians_toward(tally: Tally, direction: int) -> Json:
    """Return the keys that this mode adds to a direction's summary."""
    windows = _windows(tally)
    keys = ("coherence", "flux_ratio") if windows else ()
    return {key: _median([each[key][direction] for each in windows]) for key in keys}


def ionosphere_warnings(summary: Json) -> Iterator[Notice]:
    """Name the stations and directions of a band's summary that the model did not describe."""
    windows = summary["ionosphere"]["windows"]
    for code, (key, kind, text) in _FAULTS.items():
        # Of a station without gains there is no more to say.
        graver = "invalid_stations" if kind == "stations" and key != "invalid_stations" else ""
        names = [[name for name in w[key] if name not in w.get(graver, ())] for w in windows]
        if spans := _spans(windows, names):
            places = _places(windows, spans, str)
            yield warning(code, text.format(places), **{kind: list(spans)}, times_mjd_s=spans)
    odd = [
        {name: ratio for name, ratio in w["flux_ratio"].items() if _is_odd(ratio)} for w in windows
    ]
    if spans := _spans(windows, [list(each) for each in odd]):
        ratios = {name: _median([each.get(name) for each in odd]) for name in spans}
        places = _places(windows, spans, lambda name: f"{name} by a factor {ratios[name]:.2g}")
        yield warning(
            "direction-flux-differs",
            "Compared with the other directions, the flux differs from the model's toward "
            f"{places}. The gains make up for it, and would rescale a facet's other sources. "
            "Correct the catalogue, or give --beam if its fluxes are intrinsic.",
            directions=list(spans),
            times_mjd_s=spans,
            flux_ratios=ratios,
        )


def _is_odd(ratio: float | None) -> bool:
    return ratio is not None and not 1 / _FLUX_FACTOR <= ratio <= _FLUX_FACTOR


def _spans(windows: Sequence[Json], names: Sequence[Sequence[str]]) -> dict[str, list[list[float]]]:
    """Return for each name the starts and ends of the runs of windows that list it."""
    spans: dict[str, list[list[float]]] = {}
    for n, (window, own) in enumerate(zip(windows, names, strict=True)):
        for name in own:
            if n and name in names[n - 1]:
                spans[name][-1][1] = window["end_mjd_s"]
            else:
                spans.setdefault(name, []).append([window["start_mjd_s"], window["end_mjd_s"]])
    return spans


def _places(
    windows: Sequence[Json], spans: dict[str, list[list[float]]], label: Callable[[str], str]
) -> str:
    whole = [[windows[0]["start_mjd_s"], windows[-1]["end_mjd_s"]]]

    def when(own: list[list[float]]) -> str:
        texts = [f"{utc(start)} to {utc(end).split()[-1]}" for start, end in own]
        return "throughout" if own == whole else listing(texts, _MOST_SPANS)

    return listing([f"{label(name)} ({when(own)})" for name, own in spans.items()])
