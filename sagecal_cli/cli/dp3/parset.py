"""The syntax of a parset: ``key = value`` lines, with comments, quotes and nested lists.

Keys are case-sensitive, and the last value of a key holds. The command line wins over the file.
"""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Listener, open_text, plain_characters, warning

_QUOTED = r""""[^"]*"|'[^']*'"""
_BEFORE_COMMENT = re.compile(rf"""(?:{_QUOTED}|[^"'#])*""")
_KEY = re.compile(r"[\w.+-]+")
_TRUTHS = dict.fromkeys("ty1", True) | dict.fromkeys("fn0", False)
_MAX_CHARACTERS = 10_000_000


@dataclass
class Parset:
    """``values`` are as written, and ``places`` say where. ``read`` has the keys asked for."""

    values: dict[str, str] = field(default_factory=dict)
    places: dict[str, str] = field(default_factory=dict)
    read: set[str] = field(default_factory=set)

    def spelled(self, key: str) -> str:
        """Return a key with its value and its place, for a message."""
        if key not in self.values:
            return key
        value = self.values[key]
        return f"{self.places[key]}{key}={value if len(value) < 60 else value[:56] + '...'}"


def read_parset(arguments: Sequence[str], listener: Listener) -> Parset:
    """Read DP3's command line: a file, if the first word has no ``=``, and then ``key=value``."""
    parset, words = Parset(), list(arguments)
    in_file = _entries(Path(words.pop(0))) if "=" not in words[0] else []
    for entries in (in_file, map(_entry_of_word, words)):
        own: dict[str, str] = {}
        for key, value, place in entries:
            if own.get(key, value) != value:
                text = f"{place}{key} is set again, and its earlier value is not used."
                listener(warning("dp3-key-repeated", text, key=key))
            own[key], parset.places[key] = value, place
        parset.values |= own
    return parset


def _entry_of_word(word: str) -> list[str]:
    key, equals, value = word.partition("=")
    if not (equals and _KEY.fullmatch(key.strip())):
        raise InputError(
            f'"{word}" is not of the form key=value.\nGive one parset first, and then keys '
            "with no blanks around the = or inside a list."
        )
    return [key.strip(), value.strip(), ""]


