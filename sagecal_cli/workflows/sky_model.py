"""The directions of a job: those of its catalogue, and then one for each model column."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Listener, Notice, NoticeLog, warning
from sagecal_cli.core.limits import MAX_DIRECTIONS
from sagecal_cli.core.observation import Observation
from sagecal_cli.io.catalogues.read import read_sky
from sagecal_cli.options.model import ModelSettings
from sagecal_cli.options.sky import SkySettings
from sagecal_cli.sky.model import Sky, Sources

#: Even the smallest array tells this many apart, within a cell of any usual size.
_FEW_DIRECTIONS = 5
#: The notices about what release 0.1.0 read otherwise.
_ONCE_MISREAD = ("half-widths-doubled", "region-excludes", "position-angle-used")


@dataclass(frozen=True, eq=False)
class SkyModel:
    sky: Sky
    columns: tuple[str, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(direction.name for direction in self.sky.directions) + self.columns

    def positions_rad(self, observation: Observation) -> np.ndarray:
        """Return (dir, 2). A model column is taken to lie at the phase centre."""
        listed = [(direction.ra_rad, direction.dec_rad) for direction in self.sky.directions]
        return np.array(listed + [observation.phase_centre_rad] * len(self.columns))


def load_sky_model(sky: SkySettings, model: ModelSettings, listener: Listener) -> SkyModel:
    """Read the catalogue, if there is one, and check the directions as a whole."""
    if sky.sky is not None:
        log = NoticeLog(listener)
        catalogue = read_sky(sky.sky, listener=log, **sky.reading)
        was_misread = any(notice.code in _ONCE_MISREAD for notice in log.notices)
        catalogue = replace(catalogue, was_misread=was_misread)
    elif sky.clusters or sky.directions or not model.model_column:
        raise InputError("There is no sky model. Give a catalogue with --sky, or --model-column.")
    else:
        catalogue = Sky(Sources.of([], [], []), ())
    result = SkyModel(catalogue, model.model_column)
    names = result.names
    if len(names) > MAX_DIRECTIONS:
        raise InputError(
            f"{sky.sky}: {len(names)} directions, where the limit is {MAX_DIRECTIONS}. A source "
            "with no patch is a direction of its own.\n"
            "Group the sources with --directions N or --clusters FILE."
        )
    for column in model.model_column:
        if names.count(column) > 1:
            raise InputError(
                f'--model-column {column}: another direction is called "{column}" too.\n'
                "Name the column once, or rename the patch."
            )
    return result


def too_many_directions(model: SkyModel, count: int, observation: Observation) -> Iterator[Notice]:
    """Warn if the ``count`` of directions that are solved for is above that of the stations.

    N stations give N(N − 1)/2 baselines for N gains in each direction, so one sample of each
    determines (N − 1)/2 directions. More are told apart only as the baselines change in a cell.
    """
    # The ANTENNA table may list stations that took no part.
    baselines = observation.row_count / len(observation.slot_time_s)
    stations = min(len(observation.stations), round(0.5 + math.sqrt(0.25 + 2 * baselines)))
    if count > max(stations, _FEW_DIRECTIONS):
        alone = sum(len(each.sources) == 1 for each in model.sky.directions)
        cause = " A source with no patch is a direction of its own." * (2 * alone > count)
        advised = max((stations - 1) // 2, 1)
        text = (
            f"{count:,} directions are far more than {stations} stations can tell apart at one "
            f"time and frequency (about {advised}). Unless the cells are large, their gains will "
            f"fit noise and faint sky away, and solving is slow.{cause} Group the sources into "
            f"fewer with --directions N, such as {min(advised, 10)}, or with --clusters FILE."
        )
        yield warning("too-many-directions", text, directions=count, stations=stations)
