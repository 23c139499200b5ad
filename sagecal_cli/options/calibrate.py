"""The options of ``calibrate``, and the checks of how they go together."""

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
from sagecal_cli.options.data import UvRange, WeightedDataSettings
from sagecal_cli.options.ionosphere import FINE_CELLS, IonosphereSettings
from sagecal_cli.options.model import DirectionSettings, ModelSettings
from sagecal_cli.options.new_set import NEW_DATA, NewSetSettings
from sagecal_cli.options.resources import ResourceSettings
from sagecal_cli.options.schema import (
    ANY_PATH,
    CHANNELS,
    COLUMN,
    FILE,
    INTERVAL,
    NAME,
    OUTPUT_FILE,
    SWITCH,
    UV_LENGTH,
    WAIT,
    Kind,
    Named,
    choice,
    integer,
    named,
    number,
    option,
    section,
)
from sagecal_cli.options.sky import SkySettings

_READ = ("WEIGHT", "WEIGHT_SPECTRUM", "FLAG")
_POSITIVE = number(1e-30, 1e30)


def _penalty(value: Any) -> float | Named:
    return (named(_POSITIVE) if "=" in str(value) else _POSITIVE).parse(value)


def _subintervals(value: Any) -> Named | str:
    return "auto" if str(value).lower() == "auto" else named(integer(1, 10_000)).parse(value)


def _initial(value: Any) -> float | Path:
    try:
        diagonal = float(str(value))
    except ValueError:
        return FILE.parse(value)
    if not 1e-15 <= abs(diagonal) <= 1e15:
        raise ValueError("give a number from 1e-15 to 1e15 in size, or a solutions file.")
    return diagonal


def _column(given: str | None, default: str, other: str | None) -> str | None:
    """Return an output's column. A default gives way when the other output is sent there."""
    if given is None:
        return None if default == other else default
    return None if given.lower() == "none" else given


@dataclass(frozen=True)
class CellSettings:
    """The cells over which gains are constant, and the samples that are fitted."""

    GROUP: ClassVar[str] = "Cells"

    interval: Extent | str = option(
        INTERVAL,
        Extent(300, "s"),
        "The solution interval, which is the length of a cell. Give a number of time slots (30), "
        "a time (90s), all (or 0) for the whole observation, or scan for each SCAN_NUMBER. auto "
        "chooses one for each direction from the data. Default: 5min.",
    )
    channels: Extent | str | None = option(
        CHANNELS,
        None,
        "The width of a cell. Give a number of channels (8), a bandwidth (2MHz), or all (or 0). "
        "Default: the whole spectral window, or one channel with --smooth.",
    )
    direction_channels: tuple[Named, ...] = option(
        named(CHANNELS),
        (),
        "Give the direction NAME cells of its own width, written as for --channels, as in "
        "Bright=64 or rest=all. NAME may be a pattern. The other directions keep --channels.",
        repeatable=True,
    )
    subintervals: tuple[Named | str, ...] = option(
        Kind("NAME=N|auto", _subintervals),
        (),
        "Solve the direction NAME N times in each interval, as in CasA=4. NAME may be a pattern. "
        "auto chooses N from the apparent flux, for the directions that are not named.",
        repeatable=True,
    )
    uv_min: float | Extent | None = option(
        UV_LENGTH,
        None,
        "Leave baselines shorter than this out of the fit. Give wavelengths (30) or a length "
        "(150m). The model is still subtracted from them.",
    )
    uv_max: float | Extent | None = option(
        UV_LENGTH,
        None,
        "Leave baselines longer than this out of the fit. Give wavelengths (5000) or a length "
        "(80km). The model is still subtracted from them.",
    )
    baselines: str | None = option(
        Kind("X", NAME.parse),
        None,
        "Fit only these baselines, given in casacore's selection syntax, such as '[CR]S*&'. The "
        "model is still subtracted from the others, if both their stations have gains.",
    )
    whiten: bool = option(
        SWITCH,
        False,
        "Give short baselines less weight in the fit, as SAGECal's -W does. The weight is "
        "multiplied by 0.13 on the shortest baselines, and by 0.51 at 30 wavelengths.",
    )

    @property
    def fixed_interval(self) -> Extent | str | None:
        """A length, "all" or "scan"; None if it is still to be chosen."""
        return None if self.interval == "auto" else self.interval

    @property
    def widths(self) -> list[Extent | str | None]:
        """Those of all the directions' cells."""
        return [self.channels, *(item.value for item in self.direction_channels)]

    @property
    def is_auto(self) -> bool:
        return self.fixed_interval is None

    @property
    def has_uv_cut(self) -> bool:
        """Whether some cross-correlations are left out of the fit, by length or by name."""
        return any(value is not None for value in (self.uv_min, self.uv_max, self.baselines))

    @property
    def uv_range(self) -> UvRange:
        low, high = self.uv_min, math.inf if self.uv_max is None else self.uv_max
        least, least_m = (0.0, low.size) if isinstance(low, Extent) else (low or 0.0, 0.0)
        most, most_m = (math.inf, high.size) if isinstance(high, Extent) else (high, math.inf)
        return UvRange(least, most, least_m, most_m, self.baselines, self.whiten)

    def __post_init__(self) -> None:
        if self.is_auto and self.subintervals:
            raise InputError("--interval auto chooses the subintervals. Leave out --subintervals.")
        if len({each.unit for each in self.widths if isinstance(each, Extent)}) > 1:
            raise InputError(
                "--channels and --direction-channels mix numbers of channels with bandwidths.\n"
                "Give them all in the same way."
            )
        cut = self.uv_range
        for least, most, unit in (cut.least, cut.most, ""), (cut.least_m, cut.most_m, "m"):
            if least >= most:
                raise InputError(
                    f"--uv-max {most:g}{unit} leaves no baseline. Give more than {least:g}{unit}."
                )


