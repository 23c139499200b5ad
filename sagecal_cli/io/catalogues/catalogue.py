"""Columns of text made into numbers, and collected as the `Catalogue` that every format gives.

Rows are converted column by column, for speed. Every complaint names its row's line.
"""

import contextlib
import dataclasses
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sagecal_cli.core.angles import RADIANS, parse_angle
from sagecal_cli.core.errors import InputError
from sagecal_cli.core.limits import MAX_SPECTRAL_TERMS
from sagecal_cli.io.catalogues.text import (
    Line,
    Place,
    RowFormat,
    TextFile,
    quoted,
    revealed,
    split_rows,
    suggest,
)
from sagecal_cli.sky.model import Sources

if TYPE_CHECKING:
    from sagecal_cli.sky.image import ModelImage

#: No interferometer observes below this in Hz, or above it in MHz.
_LOWEST_FREQ_HZ = 1e6
#: Room for the rounding of a source that is wholly polarised.
_MOST_POLARISED = 1.01
#: Beyond this a value is a mistake, and its square would overflow single precision anyway.
_LARGEST = 1e30
_BLANKS_BETWEEN_TERMS = re.compile(r" (?<=[\d.] ) *(?=[\d.+-])")
_DECIMAL_COMMA = re.compile(r"\d,\d")
TRUTH = dict.fromkeys(("true", "t", "yes", "y", "1"), 1) | dict.fromkeys(
    ("false", "f", "no", "n", "0"), 0
)
_SPELLINGS = "Write it like 08:13:36.0 (hours), +48.13.02.5 (degrees), 123.4deg or 2.15rad."


#: For each code, text and remedy: the first row's line and name, and the number of rows.
Notes = dict[tuple[str, str, str], tuple[int, str, int]]
#: A source that is not a row of a table: its line, and the text of each field that it has.
Record = tuple[int, dict[str, str]]
_RECORDS_AT_ONCE = 2000


class MovingSource(NamedTuple):
    """The Sun, the Moon or a planet, which has no fixed position."""

    place: Place
    name: str
    flux_jy: float


@dataclass(frozen=True, eq=False)
class Catalogue:
    """A catalogue as its file has it. `read_catalogue` settles the units of positions and sizes.

    Attributes
    ----------
    patch : int (source,); an index into ``patch_names``, which are in file order, or -1.
    declared_patches : those that have a row of their own.
    line : int (source,); where each source is in the file.
    skipped : the names of sources that were left out, with a warning.
    bare : bool (source, 2); the right ascensions and declinations that were written with no unit.
    half_widths : bool (source,) or one for all; whether the file says that sizes are half widths.
    images : the model images whose pixels are among the sources.
    """

    path: Path
    format: str
    sources: Sources
    patch: np.ndarray
    patch_names: tuple[str, ...]
    declared_patches: frozenset[str]
    line: np.ndarray
    skipped: frozenset[str]
    moving: tuple[MovingSource, ...]
    bare: np.ndarray
    half_widths: np.ndarray | bool = False
    images: "tuple[ModelImage, ...]" = ()


