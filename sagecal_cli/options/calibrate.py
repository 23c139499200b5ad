"""The options of ``calibrate`` as a whole: its outputs, and the checks of how all go together."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Extent
from sagecal_cli.gains.models import MODES
from sagecal_cli.options.config import RECIPES
from sagecal_cli.options.correction import (
    ALLOW_LOSS_HELP,
    FLAG_INVALID_HELP,
    CorrectionSettings,
)
from sagecal_cli.options.coupling import CouplingSettings
from sagecal_cli.options.data import WeightedDataSettings
from sagecal_cli.options.fit import (
    CellSettings,
    FaintSkySettings,
    SolverSettings,
    StartSettings,
)
from sagecal_cli.options.ionosphere import FINE_CELLS, IonosphereSettings
from sagecal_cli.options.model import DirectionSettings, ModelSettings
from sagecal_cli.options.new_set import NEW_DATA, NewSetSettings
from sagecal_cli.options.resources import ResourceSettings
from sagecal_cli.options.schema import (
    ANY_PATH,
    COLUMN,
    NAME,
    OUTPUT_FILE,
    SWITCH,
    WAIT,
    Kind,
    choice,
    integer,
    option,
    section,
)
from sagecal_cli.options.sky import SkySettings

_READ = ("WEIGHT", "WEIGHT_SPECTRUM", "FLAG")


def _column(given: str | None, default: str, other: str | None) -> str | None:
    """Return an output's column. A default gives way when the other output is sent there."""
    if given is None:
        return None if default == other else default
    return None if given.lower() == "none" else given


@dataclass(frozen=True)
class AdjustmentSettings:
    """What makes saved gains fit for imaging, here and in ``solutions convert``."""

    GROUP: ClassVar[str] = "Saved gains"

    normalise: bool = option(
        SWITCH,
        False,
        "Divide each direction's saved gains by their median amplitude, so that an image made "
        "with them keeps the flux scale of the data, and does not take the model's.",
    )
    reference: str | None = option(
        Kind("STATION", NAME.parse), None, "Save the phases relative to those of this station."
    )
    fill: bool = option(
        SWITCH,
        False,
        "Fill in gains that are invalid or zero from their neighbours in time and frequency. "
        "WSClean needs a valid gain for every station.",
    )

    @property
    def is_asked(self) -> bool:
        return self != AdjustmentSettings()


@dataclass(frozen=True)
class OutputSettings:
    GROUP: ClassVar[str] = "Output"

    residual_column: str | None = option(
        COLUMN,
        None,
        "The column for the data minus the subtracted directions. Give none to skip it. Default: "
        "RESIDUAL_DATA.",
    )
    corrected_column: str | None = option(
        COLUMN,
        None,
        "The column for the data of one direction, ready to image: the other directions are "
        "subtracted, and the gains of --correct are undone. Give none to skip it. Default: "
        "CORRECTED_DATA.",
    )
    correct: str | None = option(
        NAME,
        None,
        "The direction whose gains are undone in the corrected column. Default: the nearest to "
        "the phase centre. The data of --output-ms are corrected only if this or "
        "--correct-residual is given.",
    )
    correct_residual: bool = option(
        SWITCH,
        False,
        "Subtract the sources of the --correct direction from the corrected column too, so that "
        "it holds the corrected residual.",
    )
    keep: tuple[str, ...] = option(
        NAME,
        (),
        "Solve for this direction, or those that match a pattern, but do not subtract it.",
        repeatable=True,
    )
    flag_outliers: bool = option(
        SWITCH, False, "Add the outliers that --noise finds to the FLAG column."
    )
    flag_invalid: bool = option(SWITCH, False, FLAG_INVALID_HELP)
    weight_column: str | None = option(
        COLUMN,
        None,
        "Write the weights of the fit, in which --noise has lowered those of outliers, to this "
        "new column.",
    )
    solutions: Path | None = option(
        OUTPUT_FILE,
        None,
        "Save the gains in this file: an H5parm if the name ends in .h5, and otherwise SAGECal's "
        "text. {ms} stands for the Measurement Set's name. Default: {ms}.solutions.h5, beside the "
        "Measurement Set, or beside that of --output-ms.",
    )
    summary: Path | None = option(OUTPUT_FILE, None, "Save a summary of the job, as JSON.")
    summary_cells: str = option(
        choice("all", "troubled"),
        "all",
        "Which cells the summary lists; each takes 1 kB. troubled lists only those that failed, "
        "came out worse, did not converge, were restarted or have outliers that kept their "
        "weight.",
    )
    report: Path | None = option(
        OUTPUT_FILE, None, "Save a report with images and plots of the gains, as one HTML file."
    )
    strict: bool = option(SWITCH, False, "Exit with status 3 if the verdict is bad.")
    redo: bool = option(
        SWITCH,
        False,
        "Run even if this job has already changed its input column in place, or another job left "
        "that column half written. What was subtracted is then subtracted again.",
    )
    allow_loss: bool = option(SWITCH, False, ALLOW_LOSS_HELP)
    dry_run: bool = option(
        SWITCH,
        False,
        "Check the options and the files, print the memory and disk that the job needs, and write "
        "nothing.",
    )
    new_set: NewSetSettings = section(NewSetSettings)
    adjustment: AdjustmentSettings = section(AdjustmentSettings)

    @property
    def residual(self) -> str | None:
        if self.new_set.output_ms:
            return None if self.corrected else NEW_DATA
        return _column(self.residual_column, "RESIDUAL_DATA", self.corrected_column)

    @property
    def corrected(self) -> str | None:
        if self.new_set.output_ms:
            return NEW_DATA if self.correct or self.correct_residual else None
        return _column(self.corrected_column, "CORRECTED_DATA", self.residual_column)

    @property
    def marks_outliers(self) -> bool:
        return self.flag_outliers or self.weight_column is not None

    @property
    def weight_columns(self) -> list[str]:
        return [self.weight_column] if self.weight_column else []

    @property
    def columns(self) -> list[str]:
        """Every column that is written to the input."""
        if self.new_set.output_ms:
            return []
        names = self.residual, self.corrected, self.weight_column
        flags = self.flag_outliers or self.flag_invalid
        return [name for name in names if name] + ["FLAG"] * flags

    def __post_init__(self) -> None:
        for name in ("residual", "corrected", "weight") if self.new_set.output_ms else ():
            if (getattr(self, f"{name}_column") or "none").lower() != "none":
                raise InputError(
                    f"--output-ms writes a new set instead of columns. Leave out --{name}-column."
                    "\nIts DATA is the residual, or with --correct the corrected data."
                )
        if self.residual and self.residual == self.corrected:
            raise InputError(
                f"--residual-column and --corrected-column are both {self.residual}.\n"
                "Give one of them another name, or none."
            )
        if "FLAG" in (self.residual, self.corrected):
            raise InputError("FLAG is a standard column, and holds no visibilities. Name another.")
        if self.weight_column and self.weight_column in (self.residual, self.corrected, *_READ):
            raise InputError(
                f"--weight-column {self.weight_column}: the job reads that column, or writes "
                "something else there.\nGive a new name, such as ROBUST_WEIGHT."
            )


