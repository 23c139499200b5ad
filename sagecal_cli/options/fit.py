"""The options of ``calibrate`` that say what is fitted, and how: the cells, the solver, its start
and what keeps the faint sky.
"""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Extent
from sagecal_cli.gains.models import MODES
from sagecal_cli.options.data import UvRange
from sagecal_cli.options.schema import (
    ANY_PATH,
    CHANNELS,
    FILE,
    INTERVAL,
    NAME,
    SWITCH,
    UV_LENGTH,
    Kind,
    Named,
    choice,
    integer,
    named,
    number,
    option,
)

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
