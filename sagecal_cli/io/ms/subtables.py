"""What the subtables say: stations, fields, spectral windows and correlations."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from sagecal_cli.core.chunk import Stations
from sagecal_cli.core.errors import InputError
from sagecal_cli.core.observation import Feed
from sagecal_cli.io.ms.access import Table, open_table, reading

# casacore's Stokes::StokesTypes, from 1.
_CORRELATIONS = "I Q U V RR RL LR LL XX XY YX YY RX RY LX LY XR XL YR YL PP PQ QP QQ"
_HANDS: dict[Feed, list[str]] = {
    "linear": ["XX", "XY", "YX", "YY"],
    "circular": ["RR", "RL", "LR", "LL"],
}
# casacore's MDirection::Types, from 0, for a column of frames that does not list its own codes.
_FRAMES = (
    "J2000 JMEAN JTRUE APP B1950 B1950_VLA BMEAN BTRUE GALACTIC HADEC AZEL AZELSW AZELGEO "
    "AZELSWGEO JNAT ECLIPTIC MECLIPTIC TECLIPTIC SUPERGAL ITRF TOPO ICRS"
)


@dataclass(frozen=True)
class Field:
    """A row of FIELD. ``motion`` says what makes the phase centre move, if anything does."""

    name: str
    direction_rad: tuple[float, float]
    frame: str
    motion: str


@dataclass(frozen=True, eq=False)
class Description:
    """A row of DATA_DESCRIPTION.

    Attributes
    ----------
    freq_hz, width_hz : float64 (chan,); ascending centres and positive widths.
    chan_order : int64 (chan,); where each of those channels is stored.
    correlations : their names, in the stored order.
    averaging_set : the set of baseline-dependent averages that the window belongs to, if any.
    """

    spw_id: int
    freq_hz: np.ndarray
    width_hz: np.ndarray
    chan_order: np.ndarray
    correlations: tuple[str, ...]
    averaging_set: int | None

    @property
    def cell_shape(self) -> tuple[int, int]:
        return len(self.freq_hz), len(self.correlations)

    @property
    def feed(self) -> Feed | None:
        """The kind of feed, or None if the correlations are not those of one kind."""
        names = set(self.correlations)
        kinds = (feed for feed, hands in _HANDS.items() if names <= set(hands))
        return next(kinds, None) if len(names) == len(self.correlations) else None

    @cached_property
    def corr_index(self) -> np.ndarray:
        """See `kernels.rows`."""
        stored = self.correlations
        index = [stored.index(c) if c in stored else -1 for c in _HANDS[self.feed or "linear"]]
        return np.array([index, [index[0], index[2], index[1], index[3]]], np.int64)


class Subtables:
    """Reads each part on first use, so that an unused broken row does no harm."""

    def __init__(self, path: Path, table: Table) -> None:
        self._path = path
        self._places = {}
        for name in ("ANTENNA", "FIELD", "DATA_DESCRIPTION", "SPECTRAL_WINDOW", "POLARIZATION"):
            if name not in table.keywordnames():
                raise InputError(
                    f"{path}: this table has no {name} subtable, so it is not a Measurement Set.\n"
                    "Give the folder of the main table."
                )
            self._places[name] = str(table.getkeyword(name)).removeprefix("Table: ")
        self._descriptions: dict[int, Description] = {}

    def _open(self, name: str) -> Table:
        return open_table(self._places[name])

    @cached_property
    def stations(self) -> Stations:
        with reading(self._path, "table ANTENNA"), self._open("ANTENNA") as table:
            if not table.nrows():
                raise RuntimeError("it has no rows")
            return Stations(tuple(table.getcol("NAME")), table.getcol("POSITION"))

    @cached_property
    def fields(self) -> list[Field]:
        with reading(self._path, "table FIELD"), self._open("FIELD") as table:
            measure = table.getcolkeywords("PHASE_DIR").get("MEASINFO", {})
            return [_field(table, row, measure) for row in range(table.nrows())]

    @cached_property
    def description_ids(self) -> list[tuple[int, int]]:
        """The spectral window and the polarisation set-up of each data description."""
        name = "DATA_DESCRIPTION"
        with reading(self._path, f"table {name}"), self._open(name) as table:
            columns = [table.getcol(c) for c in ("SPECTRAL_WINDOW_ID", "POLARIZATION_ID")]
            return [(int(spw), int(setup)) for spw, setup in zip(*columns, strict=True)]

    def description(self, number: int) -> Description:
        if number not in self._descriptions:
            self._descriptions[number] = self._read_description(*self.description_ids[number])
        return self._descriptions[number]

    def _read_description(self, spw_id: int, setup_id: int) -> Description:
        place = f"table POLARIZATION, row {setup_id}"
        with reading(self._path, place), self._open("POLARIZATION") as table:
            known = dict(enumerate(_CORRELATIONS.split(), start=1))
            codes = table.getcell("CORR_TYPE", setup_id)
            names = tuple(known.get(code, f"type {code}") for code in codes)
        place = f"table SPECTRAL_WINDOW, row {spw_id}"
        with reading(self._path, place), self._open("SPECTRAL_WINDOW") as table:
            freq_hz, width_hz = (table.getcell(c, spw_id) for c in ("CHAN_FREQ", "CHAN_WIDTH"))
            if not len(freq_hz) or freq_hz.shape != width_hz.shape:
                raise RuntimeError("CHAN_FREQ and CHAN_WIDTH are empty or differ in length")
            averaged = "BDA_SET_ID" in table.colnames()
            group = int(table.getcell("BDA_SET_ID", spw_id)) if averaged else None
        order = np.argsort(freq_hz, kind="stable")
        return Description(spw_id, freq_hz[order], np.abs(width_hz[order]), order, names, group)


def _field(table: Table, row: int, measure: dict[str, Any]) -> Field:
    frame = measure.get("Ref", "J2000")
    if "VarRefCol" in measure:
        code = table.getcell(measure["VarRefCol"], row)
        names = measure.get("TabRefTypes", _FRAMES.split())
        codes = measure.get("TabRefCodes", range(len(names)))
        frame = dict(zip(codes, names, strict=True)).get(code, str(code))
    defined = table.iscelldefined("PHASE_DIR", row)
    terms = table.getcell("PHASE_DIR", row).reshape(-1, 2) if defined else np.full((1, 2), np.nan)
    motion = ""
    if "EPHEMERIS_ID" in table.colnames() and table.getcell("EPHEMERIS_ID", row) >= 0:
        motion = "it follows an ephemeris"
    elif terms[1:].any():
        motion = "PHASE_DIR is a polynomial in time"
    direction_rad = float(terms[0, 0]) % (2 * np.pi), float(terms[0, 1])
    return Field(table.getcell("NAME", row), direction_rad, frame, motion)
