"""Read solutions for a job or a caller."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Listener, ignore, listing, unused_option, warning
from sagecal_cli.core.gains import Gains
from sagecal_cli.core.observation import Observation
from sagecal_cli.gains.lookup import (
    EVERY_DIRECTION,
    Span,
    central_direction,
    direction_index,
    misplaced,
    place_of_direction,
    reached_by_all,
    serving_directions,
    station_indices,
)
from sagecal_cli.gains.product import common_axis
from sagecal_cli.io.catalogues.read import FileName, read_sky
from sagecal_cli.io.solutions import files
from sagecal_cli.io.solutions.grid import GainGrid, Matched
from sagecal_cli.io.solutions.opened import Opened, open_solutions
from sagecal_cli.io.solutions.stored import StoredGains
from sagecal_cli.model.beams.beam import Beam
from sagecal_cli.model.provider import SkyModel
from sagecal_cli.options.data import DataSettings
from sagecal_cli.options.schema import build
from sagecal_cli.options.sky import SkySettings
from sagecal_cli.options.solutions import (
    GainSettings,
    PredictSettings,
    ReadingSettings,
)
from sagecal_cli.pipeline.safeguards import for_ms
from sagecal_cli.sky.model import Sky


@dataclass(frozen=True, eq=False)
class Solutions:
    """The files of ``--solutions``, each with its name, as read for one observation.

    Each is put on the model in turn, so the gains are their product with the first file rightmost.
    """

    observation: Observation
    opened: tuple[Opened, ...]
    names: tuple[str, ...]

    @property
    def files(self) -> list[tuple[StoredGains, str]]:
        return [(file.stored, name) for file, name in zip(self.opened, self.names, strict=True)]

    @property
    def absent_stations(self) -> list[str]:
        """The observation's stations that some file does not list."""
        lists = [stored.stations.names for stored, _ in self.files]
        return [n for n in self.observation.stations.names if any(n not in own for own in lists)]

    @property
    def name_their_directions(self) -> bool:
        paths = (files.path_to_read(Path(name), self.observation) for _, name in self.files)
        return all(map(files.describes_itself, paths))

    def matched(self, names: Sequence[str], listener: Listener) -> GainGrid:
        """Return the gains of these directions, for the observation's stations.

        Beside a file that has them all, the others are matched as those of ``--known`` are.
        """
        complete = [stored for stored, _ in self.files if _has_all(stored, names)]
        stations, factors = self.observation.stations, []
        for file, (stored, source) in zip(self.opened, self.files, strict=True):
            station = station_indices(stored.stations, stations, source)
            if complete and not (_has_all(stored, names) or stored.left_out):
                last = complete[-1]
                at_rad = last.direction_rad[[direction_index(last, name, source) for name in names]]
                index, notices = serving_directions(stored, names, at_rad, source)
                for notice in notices:
                    listener(notice)
            else:
                index = np.array([direction_index(stored, name, source) for name in names])
            factors.append(Matched(file, station, index))
        last_first = [file.stored for file in self.opened[::-1]]
        time_s = common_axis([own.time_s for own in last_first], self.observation.slot_time_s)
        freq_hz = common_axis([own.freq_hz for own in last_first], self.observation.freq_hz)
        return GainGrid(factors, time_s, freq_hz)

    def to_correct(self, name: str | None, listener: Listener) -> tuple[str, GainGrid]:
        """Return a direction, by default the nearest to the phase centre, and its gains."""
        for stored, source in self.files:
            if "directions" in stored.nominal and len(stored.direction_names) > 1:
                raise InputError(
                    f"{source}: SAGECal's files name no directions.\n"
                    "Give the --sky and --clusters that it was solved with."
                )
        named = [file for file in self.files if file[0].direction_names != (EVERY_DIRECTION,)]
        stored, source = max(named or self.files, key=lambda file: len(file[0].direction_names))
        name = name or central_direction(stored, self.observation, source)
        return name, self.matched([name], listener)

    def check_model(
        self,
        settings: PredictSettings,
        whole: SkyModel,
        chosen: Sky,
        beam: Beam | None,
        listener: Listener,
    ) -> None:
        """Warn if the gains were solved against another model than the one to be predicted."""
        sky, names = settings.sky, [direction.name for direction in chosen.directions]
        for gains, source in self.files:
            count = len(gains.direction_names)
            # Directions match by name, and --directions gives the same names to any clusters.
            clustered = sky.directions and not sky.clusters and count > len(whole.names)
            if clustered and f"D{len(whole.sky.directions) + 1}" in gains.direction_names:
                text = (
                    f"{source} has {count} directions, and --directions {sky.directions} gives "
                    "their names to other clusters. Give the number that it was solved with."
                )
                listener(warning("other-clustering", text, file=source, directions=count))
            elif names and _has_all(gains, names):
                for notice in (
                    *misplaced(gains, chosen.directions, source),
                    *gains.other_model(settings.model, source, beam),
                ):
                    listener(notice)


def _has_all(gains: Gains, names: Sequence[str]) -> bool:
    return all(place_of_direction(gains.direction_names, name) is not None for name in names)