def _lines(path: Path) -> list[str]:
    try:
        with open_text(path) as file:
            text = file.read(_MAX_CHARACTERS + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.\nGive a parset, or only keys.") from error
    if "\0" in text or len(text) > _MAX_CHARACTERS:
        raise InputError(f"{path}: this is not a parset.\nGive a text file of key = value lines.")
    return plain_characters(text).split("\n")


def _entries(path: Path) -> list[list[str]]:
    """Return each key, value and place.

    DP3 adds any line without ``=`` to the value before, so a mistyped line spoils that value.
    Here a line continues only a value that is visibly unfinished.
    """
    entries: list[list[str]] = []
    is_open = False
    for number, line in enumerate(_lines(path), start=1):
        place = f"{path}, line {number}: "
        text = _BEFORE_COMMENT.match(line)[0]  # type: ignore[index]
        if line[len(text) :].startswith(("'", '"')):
            raise InputError(f"{place}a quote is not closed.\nClose it on the same line.")
        if not (text := text.strip()):
            continue
        body, count = text.removesuffix("\\").strip(), re.sub(_QUOTED, "", text).count("=")
        key, _, value = (part.strip() for part in body.partition("="))
        if count == 1 and _KEY.fullmatch(unquoted(key)):
            entries.append([unquoted(key), value, place])
        elif not count and entries and (is_open or body.startswith(("'", '"'))):
            gap = "" if body.startswith(("'", '"')) else " "
            entries[-1][1] = f"{entries[-1][1]}{gap}{body}".strip()
        else:
            raise InputError(
                f'{place}"{text[:60]}" is not of the form key = value.\n'
                "Write one key a line, start comments with #, and quote a value that has an =."
            )
        bare = re.sub(_QUOTED, "", entries[-1][1])
        is_open = text.endswith("\\") or not entries[-1][1] or bare.count("[") > bare.count("]")
    return entries


def unquoted(value: str) -> str:
    """Return a value without the quotes around any of its parts."""
    return re.sub(_QUOTED, lambda match: match[0][1:-1], value)


def split_list(value: str) -> list[str]:
    """Return the items of ``[a, [b, c]]``. A value without brackets is a list of one."""
    if not value.startswith("[") or not value.endswith("]"):
        if value.count("[") != value.count("]"):
            raise ValueError(value)
        return [unquoted(value)] if value else []
    return [unquoted(item.strip()) for item in _items(value[1:-1])] if value[1:-1].strip() else []


def _items(text: str) -> Iterator[str]:
    depth, start = 0, 0
    for match in re.finditer(rf"{_QUOTED}|[\[\](){{}},]", text):
        depth += (match[0] in "[({") - (match[0] in "])}")
        if depth < 0:
            raise ValueError(text)
        if match[0] == "," and not depth:
            yield text[start : match.start()]
            start = match.end()
    if depth:
        raise ValueError(text)
    yield text[start:]


def truth(value: str) -> bool | None:
    """DP3 looks only at the first letter."""
    return _TRUTHS.get(value[:1].lower())


@dataclass(frozen=True)
class Keys:
    """The keys under one prefix, such as those of a step."""

    parset: Parset
    prefix: str = ""

    @property
    def name(self) -> str:
        return self.prefix.removesuffix(".")

    def __contains__(self, key: str) -> bool:
        return self.prefix + key in self.parset.values

    def under(self, name: str) -> "Keys":
        return Keys(self.parset, f"{self.prefix}{name}.")

    def refuse(self, key: str, problem: str, remedy: str) -> NoReturn:
        raise InputError(f"{self.parset.spelled(self.prefix + key)}: {problem}.\n{remedy}.")

    def _raw(self, key: str) -> str:
        self.parset.read.add(self.prefix + key)
        return self.parset.values.get(self.prefix + key, "")

    def text(self, key: str, default: str = "") -> str:
        return unquoted(self._raw(key)) if key in self else default

    def required(self, key: str, what: str) -> str:
        return self.text(key) or self.refuse(key, "this key needs a value", f"Give it {what}")

    def switch(self, key: str, default: bool = False) -> bool:
        value = truth(self.text(key, str(default)))
        return (
            self.refuse(key, "this is no switch", "Give true or false") if value is None else value
        )

    def number(self, key: str, default: float = 0.0, least: float = 0.0) -> float:
        return self.as_number(key, self.text(key, str(default)) or "0", least)  # As DP3 reads "".

    def count(self, key: str, default: int = 0) -> int:
        return self._whole(key, self.number(key, default))

    def items(self, key: str) -> list[str]:
        return self.as_list(key, self._raw(key))

    def lists(self, key: str) -> list[list[str]]:
        return [self.as_list(key, item) for item in self.items(key)]

    def numbers(self, key: str) -> list[float]:
        return [self.as_number(key, item) for item in self.items(key)]

    def counts(self, key: str) -> list[int]:
        return [self._whole(key, number) for number in self.numbers(key)]

    def as_list(self, key: str, text: str) -> list[str]:
        """Read all or a part of the value of ``key``."""
        try:
            items = split_list(text)
        except ValueError:
            self.refuse(key, "its brackets do not match", "Write a list as [a,b] or [[a,b],[c]]")
        if not all(items):
            self.refuse(key, "an item is empty", "Remove the spare comma")
        return items

    def as_number(self, key: str, text: str, least: float = 0.0) -> float:
        try:
            number = float(text)
        except ValueError:
            number = math.nan
        if not (math.isfinite(number) and number >= least):
            bound = f" of at least {least:g}" if math.isfinite(least) else ""
            self.refuse(key, f'"{text}" cannot be used', f"Give a number{bound}, with no unit")
        return number

    def _whole(self, key: str, number: float) -> int:
        if not number.is_integer():
            self.refuse(key, f"{number:g} cannot be used", "Give a whole number")
        return int(number)
