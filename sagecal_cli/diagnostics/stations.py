"""The warnings about stations that have no data, no signal, half a feed or too much noise."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sagecal_cli.core.events import Notice, listing, warning
from sagecal_cli.diagnostics.cells import where_fitted
from sagecal_cli.gains.model import SCALAR
from sagecal_cli.gains.models import MODES
from sagecal_cli.pipeline.calibration import Calibration
from sagecal_cli.pipeline.results import Tally
from sagecal_cli.sky.coordinates import separation_rad
from sagecal_cli.sky.model import field_radius_rad

# A station is remote if its typical baseline is this many times the median station's.
_REMOTE = 3.0
# The beam is well above its first null out to this many times the radius of half power.
_MAIN_LOBE = 1.5
# Gains that are near zero in a smaller share of a station's cells may be so by chance.
_SILENT_SHARE = 0.01


def station_warnings(
    job: Calibration, tally: Tally, summary: dict[str, Any], cause: str | None
) -> Iterator[Notice]:
    """``cause`` is that of a residual above the noise. No station is blamed for its symptoms."""
    if dead := summary["dead_stations"]:
        where = where_fitted(job)
        text = f"No usable data{where}, and so invalid gains, for {','.join(dead)}."
        yield warning("dead-stations", text, stations=dead)
    if (halves := summary["one_feed_stations"]) and MODES[job.settings.solver.mode].form != SCALAR:
        yield warning(
            "one-feed-stations",
            f"One feed is flagged for a whole interval on {listing(halves)}, so that half of the "
            "gains is not measured there. The columns are sound, but do not apply these gains to "
            "data in which the feed is not flagged.",
            stations=halves,
        )
    if silent := summary["silent_stations"]:
        yield _silent_warning(job, tally, silent)
    if not cause and _is_in_main_lobe(job, tally, summary):
        yield from _silent_at_times(tally, silent)
    noisy = [name for name in summary["noisy_stations"] if name not in silent]
    if noisy and cause in (None, "sky"):
        text = "The residual is over three times the typical station's, as from interference or "
        text += f"wrong weights. Flag {','.join(noisy)}."
        yield warning("noisy-stations", text, stations=noisy)


def _is_in_main_lobe(job: Calibration, tally: Tally, summary: dict[str, Any]) -> bool:
    """Say so of the clearest direction. Further out, sound stations pass through nulls."""
    clearest = np.argmax([direction["significance"] or 0 for direction in summary["directions"]])
    observation = tally.observation
    ra_rad, dec_rad = job.model.positions_rad(observation)[clearest]
    distance_rad = separation_rad(ra_rad, dec_rad, *observation.phase_centre_rad)
    return bool(distance_rad < _MAIN_LOBE * field_radius_rad(job.model.sky, observation))


def _silent_at_times(tally: Tally, silent: list[str]) -> Iterator[Notice]:
    names = tally.observation.stations.names
    is_often = tally.silent_cells > _SILENT_SHARE * tally.station_cells
    if not (found := [p for p in np.flatnonzero(is_often) if names[p] not in silent]):
        return
    spans = tally.silent_span[found].tolist()
    places = [
        f"{names[p]} (interval {first})"
        if first == last
        else f"{names[p]} (intervals {first} to {last})"
        for p, (first, last) in zip(found, spans, strict=True)
    ]
    text = (
        f"In some cells the gains are near zero for {', '.join(places)}, so correcting magnifies "
        "the noise there. Look for a dropout, or for phases that wrap within a cell, and flag it."
    )
    yield warning(
        "stations-silent-at-times", text, stations=[names[p] for p in found], intervals=spans
    )


def _silent_warning(job: Calibration, tally: Tally, silent: list[str]) -> Notice:
    if not (nearest := remote_silent(tally, silent)):
        text = (
            "The gains are near zero, as for a dead receiver or feed, so correcting magnifies "
            "the noise. Unless the model lacks the sizes of sources that are resolved there, flag "
            f"{','.join(silent)}."
        )
        return warning("silent-stations", text, stations=silent)
    cut = float(f"{nearest / _REMOTE:.1g}")
    helps = job.settings.cells.uv_min is None and leaves_enough(job, tally, cut)
    remedy = f"--uv-min {cut:g}" if helps else None
    advice = f"Fit only the long baselines, with {remedy}."
    advice = advice if helps else "Make the model from an image that includes those stations."
    text = (
        f"The remote stations {','.join(silent)} see far less of the model's flux than the others "
        f"do, so the model does not suit both the long and the short baselines. {advice}"
    )
    return warning("remote-stations-faint", text, stations=silent, remedy=remedy)


def remote_silent(tally: Tally, silent: list[str]) -> float | None:
    """Return the least typical baseline of the ``silent`` stations, if several and all remote.

    Receivers die anywhere, so that is rather the fault of the model.
    """
    if len(silent) < 2:
        return None
    names = np.array(tally.observation.stations.names)[tally.station_cells > 0]
    reach = np.median(tally.baseline_lengths, axis=1)
    nearest = float(min(reach[np.isin(names, silent)], default=0))
    return nearest if nearest > _REMOTE * np.median(reach) else None


def leaves_enough(job: Calibration, tally: Tally, uv_min: float) -> bool:
    """Say whether each station would keep more baselines than it has directions to solve for."""
    kept = (tally.baseline_lengths > uv_min).sum(axis=1)
    return bool(kept.min() > max(job.frozen.count(False), 2))
