"""The options of the jobs that read solutions: predict, apply, undo and solutions."""

from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Extent
from sagecal_cli.options.calibrate import AdjustmentSettings
from sagecal_cli.options.correction import (
    ALLOW_LOSS_HELP,
    FLAG_INVALID_HELP,
    CorrectionSettings,
)
from sagecal_cli.options.data import DataSettings
from sagecal_cli.options.model import ModelSettings
from sagecal_cli.options.new_set import NewSetSettings
from sagecal_cli.options.resources import ResourceSettings
from sagecal_cli.options.schema import COLUMN, DURATION, FILE, NAME, SWITCH, choice, option, section
from sagecal_cli.options.sky import GroupingSettings, SkySettings

_EXTRAPOLATE_HELP = "Use the nearest solution, however far it is in time or frequency."


@dataclass(frozen=True)
class ReadingSettings:
    """What a solutions file may leave open."""

    GROUP: ClassVar[str] = "Solutions"

    soltab: tuple[str, ...] = option(
        NAME,
        (),
        "Read this table of an H5parm, such as sol000/phase000. Repeat it for tables of other "
        "types, which are multiplied in order. Default: all its tables.",
        repeatable=True,
    )
    interval: Extent | None = option(
        DURATION,
        None,
        "The solution interval (-t) of a file that SAGECal wrote, as a number of time slots (30) "
        "or a time (90s). Other files hold their own times. Default: as the file's header says.",
    )


@dataclass(frozen=True)
class GainSettings:
    GROUP: ClassVar[str] = "Solutions"

    solutions: tuple[Path, ...] = option(
        FILE,
        (),
        "The file of gains: an H5parm, or SAGECal's text. {ms} stands for the Measurement Set's "
        "name. Repeat it to multiply several files, in the order in which they were solved.",
        repeatable=True,
    )
    extrapolate: bool = option(SWITCH, False, _EXTRAPOLATE_HELP)
    flag_invalid: bool = option(SWITCH, False, FLAG_INVALID_HELP)
    reading: ReadingSettings = section(ReadingSettings)


@dataclass(frozen=True)
class GainJobSettings:
    """What ``predict`` and ``apply`` share."""

    GROUP: ClassVar[str] = "Output"

    sky: SkySettings = section(SkySettings)
    data: DataSettings = section(DataSettings)
    gains: GainSettings = section(GainSettings)
    correction: CorrectionSettings = section(CorrectionSettings)
    redo: bool = option(
        SWITCH,
        False,
        "Run even if this job has already changed its input column in place, or another job left "
        "that column half written. What was subtracted or corrected is then done a second time.",
    )
    allow_loss: bool = option(SWITCH, False, ALLOW_LOSS_HELP)
    new_set: NewSetSettings = section(NewSetSettings)
    resources: ResourceSettings = section(ResourceSettings)


@dataclass(frozen=True)
class PredictSettings(GainJobSettings):
    model: ModelSettings = section(ModelSettings)
    operation: str = option(
        choice("replace", "add", "subtract"),
        "replace",
        "Write the model alone, the data plus the model, or the data minus the model.",
    )
    output_column: str | None = option(
        COLUMN, None, "The column to write. Default: MODEL_DATA, or RESIDUAL_DATA when subtracting."
    )
    only: tuple[str, ...] = option(
        NAME,
        (),
        "Predict this direction, or those that match a pattern, and no other.",
        repeatable=True,
    )
    exclude: tuple[str, ...] = option(
        NAME, (), "Leave out this direction, or those that match a pattern.", repeatable=True
    )
    correct: str | None = option(
        NAME, None, "After predicting, undo this direction's gains in the result."
    )
    screen: bool = option(
        SWITCH,
        False,
        "Give each source the phase of its own line of sight through the ionosphere. --solutions "
        "must be a file of calibrate --mode ionosphere. The catalogue need not be the one that "
        "was solved with.",
    )

    def __post_init__(self) -> None:
        if self.screen and not self.gains.solutions:
            raise InputError("--screen needs a layer.\nGive --solutions of --mode ionosphere.")
        if not self.gains.solutions and (self.correct or self.gains != GainSettings()):
            raise InputError(
                "--correct and the options for solutions need gains.\nGive --solutions too."
            )
        if self.correct is None and self.correction != CorrectionSettings():
            raise InputError("There is no direction to correct for.\nGive --correct too.")


@dataclass(frozen=True)
class ApplySettings(GainJobSettings):
    output_column: str | None = option(
        COLUMN, None, "The column to write. Default: CORRECTED_DATA."
    )
    correct: str | None = option(
        NAME, None, "The direction to correct for. Default: the nearest to the phase centre."
    )
    corrupt: bool = option(
        SWITCH,
        False,
        "Multiply the column by the gains instead of undoing them, as one would for a model.",
    )

    def __post_init__(self) -> None:
        if self.corrupt and self.correction.correct_ridge:
            raise InputError("--corrupt inverts no gain.\nLeave out --correct-ridge.")
        if not self.gains.solutions:
            raise InputError("There are no gains to apply.\nGive a file with --solutions.")


@dataclass(frozen=True)
class UndoSettings:
    GROUP: ClassVar[str] = "Output"

    all: bool = option(
        SWITCH, False, "Undo every job that can be undone, the latest first, and not only the last."
    )
    resources: ResourceSettings = section(ResourceSettings)


@dataclass(frozen=True)
class SolutionsConvertSettings:
    GROUP: ClassVar[str] = "Data"

    ms: Path | None = option(
        FILE,
        None,
        "The Measurement Set that the gains belong to. It supplies the stations, any times that "
        "the file lacks, and the channels at which TEC, clocks and rotation measures are turned "
        "into gains.",
    )
    zero_invalid: bool = option(
        SWITCH, False, "Write invalid gains as valid zeros. For imaging, give --fill instead."
    )
    extrapolate: bool = option(SWITCH, False, _EXTRAPOLATE_HELP)
    sky: SkySettings = section(SkySettings)
    reading: ReadingSettings = section(ReadingSettings)
    adjustment: AdjustmentSettings = section(AdjustmentSettings)


@dataclass(frozen=True)
class ScreenSettings:
    GROUP: ClassVar[str] = "Screen"

    toward: Path | None = option(
        FILE,
        None,
        "The directions to write gains for: a catalogue, whose patches are used, or a DS9 region "
        "file of facets.",
    )
    output: Path | None = option(FILE, None, "The H5parm to write.")
    layer_only: bool = option(
        SWITCH,
        False,
        "Take every gain from the ionospheric layer. Without this, a facet or a patch that holds "
        "a direction that was solved for gets that direction's own gains.",
    )
    grouping: GroupingSettings = section(GroupingSettings)
    adjustment: AdjustmentSettings = section(AdjustmentSettings)
