"""Options declared once, as fields of settings classes.

The flags, the TOML keys, the keywords of the Python API and the reference page all come from
these declarations. The field ``uv_min`` is ``--uv-min``, ``uv-min`` and ``uv_min=``. A settings
class may hold others as fields, whose options then count as its own.

``--help`` imports this module, so it and the settings classes import no numerical library.
"""

import dataclasses
import math
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeVar

from sagecal_cli.core.errors import InputError, did_you_mean
from sagecal_cli.core.events import Extent, Listener, ignore, info, unused_option, warning
from sagecal_cli.options.config import RECIPES, Entries, read_config
from sagecal_cli.options.unused import RULES

Settings = TypeVar("Settings")
Role = Literal[
    "text", "integer", "number", "switch", "input", "output", "number or input", "number or text"
]
ANY_PATH = str | os.PathLike[str]
_COMMAND_LINE_ONLY = ("ms", "config", "quiet", "verbose", "log_file")


@dataclass(frozen=True)
class Kind:
    """A type of value. ``parse`` takes text or a Python value, and raises ValueError.

    ``role`` tells a shell or a pipeline what to pass; "input" and "output" are files. ``accepts``
    is the type of the Python keyword, where there are no ``choices``.
    """

    metavar: str
    parse: Callable[[Any], Any]
    choices: tuple[str, ...] = ()
    role: Role = "text"
    accepts: Any = str


@dataclass(frozen=True)
class Option:
    """One declared option. A repeatable option's value is a tuple."""

    name: str
    kind: Kind
    default: Any
    help: str
    group: str
    repeatable: bool

    @property
    def flag(self) -> str:
        return flag_of(self.name)

    def parse(self, value: Any) -> Any:
        """Return the checked value, or raise InputError."""
        if not self.repeatable:
            return self._parse_one(value)
        return tuple(map(self._parse_one, value if isinstance(value, list | tuple) else [value]))

    def _parse_one(self, value: Any) -> Any:
        if isinstance(value, list | tuple | set | dict):
            wanted = "give one value, not a list or a table"
            if self.repeatable:
                wanted = f'give a list of the form ["{self.kind.metavar}", ...]'
            raise InputError(f"{self.flag} {shown(value)}: {wanted}.")
        try:
            return self.kind.parse(value)
        except ValueError as error:
            raise InputError(f"{self.flag} {shown(value)}: {error}") from error


@dataclass(frozen=True)
class Repeated:
    """The values of a flag that takes only one, but was given several times."""

    values: tuple[Any, ...]

    def __fspath__(self) -> str:
        """As the name of a file it stands for the last, which is the one that is used."""
        return str(self.values[-1])


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def shown(value: Any) -> str:
    """Return a value as a user would type it."""
    if isinstance(value, dict):
        return " ".join(f"{key}={shown(item)}" for key, item in value.items())
    if isinstance(value, list | tuple | set):
        return " ".join(map(shown, value))
    return str(value).lower() if isinstance(value, bool) else str(value)


def last_of(flag: str, values: Sequence[Any], listener: Listener) -> Any:
    """Return the last value of an option, and warn of any other that it displaces."""
    *earlier, used = map(shown, values)
    if dropped := [text for text in dict.fromkeys(earlier) if text != used]:
        text = f"{flag} is given more than once: {used} is used, and not {' or '.join(dropped)}."
        listener(warning("option-repeated", text, option=flag, used=used, dropped=dropped))
    return values[-1]


def option(kind: Kind, default: Any, help: str, *, repeatable: bool = False) -> Any:
    """Declare a field of a settings class as an option."""
    metadata = {"kind": kind, "help": help, "repeatable": repeatable}
    return dataclasses.field(default=default, metadata=metadata)


def section(settings: type) -> Any:
    """Declare a field that holds another settings class."""
    return dataclasses.field(default_factory=settings, metadata={"section": settings})


