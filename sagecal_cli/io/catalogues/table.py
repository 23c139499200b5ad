"""Rows of separated cells, converted a batch at a time and column by column, for speed."""

import dataclasses
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.limits import MAX_COLUMNS, MAX_SPECTRAL_TERMS
from sagecal_cli.io.catalogues.text import Line, Place, TextFile, quoted, suggest

BATCH_ROWS = 2000
#: Beyond this a value is a mistake, and its square would overflow single precision anyway.
_LARGEST = 1e30
#: A list, or a quotation that starts a cell. Separators inside one are hidden while splitting.
_GROUP = re.compile(r"""(\[[^\[\]\n]*\]|"(?<![^\s,;]")[^"\n]*"|'(?<![^\s,;]')[^'\n]*')""")
#: Without quotations it is quicker to look for lists alone, and only for those with a separator.
_LIST = re.compile(r"(\[[^\[\]\n, \t;#]*+[^\[\]\n]++\])")
#: A list that a spreadsheet has cut into cells, and saved with each of them in quotes.
_CUT_LIST = re.compile(r'''" *(\[[^\[\]\n]*\]) *"''')
_HIDE = ", \t;#", "\x01\x02\x02\x03\x04"
_REVEAL = "\x01\x02\x03\x04", ", ;#"
#: A spreadsheet's #N/A or #DIV/0! is a bad cell, and must not hide the rest of its row.
_COMMENT = re.compile(r"#(?<=[\s,;]#)(?!N/A|[A-Z/0]{3,5}[!?]).*")
#: A name such as "Field #2", and a cell that is a number or a list.
_NUMBERED = re.compile(r"[^\W\d] #\d")
_VALUE = re.compile(r"[+-]?\.?\d[\d.:eE+-]*|\[.*\]")
_BLANKS_BETWEEN_TERMS = re.compile(r" (?<=[\d.] ) *(?=[\d.+-])")
_DECIMAL_COMMA = re.compile(r"\d,\d")
TRUTH = dict.fromkeys(("true", "t", "yes", "y", "1"), 1) | dict.fromkeys(
    ("false", "f", "no", "n", "0"), 0
)


@dataclass(frozen=True)
class Layout:
    """The fields of a row, in lower case, and the values that blank or absent cells take.

    ``separator`` is None for blanks. If it differs from field to field, ``mixed`` has each one.
    ``strict`` rows have every field; ``open_ended`` rows may have more cells than fields.
    """

    fields: tuple[str, ...]
    defaults: Mapping[str, str] = dataclasses.field(default_factory=dict)
    separator: str | None = None
    mixed: tuple[str | None, ...] = ()
    strict: bool = False
    open_ended: bool = False


@dataclass(frozen=True)
class Rows:
    """A batch of rows. A field that the file lacks reads as blank."""

    path: Path
    numbers: Sequence[int]
    cells: Mapping[str, Sequence[str]]
    layout: Layout
    _texts: dict[str, list[str]] = dataclasses.field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def defaults(self) -> Mapping[str, str]:
        return self.layout.defaults

    def __contains__(self, field: str) -> bool:
        return field in self.cells or field in self.defaults

    def take(self, mask: np.ndarray) -> "Rows":
        if mask.all():
            return self
        kept = np.flatnonzero(mask).tolist()
        cells = {key: [value[row] for row in kept] for key, value in self.cells.items()}
        return Rows(self.path, [self.numbers[row] for row in kept], cells, self.layout)

    def at(self, row: int) -> Place:
        return Place(self.path, self.numbers[row])

    def refuse(self, bad: np.ndarray, field: str, problem: str, remedy: str) -> None:
        """Raise InputError for the first row that is ``bad``, showing its ``field``."""
        if bad.any():
            raise self.error(int(bad.argmax()), field, problem, remedy)

    def error(self, row: int, field: str, problem: str, remedy: str) -> InputError:
        return self.at(row).error(f"{field} {quoted(self.text(field)[row])} {problem}", remedy)

    def text(self, field: str) -> list[str]:
        default = self.defaults.get(field, "")
        if field not in self.cells or not self.numbers:
            return [default] * len(self)
        if field not in self._texts:
            revealed = _swapped("\n".join(self.cells[field]), *_REVEAL)
            cells = list(map(str.strip, revealed.split("\n")))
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
        self.refuse(
            huge.any(axis=1) if huge.ndim == 2 else huge,
            field,
            f"is beyond {_LARGEST:g}.",
            "Correct the value.",
        )
        return values


def _swapped(text: str, old: str, new: str) -> str:
    """Do as str.translate, which is slow on text that has a single accent."""
    for pair in zip(old, new, strict=True):
        text = text.replace(*pair)
    return text


def _floats(cells: Sequence[str]) -> np.ndarray:
    # Many columns, such as V and the reference frequency, are the same in every row.
    if cells and cells[0] == cells[-1] and cells.count(cells[0]) == len(cells):
        return np.full(len(cells), float(cells[0]))
    return np.fromiter(map(float, cells), float, len(cells))


