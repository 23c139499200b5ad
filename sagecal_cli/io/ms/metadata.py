"""What a Measurement Set says of itself: its subtables, its HISTORY and its columns' keywords."""

import contextlib
import ctypes
import os
import shutil
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sagecal_cli.core.chunk import Stations
from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import UNIX_EPOCH_MJD_S, Listener
from sagecal_cli.core.observation import Feed, Observation
from sagecal_cli.core.version import VERSION
from sagecal_cli.io.ms.cells import ColumnTable, Table, open_table, reading, writing
from sagecal_cli.io.output_files import sync
from sagecal_cli.options.model import ModelSettings

if TYPE_CHECKING:
    from sagecal_cli.io.ms.optics import TelescopeTables
    from sagecal_cli.model.beams.beam import Beam
    from sagecal_cli.model.feeds import MountsOf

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
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2
#: The column keyword that holds a `Mark`.
KEYWORD = "SAGECAL_CLI"
_VERSION = 1
#: DP3 records in these which beam it has taken out of a column, and towards where.
BEAM_MODE, BEAM_DIRECTION = "LOFAR_APPLIED_BEAM_MODE", "LOFAR_APPLIED_BEAM_DIR"


@dataclass(frozen=True)
class FieldRow:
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

    @contextlib.contextmanager
    def _open(self, name: str, row: int | None = None) -> Iterator[Table]:
        """Open a subtable. A failure to read it is reported for ``row``, if one is given."""
        place = f"table {name}" if row is None else f"table {name}, row {row}"
        with reading(self._path, place), open_table(self._places[name]) as table:
            yield table

    @cached_property
    def stations(self) -> Stations:
        with self._open("ANTENNA") as table:
            if not table.nrows():
                raise RuntimeError("it has no rows")
            sizes_m = table.getcol("DISH_DIAMETER") if "DISH_DIAMETER" in table.colnames() else ()
            diameter_m = float(np.median([size for size in sizes_m if size > 0] or 0))
            return Stations(tuple(table.getcol("NAME")), table.getcol("POSITION"), diameter_m)

    @cached_property
    def fields(self) -> list[FieldRow]:
        with self._open("FIELD") as table:
            measure = table.getcolkeywords("PHASE_DIR").get("MEASINFO", {})
            return [_field(table, row, measure) for row in range(table.nrows())]

    @cached_property
    def description_ids(self) -> list[tuple[int, int]]:
        """The spectral window and the polarisation set-up of each data description."""
        with self._open("DATA_DESCRIPTION") as table:
            columns = [table.getcol(c) for c in ("SPECTRAL_WINDOW_ID", "POLARIZATION_ID")]
            return [(int(spw), int(setup)) for spw, setup in zip(*columns, strict=True)]

    def description(self, number: int) -> Description:
        if number not in self._descriptions:
            self._descriptions[number] = self._read_description(*self.description_ids[number])
        return self._descriptions[number]

    def _read_description(self, spw_id: int, setup_id: int) -> Description:
        with self._open("POLARIZATION", setup_id) as table:
            known = dict(enumerate(_CORRELATIONS.split(), start=1))
            codes = table.getcell("CORR_TYPE", setup_id)
            names = tuple(known.get(code, f"type {code}") for code in codes)
        with self._open("SPECTRAL_WINDOW", spw_id) as table:
            freq_hz, width_hz = (table.getcell(c, spw_id) for c in ("CHAN_FREQ", "CHAN_WIDTH"))
            if not len(freq_hz) or freq_hz.shape != width_hz.shape:
                raise RuntimeError("CHAN_FREQ and CHAN_WIDTH are empty or differ in length")
            averaged = "BDA_SET_ID" in table.colnames()
            group = int(table.getcell("BDA_SET_ID", spw_id)) if averaged else None
        order = np.argsort(freq_hz, kind="stable")
        return Description(spw_id, freq_hz[order], np.abs(width_hz[order]), order, names, group)


def _field(table: Table, row: int, measure: dict[str, Any]) -> FieldRow:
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
    return FieldRow(table.getcell("NAME", row), direction_rad, frame, motion)


def append_history(folder: Path, command: str, message: str) -> None:
    """Add a row to a copy of the table HISTORY, and put the copy in the table's place."""
    folder = folder.resolve()
    copy, old = (folder.with_name(f".{folder.name}.{suffix}") for suffix in ("partial", "old"))
    with writing(folder):
        try:
            shutil.rmtree(copy, ignore_errors=True)
            shutil.copytree(folder, copy)
            _add_row(copy, command, message)
            if not _exchange(copy, folder):
                # Network file systems have no exchange. Two renames leave the shortest gap.
                shutil.rmtree(old, ignore_errors=True)
                folder.rename(old)
                copy.rename(folder)
        finally:
            recover_history(folder)
            for leftover in (copy, old):
                shutil.rmtree(leftover, ignore_errors=True)


def history_commands(folder: Path) -> list[str]:
    """Return the command lines of our own jobs, the oldest first."""
    with open_table(folder) as table:
        rows = [n for n in range(table.nrows()) if table.getcell("APPLICATION", n) == "sagecal-cli"]
        return [table.getcell("CLI_COMMAND", row)[0] for row in rows]


