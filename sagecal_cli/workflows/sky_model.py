"""The directions of a job: those of its catalogue, and then one for each model column."""

from dataclasses import dataclass

import numpy as np

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Listener
from sagecal_cli.core.limits import MAX_DIRECTIONS
from sagecal_cli.core.observation import Observation
from sagecal_cli.core.settings.model import ModelSettings
from sagecal_cli.core.settings.sky import SkySettings
from sagecal_cli.io.catalogues.read import read_sky
from sagecal_cli.sky.model import Sky, Sources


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
        catalogue = read_sky(
            sky.sky,
            sky.clusters,
            directions=sky.directions,
            angle_unit=sky.angle_unit,
            listener=listener,
        )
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