def keywords(*names: str) -> Any:
    """Declare a property that holds the values of some options, as the keywords of a call."""
    return property(lambda settings: {name: getattr(settings, name) for name in names})


def options_of(settings: type) -> Iterator[Option]:
    """Yield the options of a settings class, grouped by each class's ``GROUP``."""
    for field in dataclasses.fields(settings):
        if "section" in field.metadata:
            yield from options_of(field.metadata["section"])
        elif "kind" in field.metadata:
            group = getattr(settings, "GROUP", "Options")
            yield Option(name=field.name, default=field.default, group=group, **field.metadata)


def read_settings(
    command: str,
    settings: type[Settings],
    options: Mapping[str, Any],
    listener: Listener,
    read: Callable[[Path], Entries] = read_config,
) -> Settings:
    """Return a command's settings, and tell the listener of each option that is not obeyed."""
    given = parse_options(settings, options, listener, read)
    result = assemble(settings, given)
    # To turn off what would not be done anyway is obeyed.
    asked = {name for name, value in given.items() if value and value != "none"}
    for rule in RULES:
        names = [name for name in rule.options.split() if name in asked]
        if names and command in rule.commands.split() and rule.holds(result):
            for name in names:
                listener(unused_option(flag_of(name), rule.reason))
    if "dry_run" in asked and (flags := [flag_of(n) for n in ("summary", "report") if n in asked]):
        listener(
            info("not-in-dry-run", f"A dry run writes no {' or '.join(flags)}.", options=flags)
        )
    return result


def build(settings: type[Settings], values: Mapping[str, Any]) -> Settings:
    """Check ``values``, as `parse_options` does, and return them as settings."""
    return assemble(settings, parse_options(settings, values, ignore))


def parse_options(
    settings: type,
    values: Mapping[str, Any],
    listener: Listener,
    read: Callable[[Path], Entries] = read_config,
) -> dict[str, Any]:
    """Return the checked value of each option that was given. Both are keyed by option name.

    None stands for the default. The key "config" names a TOML file, over which the others win,
    and which itself wins over the file of the option "recipe". The listener hears of every value
    that gives way to another, but for a recipe's. ``read`` returns the keys of either file.
    """
    known = {item.name: item for item in options_of(settings)}
    given = {
        name: last_of(flag_of(name), value.values, listener) if type(value) is Repeated else value
        for name, value in values.items()
        if value is not None
    }
    config = given.pop("config", None)
    stored = _stored(read(Path(config)), known, listener) if config else {}
    parsed = {name: known[name].parse(value) for name, value in stored.items()}
    for name, value in given.items():
        if name not in known:
            raise InputError(f'There is no option "{name}".{did_you_mean(name, known)}')
        own = known[name].parse(value)
        if parsed.get(name, own) != own:
            flag, used, dropped = flag_of(name), shown(value), shown(stored[name])
            text = f"{flag} {used} is used, and not the {dropped} of {config}."
            listener(info("option-overridden", text, option=flag, used=used, dropped=[dropped]))
        parsed[name] = own
    if recipe := parsed.get("recipe"):
        stored = _stored(read(RECIPES[recipe]), known, listener)
        parsed = {name: known[name].parse(value) for name, value in stored.items()} | parsed
    return parsed


def _stored(entries: Entries, known: Mapping[str, Option], listener: Listener) -> dict[str, Any]:
    """Return the values as written, once they are known to be good."""
    values: dict[str, list[Any]] = {}
    for key, (value, place) in entries.items():
        name = key.replace("-", "_")
        if name in _COMMAND_LINE_ONLY and name not in known:
            raise InputError(f"{place}: {key} cannot be set here.\nGive it on the command line.")
        if name not in known:
            suggestion = did_you_mean(key, (item.flag[2:] for item in known.values()))
            raise InputError(
                f'{place}: there is no option "{key}".{suggestion}\n'
                "The keys are the flags of --help, without their leading dashes."
            )
        try:
            known[name].parse(value)
        except InputError as error:
            raise InputError(f"{place}: {error}") from error
        values.setdefault(name, []).append(value)  # As uv-min, and again as uv_min.
    return {name: last_of(flag_of(name), own, listener) for name, own in values.items()}