@dataclass(frozen=True)
class SolverSettings:
    """The algorithm, its counts, the form of the gains and the choice of directions.

    A count of None leaves it to the convergence test.
    """

    GROUP: ClassVar[str] = "Solver"

    algorithm: str = option(
        choice("sage", "em", "joint", "peel"),
        "sage",
        "How the directions are fitted. sage fits each in turn to what the others leave. em is "
        "classic expectation maximisation, joint is Levenberg-Marquardt on all directions at "
        "once, and peel solves and subtracts one after another.",
    )
    step: str = option(
        choice("als", "lm"),
        "als",
        "How the gains of one direction are updated. als solves for one station at a time, and lm "
        "makes Levenberg-Marquardt steps on all stations.",
    )
    sweeps: int | None = option(
        integer(1, 10**6),
        None,
        "Make exactly this many sweeps, each of which updates every direction once. Default: as "
        "many as the fit needs to converge.",
    )
    iterations: int | None = option(
        integer(1, 10**6),
        None,
        "Make exactly this many iterations each time a direction is solved, or in all with "
        "--algorithm joint.",
    )
    mode: str = option(
        choice(*MODES),
        "full",
        "The kind of gain to solve for. full is any 2x2 matrix, diagonal has one gain for each "
        "feed, and scalar has one for both. ionosphere fits one turbulent layer to all "
        "directions, and needs no --interval.",
    )
    engine: str = option(
        choice("auto", "sums", "samples"),
        "auto",
        "How the fit is computed, which changes its speed and not what is fitted. sums first adds "
        "up the samples of each cell, which is quick for large cells. samples works on the "
        "visibilities themselves, which is quick for many small cells. auto takes the quicker.",
    )
    noise: str = option(
        choice("auto", "gaussian", "student"),
        "auto",
        "How outliers such as interference are treated. gaussian is plain least squares. student "
        "lowers their weight in every cell, by Student's t distribution. auto lowers it only in "
        "the cells that have enough outliers to matter.",
    )
    stop: str = option(
        choice("converged", "held-out"),
        "converged",
        "When to stop. converged goes on until the fit no longer improves. held-out sets a fifth "
        "of the baselines aside, and stops when the fit to those no longer improves.",
    )
    select: str = option(
        choice("none", "aic", "mdl"),
        "none",
        "Drop from each cell the directions that are too faint to be worth their gains, as judged "
        "by an information criterion. mdl drops more than aic. A dropped direction is not "
        "subtracted.",
    )
    beta: tuple[Named, ...] = option(
        named(number(0, 1)),
        (),
        "With --algorithm em, the share of the residual, from 0 to 1, that is assigned to the "
        "direction NAME. The other directions share the rest, the stronger ones taking less.",
        repeatable=True,
    )
    peel_prior: bool = option(
        SWITCH,
        False,
        "With --algorithm peel, subtract the directions not yet peeled with their initial gains.",
    )

    def __post_init__(self) -> None:
        if self.algorithm == "joint" and self.sweeps is not None:
            raise InputError("--algorithm joint makes no sweeps. Give --iterations instead.")
        counted = self.sweeps is not None or self.iterations is not None
        if self.stop == "held-out" and (counted or self.algorithm == "peel"):
            raise InputError(
                "--stop held-out chooses the number of sweeps. "
                "Leave out --sweeps, --iterations and --algorithm peel."
            )
        if self.peel_prior and self.algorithm != "peel":
            raise InputError("--peel-prior needs --algorithm peel.")
        if self.beta and self.algorithm != "em":
            raise InputError("--beta needs --algorithm em.")
        names = [item.name for item in self.beta]
        for item in self.beta:
            if item.value == 0:
                raise InputError(
                    f"--beta {item}: give a share above 0, or hold the direction with --freeze."
                )
            if names.count(item.name) > 1:
                raise InputError(f'--beta names "{item.name}" more than once. Give one share.')
        if sum(item.value for item in self.beta) > 1 + 1e-6:
            raise InputError("The shares given with --beta add up to more than 1. Lower them.")