@dataclass(frozen=True)
class ClusterSettings:
    GROUP: ClassVar[str] = "Resources"

    workers: int | None = option(
        integer(1, 1024),
        None,
        "Spread the Measurement Sets, or ranges of their time, over this many local Dask workers, "
        "which share --threads and --memory.",
    )
    scheduler: str | None = option(
        Kind("ADDRESS", NAME.parse, accepts=ANY_PATH),
        None,
        "Spread the work over the workers of a running Dask scheduler, given by its "
        "address or its scheduler file. --threads and --memory then hold for each worker.",
    )
    worker_timeout: float | None = option(
        WAIT,
        None,
        "Give up after this long without a Dask worker, such as 90s or 12h. Default: 10min for a "
        "scheduler's first worker, and 1min for local ones to start or a lost one to be replaced.",
    )

    def __post_init__(self) -> None:
        if self.worker_timeout and not (self.workers or self.scheduler):
            raise InputError("--worker-timeout needs --workers or --scheduler. Give one of them.")
        if self.workers and self.scheduler:
            raise InputError("--workers starts a cluster and --scheduler joins one. Give only one.")


@dataclass(frozen=True)
class RecipeSettings:
    GROUP: ClassVar[str] = "General"

    recipe: str | None = option(
        choice(*RECIPES),
        None,
        "Start from the settings for a common job, which come with the program. Other options "
        "override them.",
    )