def assemble(settings: Any, parsed: Mapping[str, Any]) -> Any:
    """Return the settings that hold the values of `parse_options`."""
    fields = {}
    if hasattr(settings, "implied"):
        parsed = {**settings.implied(parsed), **parsed}
    for field in dataclasses.fields(settings):
        if "section" in field.metadata:
            fields[field.name] = assemble(field.metadata["section"], parsed)
        elif field.name in parsed:
            fields[field.name] = parsed[field.name]
    return settings(**fields)


def values_of(settings: Any) -> dict[str, Any]:
    """Return the options' values as JSON types, in a form that `build` takes back."""
    values: dict[str, Any] = {}
    for field in dataclasses.fields(settings):
        value = getattr(settings, field.name)
        if "section" in field.metadata:
            values |= values_of(value)
        elif "kind" in field.metadata:
            values[field.name] = plain_value(value)
    return values


def changed_values(settings: Any) -> dict[str, Any]:
    """Return those of `values_of` that are not at their default."""
    defaults = {item.name: plain_value(item.default) for item in options_of(type(settings))}
    return {name: value for name, value in values_of(settings).items() if value != defaults[name]}


def flags_of(settings: Any) -> list[str]:
    """Return the words of a command line that gives these settings, with any recipe spelt out."""
    return words_of({k: v for k, v in changed_values(settings).items() if k != "recipe"})


def words_of(values: Mapping[str, Any]) -> list[str]:
    """Return the words of a command line that gives these values of options."""
    words = []
    for name, value in values.items():
        for item in value if isinstance(value, list) else [value]:
            words += [flag_of(name)] if item is True else [flag_of(name), str(item)]
    return words


def plain_value(value: Any) -> Any:
    """Return a checked value as JSON types, in a form that its option takes back."""
    if isinstance(value, tuple):
        return [plain_value(item) for item in value]
    return value if value is None or isinstance(value, bool | int | float | str) else str(value)


def choice(*names: str) -> Kind:
    """One of a few words."""

    def parse(value: Any) -> str:
        word = str(value).lower()
        if word not in names:
            raise ValueError(f"choose from {', '.join(names)}.{did_you_mean(word, names)}")
        return word

    return Kind("|".join(names), parse, names)


def integer(least: int, most: int = 10**9) -> Kind:
    """A whole number within bounds."""

    def parse(value: Any) -> int:
        text = str(value).strip()
        if not text.removeprefix("-").isdecimal() or not least <= int(text) <= most:
            raise ValueError(f"give a whole number from {least} to {most}.")
        return int(text)

    return Kind("N", parse, role="integer", accepts=int)


def number(least: float = -math.inf, most: float = math.inf) -> Kind:
    """A finite number within bounds."""

    def parse(value: Any) -> float:
        try:
            result = float(str(value))
        except ValueError:
            result = math.nan
        if not math.isfinite(result):
            raise ValueError("give a finite number.")
        if result < least:
            raise ValueError(f"give at least {least:g}.")
        if result > most:
            raise ValueError(f"give at most {most:g}.")
        return result

    return Kind("X", parse, role="number", accepts=float)


def _text(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | os.PathLike) or value == "":
        raise ValueError("give a name.")
    if "\0" in str(value):
        raise ValueError("give a name without a null character.")
    return str(value)


