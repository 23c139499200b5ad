"""What ``--mode ionosphere`` finds beside the gains, on its way to the summary and to the file.

`solvers.ionosphere.engine` lists a window's parts, and numbers the stations and directions in what
it has learned. Here they get their names.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sagecal_cli.core.observation import Observation
from sagecal_cli.io.solutions.stored import GainParts
from sagecal_cli.pipeline.safeguards import for_ms
from sagecal_cli.pipeline.saving import FileGrid, KeptUnit

if TYPE_CHECKING:
    from sagecal_cli.pipeline.band import CalibrationBand
    from sagecal_cli.pipeline.calibration import Calibration

Json = dict[str, Any]
#: A work unit's parts, and what its window has learned.
KeptParts = tuple[KeptUnit, Json]

_WINDOW = "window"
# The keys that are stored as they are.
_PLAIN = (
    *("start_mjd_s", "end_mjd_s", "time_mjd_s", "layer", "diffractive_scale_m", "layer_time_s"),
    *("slow_rms", "common_phase_rms", "common_amplitude_rms", "sky_inflation"),
    *("retried_count", "freed_count"),
)


def named_window(learned: Json, observation: Observation, directions: Sequence[str]) -> Json:
    """Return a window's entry in the summary."""
    stations = observation.stations.labels
    entry = {key: learned[key] for key in _PLAIN}
    entry["reference_station"] = stations[learned["reference_station"]]
    for key in ("coherence", "flux_ratio"):
        entry[key] = dict(zip(directions, learned[key], strict=True))
    for key in ("freed_stations", "noisy_stations", "invalid_stations"):
        entry[key] = [stations[p] for p in learned[key]]
    return entry | {"freed_directions": [directions[k] for k in learned["freed_directions"]]}


def parts_bytes(band: "CalibrationBand") -> int:
    """Return the size of a band's parts."""
    _, stations, directions = band.gain_shape
    common = 2 * band.solver.model.form * band.gain_count // directions
    return 8 * (common + len(band.intervals) * stations * (2 * directions + 1))


def parts_to_save(
    job: "Calibration", kept: Mapping["CalibrationBand", Sequence[KeptParts]], path: Path
) -> GainParts:
    """Return the parts of the bands that share a file, of which one at least has some."""
    numbers: dict[Any, int] = {}
    windows: list[Json] = []
    units = {band: list[KeptUnit]() for band in kept}
    for band, own in kept.items():
        for each, learned in own:
            assert band.wide is not None
            assert band.windows is not None
            if (key := (band.wide.members, learned["start_mjd_s"])) not in numbers:
                numbers[key] = len(windows)
                geometry = {
                    "phase_centre_rad": list(map(float, band.wide.observation.phase_centre_rad)),
                    "reference": learned["reference_station"],
                    "owner": band.windows.coupling.owner.tolist(),
                }
                windows.append(named_window(learned, band.observation, job.model.names) | geometry)
            number = np.full((len(each.unit.intervals), 1, 1, 1, 1, 1), float(numbers[key]))
            units[band].append(KeptUnit(each.unit, {**each.values, _WINDOW: number}))
    tables = {slabs.kind: slabs for slabs in FileGrid(units, path).slabs()}
    ms_path = next(iter(kept)).ms_path
    known = [for_ms(each, ms_path) for each in job.settings.start.known]
    known += [step.solutions_path(ms_path) for step in job.earlier]
    return GainParts(
        toward=[tables["tec"], dataclasses.replace(tables["tec_error"], kind="error")],
        common=[tables[kind] for kind in ("amplitude", "phase", "clock")],
        window=tables[_WINDOW],
        record={"known": [each.name for each in known], "windows": windows},
    )