@dataclass(frozen=True)
class TextRows:
    """Some rows of a file, with their line ``numbers``. A field that it lacks reads as blank."""

    path: Path
    numbers: Sequence[int]
    cells: Mapping[str, Sequence[str]]
    layout: RowFormat
    notes: Notes
    _texts: dict[str, list[str]] = dataclasses.field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.numbers)

    def __contains__(self, field: str) -> bool:
        return field in self.cells or field in self.layout.defaults

    def take(self, mask: np.ndarray) -> "TextRows":
        if mask.all():
            return self
        kept = np.flatnonzero(mask).tolist()
        cells = {key: [value[row] for row in kept] for key, value in self.cells.items()}
        return dataclasses.replace(self, numbers=[self.numbers[row] for row in kept], cells=cells)

    def at(self, row: int) -> Place:
        return Place(self.path, self.numbers[row])

    def refuse(self, bad: np.ndarray, field: str, problem: str, remedy: str) -> None:
        """Raise InputError for the first row that is ``bad``, showing its ``field``."""
        if bad.any():
            raise self.error(int(bad.argmax()), field, problem, remedy)

    def error(self, row: int, field: str, problem: str, remedy: str) -> InputError:
        return self.at(row).error(f"{field} {quoted(self.text(field)[row])} {problem}", remedy)

    def note(self, code: str, mask: np.ndarray, text: str, remedy: str = "") -> None:
        """Warn once, at the end of the file, about all the rows that this text applies to."""
        if mask.any():
            row, key = int(mask.argmax()), (code, text, remedy)
            number, name, count = self.notes.get(key) or (
                self.numbers[row],
                self.text("name")[row],
                0,
            )
            self.notes[key] = (number, name, count + int(mask.sum()))

    def text(self, field: str) -> list[str]:
        default = self.layout.defaults.get(field, "")
        if field not in self.cells or not self.numbers:
            return [default] * len(self)
        if field not in self._texts:
            cells = list(map(str.strip, revealed("\n".join(self.cells[field])).split("\n")))
            self._texts[field] = [cell or default for cell in cells] if default else cells
        return self._texts[field]

    def given(self, field: str) -> np.ndarray:
        """Return which rows have a value."""
        if field not in self:
            return np.zeros(len(self), bool)
        return np.fromiter(map(bool, self.text(field)), bool, len(self))

    def floats(self, field: str, blank: float | None = 0.0) -> np.ndarray:
        """Return a column of numbers. With ``blank`` None, every row must have one."""
        if field not in self and blank is not None:
            return np.full(len(self), blank)
        try:
            values = _floats(self.cells[field])
        except (KeyError, ValueError):
            filler = "" if blank is None else repr(blank)
            cells = [cell or filler for cell in self.text(field)]
            values = self._convert(field, cells, range(len(self)))
        return self._bounded(field, values)

    def lists(self, field: str) -> np.ndarray:
        """Return a column of ``[a, b, …]`` as (row, term), padded with zeros."""
        if field not in self or not self.numbers:
            return np.zeros((len(self), 0))
        cells = self.text(field)
        joined = "\n".join(cells)
        if joined.count("[") != joined.count("]"):
            unclosed = np.array([cell.count("[") != cell.count("]") for cell in cells])
            self.refuse(unclosed, field, "lacks a bracket.", "Write it like [-0.7, 0.1].")
        if self.layout.separator == ";":  # Such a file is often from a locale with decimal commas.
            unclear = [bool(_DECIMAL_COMMA.search(cell)) and "." not in cell for cell in cells]
            remedy = "Write decimal points, and a blank after each comma, like [-0.7, 0.1]."
            self.refuse(np.array(unclear), field, "may have a decimal comma.", remedy)
        inner = joined.replace("[", "").replace("]", "").replace(";", ",")
        inner = _BLANKS_BETWEEN_TERMS.sub(",", inner)
        commas = map(str.count, inner.split("\n"), itertools.repeat(","))
        counts = np.fromiter(commas, int, len(self)) + 1
        self.refuse(
            counts > MAX_SPECTRAL_TERMS,
            field,
            f"is past the limit of {MAX_SPECTRAL_TERMS} terms.",
            "Fit the spectrum with fewer.",
        )
        flat = [term.strip() or "0" for term in inner.replace("\n", ",").split(",")]
        present = np.arange(counts.max()) < counts[:, None]
        values = np.zeros(present.shape)
        values[present] = self._convert(field, flat, np.nonzero(present)[0].tolist())
        return self._bounded(field, values)

    def choose(self, field: str, meanings: Mapping[str, int], blank: int) -> np.ndarray:
        """Return the meaning of each row's word, whatever its letter case."""
        cells = self.text(field)
        found = {"": blank}
        for word in dict.fromkeys(filter(None, cells)):
            if word.lower() not in meanings:
                remedy = f"Use one of: {', '.join(meanings)}. Check too that no cell is missing."
                problem = f"is not known.{suggest(word, meanings)}"
                raise self.error(cells.index(word), field, problem, remedy)
            found[word] = meanings[word.lower()]
        return np.fromiter(map(found.__getitem__, cells), np.int8, len(self))

    def angles(self, field: str, colon_unit: str) -> tuple[np.ndarray, np.ndarray]:
        """Return every row's angle in radians, or as written if it is bare, and which are bare."""
        cells = self.text(field)
        if (values := _sexagesimal_rad(cells, colon_unit)) is not None:
            return values, np.zeros(len(cells), bool)
        parsed = []
        for row, cell in enumerate(cells):
            try:
                size, unit = parse_angle(cell, colon_unit)
            except ValueError as error:
                raise self.error(row, field, str(error), _SPELLINGS) from None
            if row == 0 and (sizes := _decimals(cells, unit)) is not None:
                return sizes * RADIANS.get(unit, 1.0), np.full(len(cells), not unit)
            parsed.append((size * RADIANS.get(unit, 1.0), not unit))
        values, bare = np.array(parsed, float).reshape(-1, 2).T
        return values, bare.astype(bool)

    def from_parts(self, whole: str, minutes: str, seconds: str) -> np.ndarray:
        """Return whole + minutes/60 + seconds/3600 from three fields, with -0 negative.

        The sign may also stand on the first part that is not zero.
        """
        size, previous = np.zeros((2, len(self)))
        negative = np.zeros(len(self), bool)
        for field, divisor in ((whole, 1), (minutes, 60), (seconds, 3600)):
            part = self.floats(field, None if field == whole else 0.0)
            remedy = f"Put the sign on {whole} only, as -0 if need be."
            self.refuse((part < 0) & (size > 0), field, "is negative.", remedy)
            if field != whole:
                code, remedy = "doubtful-angle-parts", "Check the order of the cells."
                self.note(code, np.abs(part) > 60, f"has {field} above 60", remedy)
                fractional = (part != 0) & (previous % 1 > 0)
                self.note(code, fractional, f"has {field} added to a fraction", remedy)
            previous = part
            negative |= np.signbit(part) & (size == 0) & ((part != 0) | (field == whole))
            size += np.abs(part) / divisor
        return np.where(negative, -size, size)

    def _convert(self, field: str, cells: list[str], rows: Sequence[int]) -> np.ndarray:
        try:
            return _floats(cells)
        except ValueError:
            pairs = zip(rows, cells, strict=True)
            return np.array([self._number(row, field, cell) for row, cell in pairs])

    def _number(self, row: int, field: str, cell: str) -> float:
        try:
            return float(cell.lower().replace("d", "e"))  # Fortran writes 1.5D+08.
        except ValueError:
            remedy = "Write a number with a decimal point and no unit, and leave no cell out."
            problem = "is not a number." if cell else "is blank."
            raise self.error(row, field, problem, remedy) from None

    def _bounded(self, field: str, values: np.ndarray) -> np.ndarray:
        huge = np.isfinite(values) & (np.abs(values) > _LARGEST)
        rows = huge.any(axis=1) if huge.ndim == 2 else huge
        self.refuse(rows, field, f"is beyond {_LARGEST:g}.", "Correct the value.")
        return values


