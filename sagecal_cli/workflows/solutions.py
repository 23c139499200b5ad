"""Read solutions, and convert them between H5parm and SAGECal's text."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Listener, Notice, ignore
from sagecal_cli.core.gains import Gains
from sagecal_cli.core.observation import Observation
from sagecal_cli.core.options import build
from sagecal_cli.core.settings.data import DataSettings
from sagecal_cli.core.settings.sky import SkySettings
from sagecal_cli.core.settings.solutions import ConvertSettings, ReadingSettings
from sagecal_cli.io.catalogues.read import FileName, read_sky
from sagecal_cli.io.solutions import files
from sagecal_cli.io.solutions.stored import is_valid
from sagecal_cli.predict.lookup import direction_index, match_gains
from sagecal_cli.sky.model import Sky
from sagecal_cli.workflows.outputs import check_output_files

_MADE_UP = {
    "times": "times or stations, so its times count from 0 and its stations are numbered: "
    "--ms gives the real ones",
    "directions": "directions, so each of its columns counts as one: --sky and --clusters give "
    "the real ones",
}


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
    inputs = [source, settings.sky.sky, settings.sky.clusters]
    check_output_files([("the output", target)], inputs)
    files.check_solutions_path(target)
    sky = optional_sky(settings.sky, listener)
    observation = _observation(settings.ms) if settings.ms else None
    reading = settings.reading
    stored = files.read_solutions(
        source, observation=observation, sky=sky, interval=reading.interval, tables=reading.soltab
    )
    for text in stored.doubts:
        listener(Notice("warning", f"{source}: {text}"))
    for kind, text in _MADE_UP.items():
        if kind in stored.nominal:
            listener(Notice("warning", f"{source} holds no {text}."))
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