def _switch(value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError("give true or false.")
    return value


@dataclass(frozen=True)
class Named:
    """A value for one direction, written ``NAME=VALUE``."""

    name: str
    value: Any

    def __str__(self) -> str:
        return f"{self.name}={self.value}"


def named(kind: Kind) -> Kind:
    """``NAME=VALUE``, with a value of the given kind."""

    def parse(value: Any) -> Named:
        name, _, text = str(value).rpartition("=")
        if not name:
            raise ValueError(f"write it as NAME={kind.metavar}, with the name of a direction.")
        return Named(name, kind.parse(text))

    return Kind(f"NAME={kind.metavar}", parse)


NAME = Kind("NAME", _text, accepts=str | int)
COLUMN = Kind("COLUMN", _text)
FILE = Kind("FILE", lambda value: Path(_text(value)), role="input", accepts=ANY_PATH)
OUTPUT_FILE = dataclasses.replace(FILE, role="output")
SWITCH = Kind("", _switch, role="switch", accepts=bool)


# Values that are written with a unit: cell sizes, times and amounts of memory.
_SECONDS = {"s": 1.0, "sec": 1.0, "m": 60.0, "min": 60.0, "h": 3600.0, "hr": 3600.0}
_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_BYTES = {"": 1.0, "b": 1.0} | {
    prefix + suffix: float(base**power)
    for power, prefix in enumerate("kmgt", start=1)
    # A bare letter is binary, as it is to Slurm.
    for suffix, base in (("b", 1000), ("ib", 1024), ("", 1024))
}
_QUANTITY = re.compile(r"\s*((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,2})?)\s*([a-z]*)\s*")


def _split(value: Any, units: Mapping[str, float], advice: str) -> tuple[float, str]:
    match = _QUANTITY.fullmatch(str(value).lower())
    if not match or (match[2] and match[2] not in units):
        raise ValueError(advice)
    size = float(match[1]) * units.get(match[2], 1.0)
    if not 0 < size < math.inf:
        raise ValueError(advice)
    return size, match[2]


def _extent(units: Mapping[str, float], base_unit: str, advice: str) -> Kind:
    def parse(value: Any) -> Extent:
        size, unit = _split(value, units, advice)
        if not unit and not size.is_integer():
            raise ValueError(advice)
        return Extent(size, base_unit if unit else "")

    return Kind("X", parse, accepts=int | str)


def _uv_length(value: Any) -> float | Extent:
    """A bare number is in wavelengths."""
    text = str(value).strip().lower()
    size, scale = (text[:-2], 1e3) if text.endswith("km") else (text.removesuffix("m"), 1.0)
    try:
        float(size)
    except ValueError:
        raise ValueError(
            "give a finite number of wavelengths (30) or a length (150m, 80km)."
        ) from None
    length = number(0).parse(size) * scale
    return Extent(length, "m") if length and size != text else length


def _bytes(value: Any) -> int:
    size, _ = _split(value, _BYTES, "give an amount of memory, such as 4GB or 500MiB.")
    return max(int(size), 1)  # Zero would pass for no limit.


def _cell_size(kind: Kind, *words: str) -> Kind:
    """An extent, or one of some words. 0 is "all", as in DP3."""

    def parse(value: Any) -> Any:
        word = str(value).strip().lower()
        return "all" if word == "0" else word if word in words else kind.parse(value)

    return dataclasses.replace(kind, parse=parse)


_SLOTS = _extent(
    _SECONDS, "s", "give a number of time slots (30), a time (90s, 5min, 1h), all, scan or auto."
)
_CHANNELS = _extent(_HERTZ, "Hz", "give a number of channels (8), a bandwidth (2MHz) or all.")
DURATION = _extent(_SECONDS, "s", "give a number of time slots (30) or a time (90s, 5min, 1h).")
INTERVAL = _cell_size(_SLOTS, "all", "scan", "auto")
CHANNELS = _cell_size(_CHANNELS, "all")
BANDWIDTH = _extent(_HERTZ, "Hz", "give a number of channels (8) or a bandwidth (195kHz, 2MHz).")
WAIT = Kind(
    "TIME",
    lambda value: _split(value, _SECONDS, "give a time (90s, 5min, 1h).")[0],
    accepts=float | str,
)
UV_LENGTH = Kind("X", _uv_length, role="number or text", accepts=float | str)
MEMORY = Kind("SIZE", _bytes, accepts=float | str)
