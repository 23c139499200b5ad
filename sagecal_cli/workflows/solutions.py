"""Read solutions for a job or a caller, and convert them between H5parm and SAGECal's text."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Listener, ignore, warning
from sagecal_cli.core.gains import Gains
from sagecal_cli.core.observation import Observation
from sagecal_cli.core.options import build
from sagecal_cli.core.settings.data import DataSettings
from sagecal_cli.core.settings.sky import SkySettings
from sagecal_cli.core.settings.solutions import (
    ConvertSettings,
    GainSettings,
    PredictSettings,
    ReadingSettings,
)
from sagecal_cli.io import file_kinds
from sagecal_cli.io.catalogues.read import FileName, read_sky
from sagecal_cli.io.solutions import files
from sagecal_cli.io.solutions.stored import StoredGains, is_valid
from sagecal_cli.predict.lookup import (
    central_direction,
    direction_index,
    match_gains,
    misplaced,
    uncovered,
)
from sagecal_cli.sky.model import Sky
from sagecal_cli.workflows.outputs import check_outputs, for_ms
from sagecal_cli.workflows.sky_model import SkyModel

_MADE_UP = {
    "times": "times or stations, so its times count from 0 and its stations are numbered: "
    "--ms gives the real ones",
    "directions": "directions, so each of its columns counts as one: --sky and --clusters give "
    "the real ones",
}


@dataclass(frozen=True, eq=False)
class Solutions:
    """The gains of ``--solutions``, as read from ``source`` for one observation."""

    observation: Observation
    stored: StoredGains
    source: str

    @property
    def absent_stations(self) -> list[str]:
        """The observation's stations that the solutions do not list."""
        listed = self.stored.stations.names
        return [name for name in self.observation.stations.names if name not in listed]

    def matched(self, names: Sequence[str], listener: Listener) -> Gains:
        """Return the gains of these directions, for the observation's stations."""
        return match_gains(self.stored, self.observation.stations, names, self.source)

    def to_correct(self, name: str | None, listener: Listener) -> tuple[str, Gains]:
        """Return a direction, by default the nearest to the phase centre, and its gains."""
        if "directions" in self.stored.nominal and len(self.stored.direction_names) > 1:
            raise InputError(
                f"{self.source}: SAGECal's files name no directions.\n"
                "Give the --sky and --clusters that it was solved with."
            )
        name = name or central_direction(self.stored, self.observation, self.source)
        return name, self.matched([name], listener)

    def check_model(
        self, settings: PredictSettings, whole: SkyModel, chosen: Sky, listener: Listener
    ) -> None:
        """Warn if the gains were solved against another model than the one to be predicted."""
        gains, source, sky = self.stored, self.source, settings.sky
        count = len(gains.direction_names)
        # Directions match by name, and --directions gives the same names to any clusters.
        clustered = sky.directions and not sky.clusters and count > len(whole.names)
        if clustered and f"D{len(whole.sky.directions) + 1}" in gains.direction_names:
            text = (
                f"{source} has {count} directions, and --directions {sky.directions} gives their "
                "names to other clusters. Give the number that it was solved with."
            )
            listener(warning("other-clustering", text, file=source, directions=count))
        elif chosen.directions:
            for notice in (
                *misplaced(gains, chosen.directions, source),
                *gains.other_model(settings.model, source),
            ):
                listener(notice)


def read_gains(
    settings: GainSettings,
    ms_path: Path,
    observations: Sequence[Observation],
    sky: Sky | None,
    listener: Listener,
) -> list[Solutions]:
    """Return each observation's solutions, once they are known to cover it, or none at all."""
    if not settings.solutions:
        return []
    named, reading = for_ms(settings.solutions, ms_path), settings.reading
    found: list[Solutions] = []
    for notice in files.hidden_files(named, observations):
        listener(notice)
    for observation in observations:
        path = files.path_to_read(named, observation)
        if found and path == named and files.describes_itself(path):
            gains = found[0].stored
        else:
            chosen: dict[str, Any] = {"interval": reading.interval, "tables": reading.soltab}
            gains = files.read_solutions(path, observation=observation, sky=sky, **chosen)
        far = uncovered(gains, observation, gains.interval_s, gains.bandwidth_hz)
        if (gains.doubts or far) and not settings.extrapolate:
            raise InputError(
                f"{path} does not cover {ms_path}, field {observation.field_id}, window "
                f"{observation.spw_id}. {' '.join([*gains.doubts, *far])}\nGive the solutions of "
                "these data, or choose data with --field and --spw. To use the nearest solutions "
                "however far they are, give --extrapolate."
            )
        found.append(Solutions(observation, gains, str(named)))
    return found