def recover_history(folder: Path) -> None:
    """Put the table back if `append_history` was cut short between its two renames."""
    old = folder.with_name(f".{folder.name}.old")
    if old.exists() and not folder.exists():
        old.rename(folder)


def _add_row(folder: Path, command: str, message: str) -> None:
    # File names need not be valid Unicode.
    command, message = (t.encode(errors="backslashreplace").decode() for t in (command, message))
    cells = {
        "TIME": time.time() + UNIX_EPOCH_MJD_S,
        "OBSERVATION_ID": 0,
        "MESSAGE": message,
        "PRIORITY": "NORMAL",
        "ORIGIN": f"sagecal-cli {VERSION}",
        "APPLICATION": "sagecal-cli",
        "CLI_COMMAND": [command],
        "APP_PARAMS": [""],
    }
    with ColumnTable(str(folder), readonly=False, ack=False) as table:
        table.addrows(1)
        for name in cells.keys() & set(table.colnames()):
            value = cells[name]
            if isinstance(value, list):  # Early LOFAR files give these columns a fixed length.
                value = value + [""] * (int(table.getcoldesc(name).get("shape", [1])[0]) - 1)
            table.putcell(name, table.nrows() - 1, value)
        table.flush()
    for file in folder.glob("table.*"):
        sync(file)


def _exchange(one: Path, other: Path) -> bool:
    rename = getattr(ctypes.CDLL(None), "renameat2", None)
    arguments = _AT_FDCWD, os.fsencode(one), _AT_FDCWD, os.fsencode(other), _RENAME_EXCHANGE
    return rename is not None and rename(*arguments) == 0


@dataclass(frozen=True)
class Mark:
    """What the last job to write a column says of it.

    Attributes
    ----------
    job : a digest of the job's settings and of the Measurement Set's identity.
    in_place : whether the job reads the column too.
    applied : what has been done in place since the column was last written afresh. For each job
        that is its step ("step-…"), and once it has finished its work ("work-…") and its id.
        Only the first part of a concatenation holds the step, so a job on one also lists the
        model columns that undoing it needs ("model-…").
    """

    job: str
    complete: bool
    in_place: bool
    applied: tuple[str, ...]


def read_marks(table: Table) -> dict[str, Mark]:
    """Return the mark of each column that has one."""
    marks = {}
    for name in table.colnames():
        if KEYWORD in table.colkeywordnames(name):
            record = table.getcolkeyword(name, KEYWORD)
            if not isinstance(record, dict) or record.get("version") != _VERSION:
                raise InputError(
                    f"{table.name()}, column {name}: its keyword {KEYWORD} was written by a newer "
                    "sagecal-cli.\nUpgrade with: pip install --upgrade sagecal-cli"
                )
            complete, applied = record["status"] == "complete", tuple(record["applied"].split())
            marks[name] = Mark(record["job"], complete, bool(record["in_place"]), applied)
    return marks


def put_mark(table: Table, name: str, mark: Mark) -> None:
    record = {
        "version": _VERSION,
        "status": "complete" if mark.complete else "incomplete",
        "job": mark.job,
        "in_place": mark.in_place,
        "applied": " ".join(mark.applied),
    }
    table.putcolkeyword(name, KEYWORD, record)


def applied_beam(table: Table, name: str | None) -> dict[str, Any]:
    """Return the keywords on an applied beam that a column has, if it exists."""
    present = table.colkeywordnames(name) if name in table.colnames() else ()
    return {
        key: table.getcolkeyword(name, key) for key in (BEAM_MODE, BEAM_DIRECTION) if key in present
    }


def put_applied_beam(table: Table, name: str, keywords: dict[str, Any]) -> None:
    for key in applied_beam(table, name):
        table.removecolkeyword(name, key)
    for key, value in keywords.items():
        table.putcolkeyword(name, key, value)


class Optics(NamedTuple):
    """``mounts`` is None if the model is to be left in the frame of the sky."""

    beam: "Beam | None"
    mounts: "MountsOf | None"


def open_optics(
    ms_path: Path,
    observation: Observation,
    settings: ModelSettings,
    data_column: str | None,
    listener: Listener,
) -> Optics:
    """Return the optics through which the data in ``data_column`` have seen the sky."""
    model, turning = settings.beam_model, settings.parallactic_angle
    if settings.has_stations:
        from sagecal_cli.io.ms.lofar import open_beam

        given = settings.beam, data_column, listener, settings.applied_beam, model
        return Optics(open_beam(ms_path, observation, *given), None)

    def tables() -> "TelescopeTables":
        # Imported here, since a job without a beam or a polarised sky has no use for it.
        from sagecal_cli.io.ms.optics import TelescopeTables

        return TelescopeTables(ms_path, observation, listener)

    if settings.is_mwa:
        return Optics(tables().mwa_beam(model), None)
    if settings.has_pattern:
        mounts = tables().mounts()
        beam = tables().turning_beam(settings, mounts)
        return Optics(beam, None if turning == "off" else lambda: mounts)
    return Optics(
        tables().round_beam(model) if model != "none" else None,
        None if turning == "off" else lambda: tables().turning_mounts(turning == "on"),
    )
