"""Predict a sky into a column, or add it to the data, or subtract it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Listener, NoticeLog, ignore, listing, warning
from sagecal_cli.core.observation import Observation
from sagecal_cli.io.catalogues.read import load_sky_model
from sagecal_cli.io.ms.metadata import open_optics
from sagecal_cli.model.provider import SkyModel, provider_for
from sagecal_cli.options.schema import read_settings
from sagecal_cli.options.solutions import PredictSettings
from sagecal_cli.pipeline.safeguards import PathOrPaths, with_stored_columns
from sagecal_cli.pipeline.streaming import (
    BandModel,
    ColumnJob,
    Screened,
    output_column,
)
from sagecal_cli.sky.model import find_directions, without_directions
from sagecal_cli.workflows.solutions import read_gains


def predict(ms: PathOrPaths, *, listener: Listener = ignore, **options: Any) -> dict[str, Any]:
    """Write the model, or the data plus or minus it, to one Measurement Set or several.

    ``options`` are the flags of ``sagecal-cli predict``, with underscores for dashes. Returns the
    "column" written, the "warnings" and "notices", and under "observations" each field and band,
    with its "directions", its unflagged "samples" and the "invalid_samples" among them, which lack
    a gain. "mixed_samples" are those in which a correction mixed a flagged correlation into the
    others.

    Raises `InputError` before anything is written, and `SagecalError` if the job cannot finish.
    """
    listener = NoticeLog(listener)
    settings = read_settings("predict", PredictSettings, options, listener)
    whole = load_sky_model(settings.sky, with_stored_columns(settings.model, ms), listener)
    chosen = _choose(whole, settings)
    subtracting = settings.operation == "subtract"
    data_column = None if settings.operation == "replace" else settings.data.data_column
    default = "RESIDUAL_DATA" if subtracting else "MODEL_DATA"
    stream = ColumnJob(
        command="predict",
        settings=settings,
        data_column=data_column,
        model=chosen.settings,
        output_column=output_column(
            settings.output_column, default, [data_column, *whole.columns], settings.new_set
        ),
        sky=chosen.sky,
        models=_Prediction(settings, whole, chosen).plan,
        sign=-1.0 if subtracting else 1.0,
    )
    return stream.run(ms, listener)


def _choose(model: SkyModel, settings: PredictSettings) -> SkyModel:
    names = model.names
    named = find_directions(settings.only, names, "--only") or dict.fromkeys(
        range(len(names)), False
    )
    wanted = without_directions(named, find_directions(settings.exclude, names, "--exclude"))
    if not wanted:
        raise InputError("--exclude leaves no direction to predict.\nExclude fewer.")
    return model.with_only({names[index] for index in wanted})


@dataclass(frozen=True, eq=False)
class _Prediction:
    """The gains have the ``chosen`` directions, and after them any that is corrected for."""

    settings: PredictSettings
    whole: SkyModel
    chosen: SkyModel

    def plan(
        self, ms_path: Path, observations: list[Observation], listener: Listener
    ) -> list[BandModel]:
        settings, names = self.settings, self.chosen.names
        kept = [item.name for item in self.chosen.sky.directions if not item.subtract]
        if kept and settings.operation == "subtract" and not settings.only:
            what = (
                "The sky outside --peel is"
                if settings.sky.peel
                else "Clusters with negative ids are"
            )
            text = f"{what} subtracted too: {listing(kept)}."
            text += " --exclude leaves one in the data."
            listener(warning("negative-ids-subtracted", text, directions=kept))
        solutions = read_gains(settings.gains, ms_path, observations, self.whole.sky, listener)
        model = self.chosen.settings
        bands = []
        for index, observation in enumerate(observations):
            column = settings.data.data_column
            beam, mounts = open_optics(ms_path, observation, model, column, listener)
            gains, absent, screened = None, [], None
            predictor = provider_for(
                self.chosen.sky, observation, model, beam=beam, mounts=mounts, listener=listener
            )
            if solutions and settings.screen:
                from sagecal_cli.workflows.screen import through_screen

                own, skies = solutions[index], (self.chosen, self.whole)
                gains, seen, digest = through_screen(own, *skies, settings.correct, beam, listener)
                screened = Screened(predictor, digest)
                predictor = provider_for(
                    self.chosen.sky, observation, model, beam=seen, mounts=mounts
                )
                for stored, source in own.files:
                    for notice in stored.other_model(model, source, beam):
                        listener(notice)
            elif solutions:
                needed = [*names, settings.correct] if settings.correct else names
                gains = solutions[index].matched(needed, listener)
                solutions[index].check_model(settings, self.whole, self.chosen.sky, beam, listener)
            if solutions:
                absent = solutions[index].absent_stations
            for notice in predictor.horizon_notices(f"{ms_path}, field {observation.field_id}"):
                listener(notice)
            facts = {
                "directions": list(names),
                "corrected_direction": settings.correct,
                "absent_stations": absent,
            }
            bands.append(BandModel(observation, gains, predictor, facts, screened))
        return bands