def check_width(place: Place, fields: Sequence[str]) -> None:
    if len(fields) > MAX_COLUMNS:
        raise place.error(
            f"the format line is past the limit of {MAX_COLUMNS:,} columns.",
            "Remove those that do not describe the sources.",
        )


def find_separator(lines: Iterable[Line]) -> str | None:
    """Return the comma or semicolon that separates the cells of these rows, if one does."""
    rows = [_COMMENT.sub("", _hide_groups([line])).rstrip(" \t,;") for _, line in lines]
    for separator in ";,":
        for row in rows:
            # After many words, commas are inside a cell, such as Tigger's tags.
            if row.count(separator) >= 2 and len(row.partition(separator)[0].split()) < 4:
                return separator
    return None


def batches(file: TextFile, lines: Iterator[Line], layout: Layout) -> Iterator[Rows]:
    """Split lines of data into cells."""
    path, warned = file.path, False
    while batch := list(itertools.islice(lines, BATCH_ROWS)):
        numbers, texts = zip(*batch, strict=True)
        text = _hide_groups(texts)
        if "#" in text:
            warned = warned or _warn_of_cut_row(file, numbers, text, layout)
            text = _COMMENT.sub("", text)
        columns = _full_columns(text, len(batch), layout)
        if columns is None:
            rows = _split(text.split("\n"), layout)
            for number, row in zip(numbers, rows, strict=True):
                if len(row) != len(layout.fields):
                    _fit(row, layout, Place(path, number))
            columns = list(zip(*rows, strict=True))
        yield Rows(path, numbers, dict(zip(layout.fields, columns, strict=True)), layout)


def _full_columns(text: str, count: int, layout: Layout) -> list[Sequence[str]] | None:
    """Split all the rows in one go, if none has more cells than there are fields."""
    separator, step = layout.separator or " ", len(layout.fields) + 1
    if layout.mixed or (not layout.separator and ("," in text or ";" in text)):
        return None
    if layout.separator and not layout.strict and text.count(separator) < count * (step - 2):
        # Points often end before the fields that only Gaussians need.
        lines = text.split("\n")
        text = "\n".join([line + separator * (step - 2 - line.count(separator)) for line in lines])
    cells = text.replace("\n", f"{separator}\0{separator}").split(layout.separator)
    if len(cells) != count * step - 1 or cells[step - 1 :: step].count("\0") != count - 1:
        return None
    return [cells[column::step] for column in range(step - 1)]


def _hide_groups(lines: Sequence[str]) -> str:
    text = "\n".join(lines)
    if '","' in text or '";"' in text:
        text = _CUT_LIST.sub(lambda match: match[1].replace('"', ""), text)
    has_quotes = '"' in text or "'" in text
    if has_quotes or "[" in text:
        parts = (_GROUP if has_quotes else _LIST).split(text)
        if len(parts) > 1:
            groups = [group if group[0] == "[" else group[1:-1] or " " for group in parts[1::2]]
            parts[1::2] = _swapped("\n".join(groups), *_HIDE).split("\n")
            text = "".join(parts)
    return text


def _warn_of_cut_row(file: TextFile, numbers: Sequence[int], text: str, layout: Layout) -> bool:
    """Warn of the first comment that looks like the rest of its row, and say if there is one."""
    for number, line in zip(numbers, text.split("\n"), strict=True):
        if (comment := _COMMENT.search(line)) and _cuts_row(line, comment.start(), layout):
            file.warn(
                "row-cut-by-comment",
                f"{quoted(_swapped(comment[0], *_REVEAL))} is taken for a comment, here and in any "
                "row like it. If it is part of the row, put the cell that has the # in quotes.",
                number,
            )
            return True
    return False


def _cuts_row(line: str, start: int, layout: Layout) -> bool:
    if layout.separator and _NUMBERED.match(line, max(start - 2, 0)):
        return True
    if len(line[:start].split(layout.separator)) >= len(layout.fields):
        return False
    lost = list(filter(None, map(str.strip, line[start:].split(layout.separator)[1:])))
    return 2 * sum(bool(_VALUE.fullmatch(cell)) for cell in lost) > len(lost)


def _split(lines: list[str], layout: Layout) -> list[list[str]]:
    if layout.mixed:
        return [_split_mixed(line, layout.mixed) for line in lines]
    if layout.separator:
        return [line.split(layout.separator) for line in lines]
    return [line.rstrip(" \t,;").split() for line in lines]


def _split_mixed(line: str, separators: tuple[str | None, ...]) -> list[str]:
    cells = []
    for separator in separators:
        cell, line = [*line.split(separator, 1), "", ""][:2]
        cells.append(cell)
    return [*cells, *line.split(",")]


def _fit(row: list[str], layout: Layout, place: Place) -> None:
    """Cut or pad a row to the number of fields."""
    width = len(layout.fields)
    while len(row) > width and (layout.open_ended or not row[-1].strip(" \t\x02")):
        row.pop()
    if len(row) > width or (layout.strict and len(row) < width):
        raise place.error(
            f"the row has {len(row)} cells, where {width} are expected.",
            f"Give these, with decimal points: {', '.join(layout.fields[:30])}.",
        )
    row.extend([""] * (width - len(row)))
