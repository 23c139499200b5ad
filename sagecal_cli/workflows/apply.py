"""Correct a column for one direction."""

import functools
from pathlib import Path
from typing import Any

import numpy as np

from sagecal_cli.core.chunk import Chunk
from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Listener, ignore
from sagecal_cli.core.gains import Gains
from sagecal_cli.core.observation import Observation
from sagecal_cli.core.options import build
from sagecal_cli.core.settings.solutions import ApplySettings
from sagecal_cli.core.text import listing
from sagecal_cli.io.solutions.stored import StoredGains
from sagecal_cli.predict.lookup import gains_for, match_gains
from sagecal_cli.sky.coordinates import separation_rad
from sagecal_cli.sky.model import Sky
from sagecal_cli.workflows.correction import correct
from sagecal_cli.workflows.outputs import PathOrPaths
from sagecal_cli.workflows.solutions import optional_sky
from sagecal_cli.workflows.streaming import (
    BandWork,
    Stream,
    absent_stations,
    output_column,
    read_gains,
    run_stream,
)


def apply(ms: PathOrPaths, *, listener: Listener = ignore, **options: Any) -> dict[str, Any]:
    """Undo one direction's gains on a column of one Measurement Set or several.

    ``options`` are the flags of ``sagecal-cli apply``, with underscores for dashes. Returns the
    "column" written, the "warnings", and under "observations" each field and band, with its
    "corrected_direction", its unflagged "samples" and the "invalid_samples" among them.
    "mixed_samples" are those in which the correction mixed a flagged correlation into the others.

    Raises `InputError` before anything is written, and `SagecalError` if the job cannot finish.
    """
    settings = build(ApplySettings, options)
    plan = functools.partial(_plan, settings, optional_sky(settings.sky, listener))
    column = output_column(settings.output_column, "CORRECTED_DATA", [settings.data.data_column])
    stream = Stream("apply", settings, settings.data.data_column, (), column, None, plan)
    return run_stream(stream, ms, listener)


def _plan(
    settings: ApplySettings,
    sky: Sky | None,
    ms_path: Path,
    observations: list[Observation],
    listener: Listener,
) -> list[BandWork]:
    found, source = read_gains(settings.gains, ms_path, observations, sky, listener)
    bands = []
    for observation, stored in zip(observations, found, strict=True):
        if "directions" in stored.nominal and len(stored.direction_names) > 1:
            raise InputError(
                f"{source}: SAGECal's files name no directions.\n"
                "Give the --sky and --clusters that it was solved with."
            )
        name = settings.correct or _central_direction(stored, observation, source)
        gains = match_gains(stored, observation.stations, [name], source)
        facts = {
            "corrected_direction": name,
            "absent_stations": absent_stations(stored, observation),
        }
        compute = functools.partial(_compute, settings, gains)
        bands.append(BandWork(observation, compute, gains, None, facts))
    return bands


def _central_direction(gains: StoredGains, observation: Observation, source: str) -> str:
    names = gains.direction_names
    if len(names) == 1:
        return names[0]
    ra_rad, dec_rad = gains.direction_rad.T
    distance_rad = separation_rad(ra_rad, dec_rad, *observation.phase_centre_rad)
    # Some programs fill the source table with zeros.
    if not np.isfinite(distance_rad).all() or not gains.direction_rad.any():
        raise InputError(
            f"{source}: it does not say where its directions are.\n"
            f"Give --correct one of: {listing(names)}."
        )
    return names[np.argmin(distance_rad)]


def _compute(settings: ApplySettings, gains: Gains, chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
    found = gains_for(gains, chunk.sampling)
    vis, _ = correct(chunk.vis, chunk.sampling, found, 0, settings.correction, chunk.vis)
    return vis, np.isnan(vis).all(axis=2)
