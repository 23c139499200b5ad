"""How the gains of one cell are solved."""

from dataclasses import dataclass
from typing import ClassVar

from sagecal_cli.core.errors import InputError
from sagecal_cli.options.schema import SWITCH, Named, choice, integer, named, number, option

MODE_NAMES = ("full", "diagonal", "scalar", "diagonal-phase", "scalar-phase")


@dataclass(frozen=True)
class SolverSettings:
    """The algorithm, its counts, the form of the gains and the choice of directions.

    A count of None leaves it to the convergence test.
    """

    GROUP: ClassVar[str] = "Solver"

    algorithm: str = option(
        choice("sage", "em", "joint", "peel"),
        "sage",
        "SAGE, classic EM, Levenberg-Marquardt on all directions at once, or peeling.",
    )
    step: str = option(
        choice("als", "lm"),
        "als",
        "How one direction is solved: station by station, or by Levenberg-Marquardt.",
    )
    sweeps: int | None = option(
        integer(1, 10**6),
        None,
        "Make exactly this many sweeps over the directions, instead of as many as convergence "
        "needs.",
    )
    iterations: int | None = option(
        integer(1, 10**6),
        None,
        "Make exactly this many iterations each time a direction is solved, or in all with "
        "--algorithm joint.",
    )
    mode: str = option(
        choice(*MODE_NAMES),
        "full",
        "The form of the Jones matrices.",
    )
    noise: str = option(
        choice("auto", "gaussian", "student"),
        "auto",
        "Least squares, Student's t, or auto: least squares, except that outliers lose weight in "
        "cells whose residual has heavy tails.",
    )
    stop: str = option(
        choice("converged", "held-out"),
        "converged",
        "Sweep until the fit has converged, or only while baselines that it has not seen improve.",
    )
    select: str = option(
        choice("none", "aic", "mdl"),
        "none",
        "Leave out of each cell the directions that this information criterion rejects.",
    )
    beta: tuple[Named, ...] = option(
        named(number(0, 1)),
        (),
        "With --algorithm em, the share of the noise given to a direction. The other directions "
        "share the rest, the stronger ones taking less.",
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
