"""Correct a column for one direction."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

from sagecal_cli.core.events import Listener, NoticeLog, ignore, unused_option
from sagecal_cli.core.observation import Observation
from sagecal_cli.options.model import ModelSettings
from sagecal_cli.options.schema import read_settings
from sagecal_cli.options.solutions import ApplySettings
from sagecal_cli.pipeline.safeguards import PathOrPaths
from sagecal_cli.pipeline.streaming import (
    BandModel,
    ColumnJob,
    output_column,
)
from sagecal_cli.sky.model import Sky
from sagecal_cli.workflows.solutions import optional_sky, read_gains


def apply(ms: PathOrPaths, *, listener: Listener = ignore, **options: Any) -> dict[str, Any]:
    """Undo one direction's gains on a column of one Measurement Set or several.

    ``options`` are the flags of ``sagecal-cli apply``, with underscores for dashes. Returns the
    "column" written, the "warnings" and "notices", and under "observations" each field and band,
    with its "corrected_direction", its unflagged "samples" and the "invalid_samples" among them.
    "mixed_samples" are those in which the correction mixed a flagged correlation into the others.

    Raises `InputError` before anything is written, and `SagecalError` if the job cannot finish.
    """
    listener = NoticeLog(listener)
    settings = read_settings("apply", ApplySettings, options, listener)
    plan = functools.partial(_plan, settings, optional_sky(settings.sky, listener))
    column = output_column(
        settings.output_column, "CORRECTED_DATA", [settings.data.data_column], settings.new_set
    )
    data_column = settings.data.data_column
    stream = ColumnJob("apply", settings, data_column, ModelSettings(), column, None, plan)
    return stream.run(ms, listener)


def _plan(
    settings: ApplySettings,
    sky: Sky | None,
    ms_path: Path,
    observations: list[Observation],
    listener: Listener,
) -> list[BandModel]:
    bands = []
    for solutions in read_gains(settings.gains, ms_path, observations, sky, listener):
        if sky and solutions.name_their_directions:
            listener(unused_option("--sky", "with solutions that name their own directions"))
        name, gains = solutions.to_correct(settings.correct, listener)
        facts: dict[str, Any] = {
            "corrected_direction": name,
            "absent_stations": solutions.absent_stations,
        }
        if settings.corrupt:
            # To undo the inverse is to apply the gains, and the job stays one that can be undone.
            gains, facts = dataclasses.replace(gains, is_inverse=True), facts | {"corrupted": True}
        bands.append(BandModel(solutions.observation, gains, None, facts))
    return bands
