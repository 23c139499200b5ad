"""Text files as people save them: any usual encoding and line end, within the stated limits."""

import io
import itertools
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, cast

from sagecal_cli.core import limits
from sagecal_cli.core.errors import InputError, did_you_mean
from sagecal_cli.core.events import Listener, ignore, warning
from sagecal_cli.core.text import format_bytes, open_text, plain_characters

_BLOCK = 1 << 20
_HEAD_LINES = 40
_CLUSTER_START = re.compile(r"\s*[+-]?\d{1,18}[\s,;]+\d{1,9}[\s,;]")
#: The start of a number or an angle, but not of a name such as 3C196.
_NUMERIC = re.compile(r"(?!\d+(?!rad)[abcfgi-z])[+-]?\.?\d|[+-]?nan$", re.I)
_CONTROL = "\x00\x01\x02\x03\x04"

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
        self._rest = itertools.chain.from_iterable(_blocks(self.path))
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

    def at(self, number: int) -> Place:
        return Place(self.path, number)

    def warn(self, code: str, text: str, number: int | None = None, /, **values: Any) -> None:
        text = f"{self.at(number) if number else self.path}: {text}"
        self.listener(warning(code, text, file=str(self.path), line=number, **values))

    def skip_titles(self, first: int) -> None:
        """Say that the text before line ``first`` is skipped, unless it looks like data."""
        for number, line in self.head_data:
            if number < first:
                if looks_like_data(line):
                    raise self.at(number).error(
                        f"{quoted(line)} looks like data, but the table starts at line {first}.",
                        "Correct it, move it below any format line, or start it with #.",
                    )
                self.warn(
                    "skipped-title",
                    f"{quoted(line)} is taken for a title, and skipped.",
                    number,
                    text=line[:200],
                )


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
            yield from _split(path, stream)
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


def _split(path: Path, stream: io.TextIOWrapper) -> Iterator[Iterator[Line]]:
    first, size = 1, 0
    while block := stream.read(_BLOCK):
        block += stream.readline(limits.MAX_LINE_CHARACTERS + 1)
        if not block.endswith("\n") and _CLUSTER_START.match(block, block.rfind("\n") + 1):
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
        cluster = _CLUSTER_START.match(line)
        limit = limits.MAX_CLUSTER_LINE_CHARACTERS if cluster else limits.MAX_LINE_CHARACTERS
        if len(line) > limit:
            raise Place(start.path, number).error(
                f"the line is past the limit of {limit:,} characters.",
                "Check that it is the right file, and that it has one entry per line.",
            )
