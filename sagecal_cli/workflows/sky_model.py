"""Load a job's model, and check its directions as a whole."""

from dataclasses import replace

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Listener, NoticeLog
from sagecal_cli.core.limits import MAX_DIRECTIONS
from sagecal_cli.io.catalogues.read import read_sky
from sagecal_cli.model.provider import SkyModel
from sagecal_cli.options.model import ModelSettings
from sagecal_cli.options.sky import SkySettings
from sagecal_cli.sky.model import Sky, Sources

#: The notices about what release 0.1.0 read otherwise.
_ONCE_MISREAD = ("half-widths-doubled", "region-excludes", "position-angle-used")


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
    result = SkyModel(catalogue, model)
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