def _floats(cells: Sequence[str]) -> np.ndarray:
    # Many columns, such as V and the reference frequency, are the same in every row.
    if cells and cells[0] == cells[-1] and cells.count(cells[0]) == len(cells):
        return np.full(len(cells), float(cells[0]))
    return np.fromiter(map(float, cells), float, len(cells))


def _sexagesimal_rad(cells: list[str], colon_unit: str) -> np.ndarray | None:
    """Return the angles at once if all have three parts, in the same plain spelling.

    This is `parse_angle` for the columns that programs write, and several times as fast.
    """
    joined = "\n".join(cells) + "\n"
    units = {"::": colon_unit, "..": "deg", "  ": colon_unit, "hms": "h", "dms": "deg"}
    for marks, unit in units.items():
        row = rf"[+-]?\d++[{marks[0]}]\d++[{marks[1]}]\d++(?:\.\d*+)?{marks[2:]}\n"
        if re.fullmatch(f"(?:{row})++", joined, re.ASCII):
            if marks == "..":
                spaced = " ".join([cell.replace(".", " ", 2) for cell in cells])
            else:
                spaced = joined.translate(dict.fromkeys(map(ord, marks + "\n"), " "))
            whole, minutes, seconds = np.loadtxt([spaced]).reshape(-1, 3).T
            if max(minutes.max(), seconds.max()) <= 60:
                size = np.copysign(np.abs(whole) + minutes / 60 + seconds / 3600, whole)
                return size * RADIANS[unit]
    return None


def _decimals(cells: list[str], unit: str) -> np.ndarray | None:
    """Return the sizes at once if all are plain numbers that end in this unit."""
    if ("\n".join(cells) + "\n").count(f"{unit}\n") == len(cells):
        with contextlib.suppress(ValueError):
            return np.fromiter(map(float, (cell.removesuffix(unit) for cell in cells)), float)
    return None


