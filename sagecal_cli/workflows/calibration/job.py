"""A calibration's settings, with every name resolved: all that its Measurement Sets share."""

import shlex
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Listener
from sagecal_cli.core.observation import Observation
from sagecal_cli.io.catalogues.read import load_sky_model
from sagecal_cli.model.provider import SkyModel
from sagecal_cli.options.calibrate import CalibrateSettings
from sagecal_cli.options.schema import Named, flags_of, last_of
from sagecal_cli.sky.coordinates import separation_rad
from sagecal_cli.sky.model import find_direction
from sagecal_cli.workflows.in_place import reversible_column
from sagecal_cli.workflows.outputs import for_ms


@dataclass(frozen=True, eq=False)
class Job:
    """``subtracted``, ``frozen`` and ``subintervals`` have one entry for each direction."""

    settings: CalibrateSettings
    model: SkyModel
    subtracted: tuple[bool, ...]
    frozen: tuple[bool, ...]
    subintervals: tuple[int, ...]
    correct: int | None

    @property
    def input_columns(self) -> list[str]:
        return [self.settings.data.data_column, *self.model.columns]

    @property
    def corrects_in_place(self) -> bool:
        return self.settings.output.corrected == self.settings.data.data_column

    @property
    def output_columns(self) -> list[str]:
        """A correction in place flags the samples that it has to leave as they are."""
        columns = self.settings.output.columns
        return columns + ["FLAG"] * (self.corrects_in_place and "FLAG" not in columns)

    @property
    def reversible_column(self) -> str | None:
        data_column = self.settings.data.data_column
        return reversible_column(self.output_columns, data_column, self.model.columns)

    def command(self, ms_path: Path) -> str:
        return shlex.join(["sagecal-cli", "calibrate", str(ms_path), *flags_of(self.settings)])

    def factor(self, column: str, observation: Observation) -> np.ndarray:
        """Return how much of each direction an output column adds to the data, uncorrected."""
        output, factor = self.settings.output, 0 - np.array(self.subtracted, float)
        if column == output.corrected and not output.correct_residual:
            factor[self.corrected_direction(observation)] = 0
        return factor

    def corrected_direction(self, observation: Observation) -> int:
        if self.correct is not None:
            return self.correct
        ra_rad, dec_rad = self.model.positions_rad(observation).T
        return int(np.argmin(separation_rad(ra_rad, dec_rad, *observation.phase_centre_rad)))

    def solutions_path(self, ms_path: Path) -> Path:
        beside = (ms_path / "..").resolve() if ms_path.name in ("", "..") else ms_path.parent
        return for_ms(self.settings.output.solutions or beside / "{ms}.solutions.h5", ms_path)

    def initial_path(self, ms_path: Path) -> Path | None:
        initial = self.settings.start.initial
        return for_ms(initial, ms_path) if isinstance(initial, Path) else None


def prepare_job(settings: CalibrateSettings, listener: Listener) -> Job:
    """Read the sky and look up the directions that the options name."""
    model = load_sky_model(settings.sky, settings.model, listener)
    names, output = model.names, settings.output
    _check_columns(settings)
    subtracted = [direction.subtract for direction in model.sky.directions]
    subtracted += [True] * (len(names) - len(model.sky.directions))
    subintervals = [direction.subintervals for direction in model.sky.directions]
    subintervals += [1] * (len(names) - len(model.sky.directions))
    frozen = [False] * len(names)
    for name in output.keep:
        subtracted[find_direction(name, names, "--keep")] = False
    for name in settings.start.freeze:
        frozen[find_direction(name, names, "--freeze")] = True
    counts: dict[int, list[Named]] = {}
    for item in settings.cells.subintervals:
        counts.setdefault(find_direction(item.name, names, "--subintervals"), []).append(item)
    for index, items in counts.items():
        subintervals[index] = last_of("--subintervals", items, listener).value
    correct = None if output.correct is None else find_direction(output.correct, names, "--correct")
    return Job(settings, model, tuple(subtracted), tuple(frozen), tuple(subintervals), correct)


def _check_columns(settings: CalibrateSettings) -> None:
    """Refuse to overwrite an input column that the user did not name as an output."""
    output = settings.output
    inputs = {settings.data.data_column: "--data-column"}
    inputs |= dict.fromkeys(settings.model.model_column, "--model-column")
    for flag, name, given in (
        ("residual", output.residual, output.residual_column),
        ("corrected", output.corrected, output.corrected_column),
    ):
        if name is not None and name in inputs and given is None:
            raise InputError(
                f"{name} is the {inputs[name]}, and by default it is also the --{flag}-column.\n"
                f"Give --{flag}-column another name, or none. To overwrite the input, "
                f"give --{flag}-column {name}."
            )
