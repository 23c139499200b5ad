"""Gains together with what a file says about them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Notice, listing, warning
from sagecal_cli.core.gains import Gains
from sagecal_cli.core.observation import Observation
from sagecal_cli.gains.lookup import Span, uncovered
from sagecal_cli.model.beams.beam import Beam
from sagecal_cli.options.model import UNSAID, ModelSettings, recorded_model

#: The version of what this package adds to H5parm and to SAGECal's text.
FORMAT_VERSION = 1
#: Our attributes of an H5parm's solution set start with this.
PREFIX = "sagecal_cli_"
#: The kind of `Slabs` that holds the gains themselves.
MATRICES = "matrices"
#: A solution set or a table with this attribute describes the gains, and is no factor of them.
#: Its value is the version of that description.
PARTS, PARTS_VERSION = PREFIX + "parts", 1


@dataclass(frozen=True, eq=False)
class Slabs:
    """Gains, or a table of their parameters, that are fetched a few times at once.

    Attributes
    ----------
    kind : `MATRICES`, or a type of H5parm table.
    read : takes a slice of the time axis, and returns (time, freq, ant, dir, element), NaN where
        invalid. Matrices are complex, as `gains.corrupt.elements_of` gives them.
    centre_hz : if the values hold for the whole band, its centre. They then have one frequency.
    """

    kind: str
    element_count: int
    read: Callable[[slice], np.ndarray]
    centre_hz: float | None = None


@dataclass(frozen=True, eq=False)
class GainParts:
    """What ``--mode ionosphere`` says of its gains. docs/solutions.md describes the format.

    Attributes
    ----------
    toward : the tables that have the gains' directions, "tec" and "error".
    common : those that have one direction, "amplitude", "phase" and "clock".
    window : the place in ``record["windows"]`` of each cell's window, with one station.
    record : JSON types.
    """

    toward: Sequence[Slabs]
    common: Sequence[Slabs]
    window: Slabs
    record: Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class StoredGains(Gains):
    """Gains that were read from a file, or are about to be written to one.

    Attributes
    ----------
    mode : the form of the matrices, as in ``--mode``.
    interval_s, bandwidth_hz : the length of a whole interval and the width of the whole band.
        None where the file does not say; infinite where the gains hold everywhere.
    subintervals : for each direction, how many gains it has within an interval.
    nominal : which of "times", "stations" and "directions" are made up, because the file has
        none and nothing was given to take them from.
    doubts : sentences on how the file disagrees with the observation that it was read for.
    model : those of `MODEL_OPTIONS` that the file records, as the gains were solved with.
    tables : where each table of an H5parm has solutions. The gains are their product.
    job : what a calibration records of itself, for writing; see `safeguards.making_way`.
    adjusted : what `adjustment.adjusted` has done to them, for writing.
    left_out : the stations and directions that only some of the tables have.
    """

    mode: str
    interval_s: float | None
    bandwidth_hz: float | None
    subintervals: tuple[int, ...]
    nominal: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    model: Mapping[str, str] = field(default_factory=dict, compare=False)
    tables: tuple[Span, ...] = field(default=(), compare=False)
    job: Mapping[str, Any] | None = field(default=None, compare=False)
    adjusted: Mapping[str, Any] | None = field(default=None, compare=False)
    left_out: tuple[str, ...] = field(default=(), compare=False)

    @property
    def is_as_stored(self) -> bool:
        """Whether no table was resampled, or evaluated, for the observation it was read for."""
        return all(
            np.array_equal(table.time_s, self.time_s)
            and np.array_equal(table.freq_hz, self.freq_hz)
            and table.bandwidth_hz != np.inf
            for table in self.tables
        )

    @property
    def spans(self) -> tuple[Span, ...]:
        """Where each table has solutions. Text counts as one table."""
        whole = Span("", self.time_s, self.freq_hz, self.interval_s, self.bandwidth_hz)
        return self.tables or (whole,)

    def misses(self, observation: Observation) -> list[str]:
        """Say in what ways the solutions, or any one of their tables, are not of these data."""
        return [*self.doubts, *uncovered(self.spans, observation)]

    def unshared(self, source: str) -> Iterator[Notice]:
        """Yield a warning if stations or directions were left out for want of some table."""
        if self.left_out:
            text = (
                f"{source}: not all of its tables have {listing(self.left_out)}, so it gives no "
                "gains for them."
            )
            yield warning("not-in-every-table", text, file=source, names=list(self.left_out))

    def other_model(
        self, settings: ModelSettings, source: str, beam: Beam | None
    ) -> Iterator[Notice]:
        """Yield a warning for each option that predicts another sky than these gains fit."""
        # Files of ours that record a beam and no convention are from when it was always divided.
        model = {"applied_beam": "divide", **UNSAID, **self.model} if self.model else {}
        if not (beam and beam.is_applied):
            model.pop("applied_beam", None)
        elif not model and settings.applied_beam == "divide":
            text = (
                f"{source} does not say whether its model was divided by the beam that has been "
                "applied to the data. If DP3 solved it with usebeammodel, it was not, and the "
                "result will be wrong: give --applied-beam ignore."
            )
            yield warning("applied-beam-unknown", text, file=source)
        now = UNSAID | recorded_model(settings)
        for name, solved in model.items():
            if (given := now[name]) != solved:
                flag = "--" + name.replace("_", "-")
                text = (
                    f"{source} was solved with {flag} {solved}, and is used with {given}, so its "
                    f"gains may not fit the model. Give {flag} {solved}."
                )
                values = {"option": name, "solved": solved, "given": given}
                yield warning("other-model", text, file=source, **values)


def check_version(path: Path, version: object, newest: int = FORMAT_VERSION) -> None:
    """Refuse a file that a later release wrote in a form that this one may misread."""
    if not isinstance(version, int | np.integer) or version > newest:
        raise InputError(
            f"{path}: its format has version {version}, and this sagecal-cli reads up to version "
            f"{newest}.\nUpgrade sagecal-cli."
        )