@dataclass(frozen=True)
class CalibrateSettings:
    sky: SkySettings = section(SkySettings)
    model: ModelSettings = section(ModelSettings)
    chosen: DirectionSettings = section(DirectionSettings)
    data: WeightedDataSettings = section(WeightedDataSettings)
    cells: CellSettings = section(CellSettings)
    solver: SolverSettings = section(SolverSettings)
    coupling: CouplingSettings = section(CouplingSettings)
    ionosphere: IonosphereSettings = section(IonosphereSettings)
    start: StartSettings = section(StartSettings)
    faint_sky: FaintSkySettings = section(FaintSkySettings)
    output: OutputSettings = section(OutputSettings)
    correction: CorrectionSettings = section(CorrectionSettings)
    resources: ResourceSettings = section(ResourceSettings)
    cluster: ClusterSettings = section(ClusterSettings)
    preset: RecipeSettings = section(RecipeSettings)

    @staticmethod
    def implied(given: Mapping[str, Any]) -> dict[str, Any]:
        """Return the defaults that other options change."""
        if MODES[given.get("mode", "full")].has_layer:
            return dict(FINE_CELLS)
        if not (width := given.get("smooth_time")):
            return {}
        # A curve can follow the gains only if each width has several cells.
        return {"interval": Extent(30 if width == "auto" else min(width.size / 5, 300), "s")}

    @property
    def coupled_by(self) -> str | None:
        """Name an option for which cells or stations must be solved together."""
        reasons = {
            f"--mode {self.solver.mode}": MODES[self.solver.mode].is_coupled,
            "--smooth": self.coupling.smooth,
            "--smooth-time": self.coupling.smooth_time,
            "--tie": self.coupling.tie,
            "--direction-channels": self.cells.direction_channels,
        }
        return next((reason for reason, holds in reasons.items() if holds), None)

    @property
    def crosses_channels(self) -> bool:
        """Whether the gains at one frequency depend on the data at others."""
        model = MODES[self.solver.mode]
        return bool(self.coupling.smooth or model.laws or model.has_layer)

    @property
    def channels(self) -> Extent | str | None:
        """The width of a block, of which each direction's cells take a whole number.

        A law gives each channel its own gain.
        """
        if MODES[self.solver.mode].laws or (self.coupling.smooth and not self.cells.channels):
            return Extent(1)
        sizes = [each for each in self.cells.widths if isinstance(each, Extent)]
        if len(sizes) > 1 and not sizes[0].unit:
            return Extent(math.gcd(*(int(each.size) for each in sizes)))
        return min(sizes, key=lambda each: each.size) if sizes else self.cells.channels

    @property
    def has_one_file(self) -> bool:
        """Whether all the Measurement Sets save their gains in the same file."""
        return bool(self.output.solutions and "{ms}" not in str(self.output.solutions))

    def _check_coupled(self, reason: str) -> None:
        solver, has_layer = self.solver, MODES[self.solver.mode].has_layer
        has_laws = MODES[self.solver.mode].laws
        for flag, is_given in {
            f"--algorithm {solver.algorithm}": solver.algorithm != "sage",
            "--step lm": solver.step != "als",
            "--iterations": solver.iterations,
            "--direction-channels": self.cells.direction_channels and (has_layer or has_laws),
            "--stop held-out": solver.stop != "converged",
            f"--engine {solver.engine}": solver.engine != "auto",
            "--interval auto": self.cells.is_auto,
            f"--select {solver.select}": solver.select != "none" and has_layer,
            "--consensus": self.faint_sky.consensus,
            "--cross-fit": self.faint_sky.cross_fit and not has_layer,
            "--measure-suppression": self.faint_sky.measure_suppression and not has_layer,
        }.items():
            if is_given:
                raise InputError(f"{reason} cannot be solved with {flag}.\nLeave out {flag}.")

    def _check_smoothness(self) -> None:
        own = self.coupling
        for flag, value, needed, other in (
            ("--smooth-at", own.smooth_at, "--smooth", own.smooth),
            ("--smooth-distance", own.smooth_distance, "--smooth", own.smooth),
            ("--smooth-exponent", own.smooth_exponent, "--smooth-at", own.smooth_at),
            (
                "--smooth-factor",
                own.smooth_factor or None,
                "--smooth or --smooth-time",
                own.smooth or own.smooth_time,
            ),
        ):
            if value is not None and not other:
                raise InputError(f"{flag} needs {needed}. Give that too, or leave out {flag}.")

    def __post_init__(self) -> None:
        self._check_smoothness()
        if self.coupled_by:
            self._check_coupled(self.coupled_by)
        if self.output.marks_outliers and self.solver.noise == "gaussian":
            flag = "--flag-outliers" if self.output.flag_outliers else "--weight-column"
            raise InputError(f"{flag} needs --noise auto or student.")
        if self.data.weights == self.output.weight_column:
            raise InputError(
                f"--weight-column {self.data.weights}: the job reads its --weights there.\n"
                "Give a new name, such as ROBUST_WEIGHT."
            )
        if self.cells.whiten and self.output.marks_outliers:
            raise InputError(
                "--whiten changes the weights that outliers are judged by.\n"
                "Leave it out, or leave out --flag-outliers and --weight-column."
            )
        if self.faint_sky.consensus and self.cells.is_auto:
            raise InputError(
                "--consensus needs the same intervals in every sub-band. Find them with "
                "--interval auto on one, and give them with --interval and --subintervals."
            )
        if self.faint_sky.is_asked and self.solver.stop == "held-out":
            raise InputError(
                "--consensus, --cross-fit and --measure-suppression need fits that have "
                "converged. Leave out --stop held-out."
            )
        self.check_auto_interval(self.model.model_column)

    def check_auto_interval(self, model_columns: Sequence[str]) -> None:
        inputs = {self.data.data_column, *model_columns, "FLAG"}
        if self.cells.is_auto and (changed := sorted(inputs & set(self.output.columns))):
            raise InputError(
                f"--interval auto cannot change column {changed[0]} in place: after an "
                "interruption it could not make the same choice again.\nRun it without that "
                "first, and then give its choice with --interval and --subintervals."
            )