def read_solutions(
    path: FileName,
    *,
    ms: FileName | None = None,
    sky: Sky | None = None,
    interval: int | str | None = None,
    soltab: str | Sequence[str] = (),
) -> Gains:
    """Read an H5parm or SAGECal's text, whatever its name.

    A file that SAGECal wrote takes its times and stations from the Measurement Set ``ms``, and its
    directions and chunks from ``sky``, which `read_sky` returns; without them they are made up.
    ``interval``, such as 30 time slots or "90s", replaces the tile length that it states.
    ``soltab`` chooses among the tables of an H5parm, such as ``sol000/phase000``.
    """
    reading = build(ReadingSettings, {"interval": interval, "soltab": soltab})
    observation = _observation(Path(ms)) if ms else None
    return files.read_solutions(
        Path(path),
        observation=observation,
        sky=sky,
        interval=reading.interval,
        tables=reading.soltab,
    )


def convert_solutions(
    source: FileName, target: FileName, *, listener: Listener = ignore, **options: Any
) -> None:
    """Write the gains of ``source`` to ``target``: as H5parm if it ends in .h5, else as text.

    With ``ms`` and ``sky``, the stations and directions are theirs and in their order, which is
    what SAGECal needs.
    """
    settings, source, target = build(ConvertSettings, options), Path(source), Path(target)
    inputs = [source, settings.sky.sky, settings.sky.clusters, options.get("config")]
    check_outputs([("the output", target, file_kinds.SOLUTIONS)], inputs)
    sky = optional_sky(settings.sky, listener)
    observation = _observation(settings.ms) if settings.ms else None
    reading = settings.reading
    stored = files.read_solutions(
        source, observation=observation, sky=sky, interval=reading.interval, tables=reading.soltab
    )
    for text in stored.doubts:
        listener(warning("solutions-do-not-cover", f"{source}: {text}", file=str(source)))
    for kind, text in _MADE_UP.items():
        if kind in stored.nominal:
            text = f"{source} holds no {text}."
            listener(warning("made-up-axis", text, file=str(source), axis=kind))
    names = [item.name for item in sky.directions] if sky else stored.direction_names
    stations = observation.stations if observation else stored.stations
    gains = match_gains(stored, stations, names, str(source))
    if settings.zero_invalid:
        gains.jones[~is_valid(gains.jones)] = 0
    files.write_solutions(
        target,
        gains,
        mode=stored.mode,
        model=stored.model,
        bandwidth_hz=stored.bandwidth_hz,
        interval_s=stored.interval_s,
        subintervals=[stored.subintervals[direction_index(stored, n, str(source))] for n in names],
    )


def optional_sky(settings: SkySettings, listener: Listener) -> Sky | None:
    """Read the sky whose directions name the columns of SAGECal's solutions, if one is given."""
    if settings.sky is None:
        if settings != SkySettings():
            raise InputError("The directions need their catalogue.\nGive --sky too.")
        return None
    grouping: dict[str, Any] = {
        "directions": settings.directions,
        "angle_unit": settings.angle_unit,
    }
    return read_sky(settings.sky, settings.clusters, listener=listener, **grouping)


def _observation(path: Path) -> Observation:
    """Return the first field and window. SAGECal solves a Measurement Set as if it had one."""
    from sagecal_cli.io.ms.measurement_set import MeasurementSet

    with MeasurementSet(path) as ms:
        return ms.observations(DataSettings())[0]
