"""A text file as people save it, read as lines and split into columns.

Any usual encoding, line end and separator will do, within the stated limits. Rows are split some
thousands at a time, with operations on whole strings, since a catalogue may have millions.
"""

import contextlib
import dataclasses
import io
import itertools
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, cast

from sagecal_cli.core import limits
from sagecal_cli.core.errors import InputError, did_you_mean
from sagecal_cli.core.events import (
    Listener,
    format_bytes,
    ignore,
    open_text,
    plain_characters,
    warning,
)

_BLOCK = 1 << 20
_ROWS_AT_ONCE = 2000
_HEAD_LINES = 40
#: The start of a line that may be very long: a cluster's, or a whole file of JSON.
_LONG_START = re.compile(r'\s*([+-]?\d{1,18}[\s,;]+\d{1,9}[\s,;]|\{")')
#: The start of a number or an angle, but not of a name such as 3C196.
_NUMERIC = re.compile(r"(?!\d+(?!rad)[abcfgi-z])[+-]?\.?\d|[+-]?nan$", re.I)
_CONTROL = "\x00\x01\x02\x03\x04"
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

#: A line's number, counted from 1, and its text.
Line = tuple[int, str]


class Place(NamedTuple):
    """A line of a file, for messages."""

    path: Path
    number: int

    def __str__(self) -> str:
        return f"{self.path}, line {self.number}"

    def error(self, problem: str, remedy: str) -> InputError:
        return InputError(f"{self}: {problem}\n{remedy}")


class TextFile:
    """A file that is read once, from start to end, and so may be a pipe.

    ``head`` holds its first lines, from which its format is told. Empty lines are left out.
    """

    def __init__(self, path: str | os.PathLike[str], listener: Listener = ignore) -> None:
        self.path = Path(path)
        self.listener = listener
        self._rest: Iterator[Line] = itertools.chain.from_iterable(_blocks(self.path))
        if is_pybdsf_table(self.path):
            from sagecal_cli.io.catalogues.pybdsf import fits_lines

            self._rest = fits_lines(self.path)
        self.head: list[Line] = []
        self.head_data: list[Line] = []
        for line in self._rest:
            self.head.append(line)
            if not is_comment(line[1]):
                self.head_data.append(line)
            if len(self.head_data) == _HEAD_LINES:
                break

    def lines(self, first: int = 1) -> Iterator[Line]:
        """Yield the lines from number ``first``, which is at most one past the head."""
        return itertools.chain((line for line in self.head if line[0] >= first), self._rest)

    def data(self, first: int = 1) -> Iterator[Line]:
        """Yield those of `lines` that are not comments."""
        return (line for line in self.lines(first) if "#" not in line[1] or not is_comment(line[1]))

    def text(self) -> str:
        """Return all the lines, each at its own number, for a parser of nested text."""
        parts, last = [], 0
        for number, line in self.lines():
            parts += ["\n" * (number - last - 1), line, "\n"]
            last = number
        return "".join(parts)

    def at(self, number: int) -> Place:
        return Place(self.path, number)

    def warn(self, code: str, text: str, number: int | None = None, /, **values: Any) -> None:
        text = f"{self.at(number) if number else self.path}: {text}"
        self.listener(warning(code, text, file=str(self.path), line=number, **values))

    def skip_titles(self, first: int) -> None:
        """Say that the text before line ``first`` is skipped, unless it looks like data."""
        for number, line in self.head_data:
            if number >= first:
                break
            if looks_like_data(line):
                raise self.at(number).error(
                    f"{quoted(line)} looks like data, but the table starts at line {first}.",
                    "Correct it, move it below any format line, or start it with #.",
                )
            self.skip_title(number, line)

    def skip_title(self, number: int, line: str) -> None:
        text = f"{quoted(line)} is taken for a title, and skipped."
        self.warn("skipped-title", text, number, text=line[:200])


def is_pybdsf_table(path: Path) -> bool:
    """Say whether this is a FITS table of PyBDSF's, which is read as if it were its text."""
    with contextlib.suppress(OSError):
        if path.is_file():  # A pipe cannot be read again.
            with path.open("rb") as file:
                return file.read(9) == b"SIMPLE  =" and b"= 'isl_id" in file.read(65536).lower()
    return False