def read_gains(
    settings: GainSettings,
    ms_path: Path,
    observations: Sequence[Observation],
    sky: Sky | None,
    listener: Listener,
) -> list[Solutions]:
    """Return each observation's solutions, once they are known to cover it, or none at all."""
    named, reading = [for_ms(path, ms_path) for path in settings.solutions], settings.reading
    for notice in files.repeated_files(named):
        listener(notice)
    for path in named:
        for notice in files.hidden_files(path, observations):
            listener(notice)
    found: list[Solutions] = []
    shared: dict[Path, Opened] = {}
    for observation in observations if named else ():
        paths, read = [files.path_to_read(path, observation) for path in named], []
        for path, tables in zip(paths, files.tables_by_file(paths, reading.soltab), strict=True):
            file = shared.get(path) or open_solutions(
                path, observation=observation, sky=sky, interval=reading.interval, tables=tables
            )
            gains = file.stored
            if files.describes_itself(path) and gains.is_as_stored:
                shared[path] = file
            if (far := gains.misses(observation)) and not settings.extrapolate:
                raise InputError(
                    f"{path} does not cover {ms_path}, field {observation.field_id}, window "
                    f"{observation.spw_id}. {' '.join(far)}\nGive the solutions of these data, "
                    "or choose data with --field and --spw. To use the nearest solutions however "
                    "far they are, give --extrapolate."
                )
            for notice in gains.unshared(str(path)):
                listener(notice)
            read.append(file)
        check_interval(reading, paths, [file.stored for file in read], observation, listener)
        found.append(Solutions(observation, tuple(read), tuple(map(str, named))))
    return found


def check_interval(
    reading: ReadingSettings,
    paths: Sequence[Path],
    read: Sequence[StoredGains],
    observation: Observation | None,
    listener: Listener,
) -> None:
    """Warn if ``--interval`` is for no file, because each holds its own times and other ones."""
    if not (interval := reading.interval) or not all(map(files.describes_itself, paths)):
        return
    length_s = interval.size * (1 if interval.unit or not observation else observation.slot_s)
    if not all(math.isclose(gains.interval_s or 0, length_s, rel_tol=1e-3) for gains in read):
        names = [str(path) for path in paths]
        listener(unused_option("--interval", f"with {listing(names)}: the times are stored there"))


def read_solutions(
    path: FileName,
    *,
    ms: FileName | None = None,
    sky: Sky | None = None,
    interval: int | str | None = None,
    soltab: str | Sequence[str] = (),
    extrapolate: bool = False,
) -> Gains:
    """Read an H5parm or SAGECal's text, whatever its name.

    A file that SAGECal wrote takes its times and stations from the Measurement Set ``ms``, and its
    directions and chunks from ``sky``, which `read_sky` returns; without them they are made up.
    ``interval``, such as 30 time slots or "90s", replaces the tile length that it states.
    ``soltab`` chooses among the tables of an H5parm, such as ``sol000/phase000``. Tables on
    different grids are put on one, on which the nearest entry has the nearest value of each. It
    ends where any table does, unless ``extrapolate`` is set. TEC, clock and rotation measure
    become gains at the channels of ``ms``, or else at those that we solved them at.
    """
    reading = build(ReadingSettings, {"interval": interval, "soltab": soltab})
    stored = files.read_solutions(
        Path(path),
        observation=observations_of(Path(ms))[0] if ms else None,
        sky=sky,
        interval=reading.interval,
        tables=reading.soltab,
        anywhere=True,
    )
    if extrapolate:
        return stored
    times, freqs = covered(str(path), stored.tables, stored.time_s, stored.freq_hz, ignore)
    if times.all() and freqs.all():
        return stored
    return dataclasses.replace(
        stored,
        jones=stored.jones[np.ix_(times, freqs)],
        time_s=stored.time_s[times],
        freq_hz=stored.freq_hz[freqs],
    )


def covered(
    source: str, spans: Sequence[Span], time_s: np.ndarray, freq_hz: np.ndarray, listener: Listener
) -> tuple[np.ndarray, np.ndarray]:
    """Return which times and frequencies all tables reach, for gains to be used apart from them."""
    if len(spans) < 2:
        return np.ones(len(time_s), bool), np.ones(len(freq_hz), bool)
    times, freqs = reached_by_all(spans, time_s, freq_hz)
    listed = "; ".join(map(str, spans))
    remedy = "To use the nearest solutions however far they are, give --extrapolate."
    if not (times.any() and freqs.any()):
        remedy = f"They are multiplied with each other, and not joined end to end. {remedy}"
        raise InputError(f"{source}: the tables are not of the same data. {listed}.\n{remedy}")
    if not (times.all() and freqs.all()):
        text = f"{source}: only the times and frequencies that all the tables cover are taken."
        listener(warning("tables-cover-less", f"{text} {listed}. {remedy}", file=source))
    return times, freqs


def optional_sky(settings: SkySettings, listener: Listener) -> Sky | None:
    """Read the sky whose directions name the columns of SAGECal's solutions, if one is given."""
    if settings.sky is None:
        if settings != SkySettings():
            raise InputError("The directions need their catalogue.\nGive --sky too.")
        return None
    return read_sky(settings.sky, listener=listener, **settings.composition, **settings.reading)


def observations_of(path: Path) -> list[Observation]:
    from sagecal_cli.io.ms.measurement_set import MeasurementSet

    with MeasurementSet(path) as ms:
        return ms.observations(DataSettings())