@dataclass(frozen=True)
class StartSettings:
    GROUP: ClassVar[str] = "Solver"

    initial: float | Path | None = option(
        Kind("X|FILE", _initial, role="number or input", accepts=float | ANY_PATH),
        None,
        "The gains that the solve starts from. Give a file of solutions, or a number X to start "
        "every gain at X times the identity matrix. Default: the X that makes the model as bright "
        "as the data.",
    )
    known: tuple[Path, ...] = option(
        FILE,
        (),
        "Multiply the model by the gains in this file, hold them fixed, and solve for further "
        "gains on top of them. Repeat it for several files, in the order in which they were "
        "solved. {ms} stands for the Measurement Set's name.",
        repeatable=True,
    )
    freeze: tuple[str, ...] = option(
        NAME,
        (),
        "Do not solve for this direction, or for those that match a pattern. It is subtracted "
        "with the gains of --initial, or with gains of 1.",
        repeatable=True,
    )


@dataclass(frozen=True)
class FaintSkySettings:
    """What keeps a fit from absorbing the sky that is not in the catalogue."""

    GROUP: ClassVar[str] = "Keeping the faint sky"

    consensus: int | None = option(
        integer(1, 32),
        None,
        "Make the gains follow a polynomial in frequency, of N terms, across all sub-bands. Here "
        "a sub-band is each block of --channels in each spectral window and Measurement Set.",
    )
    consensus_inverses: int | None = option(
        integer(1, 31),
        None,
        "With --consensus, so many of its terms are inverse powers of the frequency: 1/ν, 1/ν² "
        "and so on.",
    )
    consensus_loose: bool = option(
        SWITCH,
        False,
        "With --consensus, let each direction's gains leave the polynomial, as far as the data "
        "show that it does not suit them.",
    )
    penalty: tuple[float | Named, ...] = option(
        Kind("X|NAME=X", _penalty, accepts=float | str),
        (),
        "With --consensus, how hard each iteration pulls the sub-bands together (ADMM's rho), for "
        "all directions or for one. It changes the number of iterations, and not the result. "
        "Default: chosen from the data, for each direction.",
        repeatable=True,
    )
    spatial_order: int | None = option(
        integer(1, 20),
        None,
        "With --consensus, draw each station's gains towards a polynomial over the sky, of N × N "
        "terms. How strongly is learned from the data.",
    )
    cross_fit: int | None = option(
        integer(2, 100),
        None,
        "Split the baselines into N sets, and subtract from each set a model that was fitted to "
        "the others. This keeps sources that the catalogue lacks, and adds some noise. 10 is a "
        "good number.",
    )
    measure_suppression: bool = option(
        SWITCH,
        False,
        "Measure how much flux a faint source loses to the gains, if it is not in the catalogue.",
    )

    @property
    def is_asked(self) -> bool:
        return bool(self.consensus or self.cross_fit or self.measure_suppression)

    def __post_init__(self) -> None:
        for key in ("penalty", "spatial_order", "consensus_inverses", "consensus_loose"):
            if getattr(self, key) and not self.consensus:
                raise InputError(f"--{key.replace('_', '-')} needs --consensus.")
        if self.consensus and (self.consensus_inverses or 0) >= self.consensus:
            raise InputError(
                f"--consensus-inverses {self.consensus_inverses} leaves --consensus "
                f"{self.consensus} no constant term. Give fewer inverses, or more terms."
            )
        names = [item.name if isinstance(item, Named) else None for item in self.penalty]
        for name in names:
            if names.count(name) > 1:
                subject = f'"{name}"' if name else "all directions"
                raise InputError(f"--penalty is given more than once for {subject}. Give one.")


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