def is_comment(line: str) -> bool:
    return line.lstrip(' \t",;').startswith("#")


def words(line: str) -> list[str]:
    """Split a line at blanks, commas and semicolons, up to any comment."""
    if "#" in line:
        line = re.split(r"[\s,;]#", line, maxsplit=1)[0]
    return line.replace(",", " ").replace(";", " ").replace('"', " ").split()


def count_numbers(line: str) -> int:
    """Return how many of the first words of a line are numbers or angles."""
    return sum(bool(_NUMERIC.match(word)) for word in words(line[:2000]))


def looks_like_data(line: str) -> bool:
    count = count_numbers(line)
    return count > 2 and 2 * count >= len(words(line[:2000]))


def quoted(text: str) -> str:
    """Return the start of some input, fit for a message."""
    text = "".join(letter if letter.isprintable() else " " for letter in text.strip()[:81])
    return f'"{text}"' if len(text) <= 80 else f'"{text[:77]}..."'


def suggest(name: str, known: Iterable[str]) -> str:
    """Return `did_you_mean`, which is slow, for the few known names that start or end alike."""
    candidates = list(known)
    if len(candidates) > 2000:
        half = max(len(name) // 2, 1)
        start, end = name[:half], name[-half:]
        alike = (other for other in candidates if other.startswith(start) or other.endswith(end))
        candidates = list(itertools.islice(alike, 20_000))
    return did_you_mean(name, candidates) if len(name) < 200 else ""


def _blocks(path: Path) -> Iterator[Iterator[Line]]:
    try:
        with open_text(path) as stream:
            _check_size(path, cast(BinaryIO, stream.buffer))
            yield from _numbered_lines(path, stream)
    except OSError as error:
        hint = ""
        if isinstance(error, FileNotFoundError) and os.access(path.parent, os.R_OK):
            hint = suggest(path.name, (other.name for other in path.parent.iterdir()))
        raise InputError(
            f"{path}: could not be read ({error.strerror}).{hint}\n"
            "Give the name of a text file that you may read."
        ) from error


def _check_size(path: Path, raw: BinaryIO) -> None:
    size = os.fstat(raw.fileno()).st_size
    if size > limits.MAX_FILE_BYTES:
        raise _too_large(path, format_bytes(limits.MAX_FILE_BYTES))
    if size > limits.MAX_SOURCES:
        # Counting lines is a hundred times quicker than parsing them.
        count = 0
        while block := raw.read(_BLOCK):
            count += block.count(b"\n")
            if count > limits.MAX_SOURCES:
                raise _too_large(path, f"{limits.MAX_SOURCES:,} lines")
        raw.seek(0)


def _too_large(path: Path, limit: str) -> InputError:
    return InputError(
        f"{path}: the file is past the limit of {limit}.\n"
        "Check that it is the right file, or cut it down to the sources that matter."
    )


def _numbered_lines(path: Path, stream: io.TextIOWrapper) -> Iterator[Iterator[Line]]:
    first, size = 1, 0
    while block := stream.read(_BLOCK):
        block += stream.readline(limits.MAX_LINE_CHARACTERS + 1)
        if not block.endswith("\n") and _LONG_START.match(block, block.rfind("\n") + 1):
            block += stream.readline(limits.MAX_CLUSTER_LINE_CHARACTERS)
        size += len(block)
        lines = _cleaned(Place(path, first), block).removesuffix("\n").split("\n")
        if size > limits.MAX_FILE_BYTES:
            raise _too_large(path, format_bytes(limits.MAX_FILE_BYTES))
        if first + len(lines) - 1 > limits.MAX_SOURCES:
            raise _too_large(path, f"{limits.MAX_SOURCES:,} lines")
        if max(map(len, lines)) > limits.MAX_LINE_CHARACTERS:
            _check_lengths(Place(path, first), lines)
        # A spreadsheet saves an empty row as its separators.
        filled = map(str.lstrip, lines, itertools.repeat(' \t,;"'))
        yield itertools.compress(enumerate(lines, first), filled)
        first += len(lines)


def _cleaned(start: Place, block: str) -> str:
    found = [block.index(character) for character in _CONTROL if character in block]
    if found:
        raise Place(start.path, start.number + block.count("\n", 0, min(found))).error(
            "this is binary data, not text.",
            "Give a text file: unpack a compressed one, and export a FITS table or a "
            "spreadsheet as text.",
        )
    block = plain_characters(block)
    # Text that is copied from a page may come with its code fence.
    return re.sub(r"(?m)^```\w*$", "", block) if "```" in block else block


def _check_lengths(start: Place, lines: list[str]) -> None:
    for number, line in enumerate(lines, start.number):
        is_long = _LONG_START.match(line)
        limit = limits.MAX_CLUSTER_LINE_CHARACTERS if is_long else limits.MAX_LINE_CHARACTERS
        if len(line) > limit:
            raise Place(start.path, number).error(
                f"the line is past the limit of {limit:,} characters.",
                "Check that it is the right file, and that it has one entry per line.",
            )


@dataclasses.dataclass(frozen=True)
class RowFormat:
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


def check_width(place: Place, fields: Sequence[str]) -> None:
    if len(fields) > limits.MAX_COLUMNS:
        raise place.error(
            f"the format line is past the limit of {limits.MAX_COLUMNS:,} columns.",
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


def split_rows(
    file: TextFile, lines: Iterator[Line], layout: RowFormat
) -> Iterator[tuple[Sequence[int], dict[str, Sequence[str]]]]:
    """Yield some rows at a time, as their line numbers and a column of cells for each field."""
    warned = False
    while some := list(itertools.islice(lines, _ROWS_AT_ONCE)):
        numbers, texts = zip(*some, strict=True)
        text = _hide_groups(texts)
        if "#" in text:
            warned = warned or _warn_of_cut_row(file, numbers, text, layout)
            text = _COMMENT.sub("", text)
        columns = _full_columns(text, len(some), layout)
        if columns is None:
            rows = [_cells(line, layout) for line in text.split("\n")]
            for number, row in zip(numbers, rows, strict=True):
                if len(row) != len(layout.fields):
                    _fit(row, layout, file.at(number))
            columns = list(zip(*rows, strict=True))
        yield numbers, dict(zip(layout.fields, columns, strict=True))


def _full_columns(text: str, count: int, layout: RowFormat) -> list[Sequence[str]] | None:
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


def _warn_of_cut_row(file: TextFile, numbers: Sequence[int], text: str, layout: RowFormat) -> bool:
    """Warn of the first comment that looks like the rest of its row, and say if there is one."""
    for number, line in zip(numbers, text.split("\n"), strict=True):
        if (comment := _COMMENT.search(line)) and _cuts_row(line, comment.start(), layout):
            file.warn(
                "row-cut-by-comment",
                f"{quoted(revealed(comment[0]))} is taken for a comment, here and in any "
                "row like it. If it is part of the row, put the cell that has the # in quotes.",
                number,
            )
            return True
    return False


def _cuts_row(line: str, start: int, layout: RowFormat) -> bool:
    if layout.separator and _NUMBERED.match(line, max(start - 2, 0)):
        return True
    if len(line[:start].split(layout.separator)) >= len(layout.fields):
        return False
    lost = list(filter(None, map(str.strip, line[start:].split(layout.separator)[1:])))
    return 2 * sum(bool(_VALUE.fullmatch(cell)) for cell in lost) > len(lost)


def _cells(line: str, layout: RowFormat) -> list[str]:
    if not layout.mixed:
        return line.split(layout.separator) if layout.separator else line.rstrip(" \t,;").split()
    cells = []
    for separator in layout.mixed:
        cell, line = [*line.split(separator, 1), "", ""][:2]
        cells.append(cell)
    return [*cells, *line.split(",")]


def _fit(row: list[str], layout: RowFormat, place: Place) -> None:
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


def revealed(text: str) -> str:
    """Return the text of cells with the separators that were hidden in lists and quotations."""
    return _swapped(text, *_REVEAL)


def _swapped(text: str, old: str, new: str) -> str:
    """Do as str.translate, which is slow on text that has a single accent."""
    for pair in zip(old, new, strict=True):
        text = text.replace(*pair)
    return text