class Collector:
    """Gathers the sources of a file, as its rows are converted, into a `Catalogue`."""

    def __init__(self, file: TextFile) -> None:
        self.file = file
        self.moving: list[MovingSource] = []
        self.declared_patches: set[str] = set()
        self._patches: dict[str, int] = {"": -1}
        self._columns: dict[str, list[np.ndarray]] = {}
        self._skipped: set[str] = set()
        self._notes: Notes = {}

    def rows(self, lines: Iterator[Line], layout: RowFormat) -> Iterator[TextRows]:
        """Yield lines of data as rows, some thousands at a time."""
        for numbers, cells in split_rows(self.file, lines, layout):
            yield TextRows(self.file.path, numbers, cells, layout, self._notes)

    def records(self, records: Iterable[Record]) -> Iterator[TextRows]:
        """Yield records as rows, some thousands at a time."""
        rest = iter(records)
        while some := list(itertools.islice(rest, _RECORDS_AT_ONCE)):
            numbers, rows = zip(*some, strict=True)
            fields = tuple(dict.fromkeys(itertools.chain.from_iterable(rows)))
            cells = {key: [row.get(key, "").replace("\n", " ") for row in rows] for key in fields}
            yield TextRows(self.file.path, numbers, cells, RowFormat(fields), self._notes)

    def patch_indices(self, names: Sequence[str]) -> np.ndarray:
        """Number patches in the order in which they are first named."""
        known = self._patches
        for name in dict.fromkeys(names):
            known.setdefault(name, len(known) - 1)
        return np.fromiter(map(known.__getitem__, names), np.int32, len(names))

    def add(
        self,
        rows: TextRows,
        sources: Sources,
        patch: np.ndarray | None = None,
        bare: np.ndarray | None = None,
    ) -> None:
        """Check some sources and keep them. ``patch`` and ``bare`` are as in `Catalogue`."""
        columns = {f.name: getattr(sources, f.name) for f in dataclasses.fields(sources)}
        usable = np.ones(len(rows), bool)
        for values in columns.values():
            if values.dtype == float:
                usable &= np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
        rows.note(
            "source-not-finite", ~usable, "has a value that is NaN or infinite, and is left out"
        )
        self._skipped.update(sources.name[~usable])
        _check_values(rows.take(usable), sources.take(usable))
        columns["line"] = np.array(rows.numbers, np.int32)
        columns["patch"] = np.full(len(rows), -1, np.int32) if patch is None else patch
        columns["bare"] = np.zeros((len(rows), 2), bool) if bare is None else bare
        for key, values in columns.items():
            self._columns.setdefault(key, []).append(values[usable])

    def finish(self, format: str) -> Catalogue:
        """Give the warnings that were noted, and return the catalogue."""
        for (code, text, remedy), (number, name, count) in self._notes.items():
            others = f" The same holds for {count - 1:,} more." if count > 1 else ""
            subject = f"source {quoted(name)}" if name else "the row"
            message = f"{subject} {text}.{others} {remedy}".rstrip()
            self.file.warn(code, message, number, source=name, count=count)
        if not sum(map(len, self._columns.get("name", ()))):
            raise InputError(
                f"{self.file.path}: the catalogue has no usable source.\n"
                "Check that it is the right file, and that it is complete."
            )
        # One column at a time, so that the catalogue is never in memory twice.
        columns = {key: _joined(self._columns.pop(key)) for key in list(self._columns)}
        line, patch, bare = columns.pop("line"), columns.pop("patch"), columns.pop("bare")
        name, flux_jy = columns["name"][-1], columns["stokes_jy"][:, 0]
        # A spreadsheet's last row of sums would otherwise be the brightest source.
        named = name.lower().rstrip(":") in ("total", "totals", "sum")
        if named and math.isclose(flux_jy[-1], flux_jy[:-1].sum(), rel_tol=0.01):
            raise self.file.at(int(line[-1])).error(
                f"{quoted(name)} is the sum of the rows above it, and not a source.",
                "Remove the row, or start it with #.",
            )
        return Catalogue(
            self.file.path,
            format,
            Sources(**columns),
            patch,
            tuple(itertools.islice(self._patches, 1, None)),
            frozenset(self.declared_patches),
            line,
            frozenset(self._skipped),
            tuple(self.moving),
            bare,
        )


def _check_values(rows: TextRows, sources: Sources) -> None:
    rows.refuse(
        sources.spectral_terms.any(axis=1) & (sources.ref_freq_hz <= 0),
        "name",
        "has a spectral index but no reference frequency.",
        "Give the frequency, in Hz, at which its flux holds.",
    )
    rows.refuse(
        sources.ref_freq_hz < 0, "name", "has a negative reference frequency.", "Give it in Hz."
    )
    depends = sources.spectral_terms.any(axis=1) | (sources.rotation_measure_rad_m2 != 0)
    rows.note(
        "low-reference-frequency",
        depends & (sources.ref_freq_hz > 0) & (sources.ref_freq_hz < _LOWEST_FREQ_HZ),
        "has a reference frequency below 1 MHz, from which its spectrum is extrapolated",
        "Give the frequency in Hz, not in MHz or GHz.",
    )
    # A component with no I, or a negative one, only corrects others and has no such bound.
    flux_jy = sources.stokes_jy[:, 0]
    polarised_jy = np.linalg.norm(sources.stokes_jy[:, 1:], axis=1)
    rows.note(
        "over-polarised",
        (flux_jy > 0) & (polarised_jy > _MOST_POLARISED * flux_jy),
        "is more than 100% polarised",
        "Unless it is a clean component, check the order and the units of its cells.",
    )


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    if parts[0].ndim == 2:
        width = max(part.shape[1] for part in parts)
        parts = [
            part if part.shape[1] == width else np.pad(part, ((0, 0), (0, width - part.shape[1])))
            for part in parts
        ]
    return np.concatenate(parts)
